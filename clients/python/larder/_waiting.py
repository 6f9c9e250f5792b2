"""Waiting for other processes' loads, on a bounded number of connections that nothing else uses.

The first questions wait in larder, one on each connection, and are answered as soon as their load ends. The rest are
asked again together now and then, until a connection is free. Questions are never merged into one `MEMOMGET`, since
`max-loads` would count all their leases as one load.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ._link import Link, Pool
from ._options import Command
from ._runtime import Future

CONNECTIONS = 16
WAIT_SECONDS = 5
SHORTEST_REST = 0.05
# Sweeps take a fifth of the time at most, however many questions wait.
REST_PER_SWEEP = 4
QUESTIONS_PER_WRITE = 64


@dataclass(eq=False)
class Waiter:
    command: Command
    is_busy: Callable[[Any], bool]
    reply: Future
    is_being_asked: bool = False


class WaitingRoom:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._waits, self._sweeps = Pool(link, CONNECTIONS, WAIT_SECONDS), Pool(link, 1)
        self._lock = threading.Lock()
        self._waiters: dict[Waiter, None] = {}
        self._workers, self._is_sweeping = 0, False

    def enter(self, command: Command, is_busy: Callable[[Any], bool]) -> Waiter:
        """The waiter gets the first reply that is not busy."""
        waiter = Waiter(command, is_busy, self._link.runtime.future())
        with self._lock:
            self._waiters[waiter] = None
            if self._workers < CONNECTIONS:
                self._link.runtime.spawn(self._work())
                self._workers += 1
            elif not self._is_sweeping:
                self._link.runtime.spawn(self._sweep())
                self._is_sweeping = True
        return waiter

    def leave(self, waiter: Waiter) -> None:
        """A question that is on its way is still answered."""
        with self._lock:
            self._waiters.pop(waiter, None)

    async def _work(self) -> None:
        while True:
            with self._lock:
                waiter = next((each for each in self._waiters if not each.is_being_asked), None)
                if waiter is None:
                    self._workers -= 1
                    return
                waiter.is_being_asked = True
            await self._ask([waiter], f"{WAIT_SECONDS}s", self._waits)

    async def _sweep(self) -> None:
        rest = SHORTEST_REST
        while True:
            await self._link.runtime.sleep(rest)
            with self._lock:
                waiters = list(self._waiters)
                if not waiters:
                    self._is_sweeping = False
                    return
            began = time.monotonic()
            for first in range(0, len(waiters), QUESTIONS_PER_WRITE):
                if taken := self._take(waiters[first : first + QUESTIONS_PER_WRITE]):
                    await self._ask(taken, "0", self._sweeps)
            rest = max(SHORTEST_REST, REST_PER_SWEEP * (time.monotonic() - began))

    def _take(self, waiters: list[Waiter]) -> list[Waiter]:
        with self._lock:
            taken = [each for each in waiters if each in self._waiters and not each.is_being_asked]
            for waiter in taken:
                waiter.is_being_asked = True
            return taken

    async def _ask(self, waiters: list[Waiter], wait: str, pool: Pool) -> None:
        replies = await self._link.send([[*waiter.command, "WAIT", wait] for waiter in waiters], pool)
        for waiter, reply in zip(waiters, replies, strict=True):
            if isinstance(reply, Exception) or not waiter.is_busy(reply):
                self.leave(waiter)
                waiter.reply.set_result(reply)
            else:
                waiter.is_being_asked = False
