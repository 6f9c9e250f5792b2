"""The right to load: asking for it, keeping it, and giving it back."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, Self

from ._errors import Unavailable
from ._link import Link, log
from ._options import Command, milliseconds
from ._runtime import Work
from ._waiting import WaitingRoom

Lease = tuple[str, bytes]
"""A key or series, and its token."""


class Question(Protocol):
    """A read that can grant leases."""

    def command(self) -> Command: ...

    def leases(self, reply: Any) -> list[Lease]: ...

    def is_busy(self, reply: Any) -> bool: ...


class Leases:
    def __init__(self, link: Link, length: float) -> None:
        self.link, self.runtime = link, link.runtime
        self._length, self._words = length, ["LEASE", milliseconds(length)]
        self._room = WaitingRoom(link)
        self._lock = threading.Lock()
        self._held: set[Lease] = set()
        self._is_renewing = False

    async def ask(self, question: Question, wait: float | None = None) -> Any:
        """The reply or exception. With `wait` that is never busy, but None if those seconds pass first."""
        command = question.command() + self._words
        give_back = partial(self._give_back, question)
        if wait is None:
            return await self.runtime.request(self.link.send, [*command, b"WAIT", b"0"], give_back)
        waiter, is_answered = self._room.enter(command, question.is_busy), False
        try:
            is_answered = await self.runtime.wait(waiter.reply, wait)
            return waiter.reply.result() if is_answered else None
        finally:
            if not is_answered:
                self._room.leave(waiter)
                waiter.reply.add_done_callback(lambda late: give_back(late.result()))

    def keep(self, leases: Sequence[Lease]) -> None:
        with self._lock:
            self._held.update(leases)
            if self._held and not self._is_renewing:
                self.runtime.spawn(self._renew())
                self._is_renewing = True

    def drop(self, leases: Sequence[Lease]) -> None:
        with self._lock:
            self._held.difference_update(leases)

    async def end(self, commands: Sequence[Command]) -> list[Exception]:
        """Sends what ends leases, even if the caller is cancelled meanwhile."""
        if not commands:
            return []
        replies = await self.runtime.start(self.link.send(commands))
        await self.runtime.wait(replies)
        return [reply for reply in replies.result() if isinstance(reply, Exception)]

    def refresh(self, work: Callable[[], Work[Any]]) -> None:
        async def logged() -> None:
            try:
                await work()
            except Exception:
                log.exception("cannot refresh a stale value")

        self.runtime.spawn(logged(), delays_exit=True)

    def _give_back(self, question: Question, reply: Any) -> None:
        async def abort(leases: list[Lease]) -> None:
            await self.link.send([["LEASEABORT", *lease] for lease in leases])

        if not isinstance(reply, Exception) and (leases := question.leases(reply)):
            self.runtime.spawn(abort(leases))

    async def _renew(self) -> None:
        while True:
            await self.runtime.sleep(self._length / 3)
            with self._lock:
                renewals: list[Command] = [["LEASERENEW", *lease] for lease in self._held]
                if not renewals:
                    self._is_renewing = False
                    return
            await self.link.send(renewals)


class Holding:
    """Renews leases for an `async with` block, and gives them back unless it stored their values."""

    def __init__(self, leases: Leases, held: Sequence[Lease]) -> None:
        self._leases, self._held = leases, held
        self._reason: Command = []
        self._is_stored = False

    async def __aenter__(self) -> Self:
        self._leases.keep(self._held)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._leases.drop(self._held)
        if not self._is_stored:
            await self._leases.end([["LEASEABORT", *lease, *self._reason] for lease in self._held])

    async def load(self, loader: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return await self._leases.runtime.resolve(loader(*arguments))
        except Exception:
            # Every waiter sees this text, and an exception's own may hold a secret. Cancellation is not a failure.
            self._reason = ["ERROR", "the loader failed"]
            raise

    async def store(self, commands: Sequence[Command]) -> None:
        errors = await self._leases.end(commands)
        self._is_stored = not errors
        for error in errors:
            if not isinstance(error, Unavailable):
                raise error
