"""One call in flight for each key, which the process's other callers follow.

A follower may take a result only if its read or load began after the follower asked. Otherwise this could happen: a
load reads a row, the row is changed and invalidated, and then a caller asks and is given the old row.
"""

import itertools
import threading
import time
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

from ._runtime import Future, Runtime

K = TypeVar("K", bound=Hashable)

MOST_KEYS_PER_COMMAND = 10_000


class Flight:
    __slots__ = ("began", "is_one_of_many", "landed", "next", "outcome")

    def __init__(self) -> None:
        # Until there is an outcome, nobody asked before this.
        self.began = 0
        self.outcome: Any = None
        self.landed: Future | None = None
        self.is_one_of_many = False
        # What its followers turned to. A thread that wakes late can still take that result.
        self.next: Flight | None = None


class Flights(Generic[K]):
    def __init__(self, runtime: Runtime, timeout: float) -> None:
        self.runtime, self.timeout = runtime, timeout
        self.now = itertools.count(1).__next__
        self._lock = threading.Lock()
        self._flights: dict[K, Flight] = {}

    async def share(self, keys: Sequence[K], lead: Callable[["Call[K]"], Awaitable[None]]) -> dict[K, Any]:
        """Each key's outcome. `lead` is given the keys that nobody else is asking about, until all have one."""
        call, asked = Call(self), self.now()
        followed: dict[K, Flight] = {}
        while pending := [key for key in keys if key not in call.outcomes][:MOST_KEYS_PER_COMMAND]:
            followed = self._join(call, pending, followed)
            try:
                if call.led:
                    await lead(call)
            finally:
                call.release(list(call.led))
            # Only now that it leads nothing may a call wait for another, which could be waiting for it.
            for key, flight in followed.items():
                if not await self.runtime.wait(flight.landed, call.time_left()):
                    raise still_loading(key)
                if flight.began > asked:
                    call.outcomes[key] = flight.outcome
            for outcome in call.outcomes.values():
                if isinstance(outcome, Exception):
                    raise outcome
        return call.outcomes

    def end(self, key: K, flight: Flight) -> None:
        with self._lock:
            if self._flights.get(key) is flight:
                del self._flights[key]
        if flight.landed:
            flight.landed.set_result(None)

    def _join(self, call: "Call[K]", keys: list[K], earlier: dict[K, Flight]) -> dict[K, Flight]:
        followed = {}
        with self._lock:
            for key in keys:
                last = earlier.get(key)
                flight = last and last.next or self._flights.get(key)
                # A wait for many keys ends with the slowest, which must not hold up a caller of just one.
                if flight is None or flight.is_one_of_many and len(keys) == 1:
                    flight = call.led[key] = self._flights[key] = Flight()
                else:
                    followed[key] = flight
                if last or key in followed:
                    flight.landed = flight.landed or self.runtime.future()
                if last:
                    last.next = flight
        return followed


class Call(Generic[K]):
    """One caller's progress."""

    def __init__(self, flights: Flights[K]) -> None:
        self._flights = flights
        self.led: dict[K, Flight] = {}
        self.outcomes: dict[K, Any] = {}
        self.busy: set[K] = set()
        self.restart_timeout()

    def restart_timeout(self) -> None:
        """The time that its own loader takes does not count."""
        self._deadline = time.monotonic() + self._flights.timeout

    def time_left(self) -> float:
        return max(0, self._deadline - time.monotonic())

    def land(self, key: K, began: int, outcome: Any) -> None:
        self.outcomes[key] = outcome
        if flight := self.led.pop(key, None):
            flight.began, flight.outcome = began, outcome
            self._flights.end(key, flight)

    def release(self, keys: Sequence[K]) -> None:
        """Their followers ask again."""
        for key in keys:
            self._flights.end(key, self.led.pop(key))


def still_loading(key: object) -> TimeoutError:
    return TimeoutError(f"another caller is still loading {key!r}")
