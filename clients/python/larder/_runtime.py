"""All that differs between threads and asyncio.

The rest of the package is written once, as coroutines. With `Threads` every await blocks and none suspends, so `run`
finishes a coroutine in one step.
"""

import asyncio
import concurrent.futures
import contextvars
import inspect
import queue
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any, TypeVar

import redis.asyncio.retry
import redis.retry
from redis.backoff import NoBackoff

T = TypeVar("T")
Work = Coroutine[Any, Any, T]
Future = asyncio.Future[Any] | concurrent.futures.Future[Any]
Send = Callable[[list[Any]], Awaitable[list[Any]]]
Discard = Callable[[Any], None]

# After the event loop was blocked, a timer fires before the replies that came meanwhile are read.
SECOND_LOOK_SECONDS = 0.1


def run(work: Work[T]) -> T:
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a coroutine suspended without an event loop")


class Threads:
    no_retry = redis.retry.Retry(NoBackoff(), 0)
    stack = queue.LifoQueue[Any]
    uses_socket_timeouts = True

    def timeout(self, seconds: float) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    async def request(self, send: Send, command: Any, discard: Discard) -> Any:
        """The reply. If the caller is cancelled first, `discard` gets it."""
        return (await send([command]))[0]

    def future(self) -> Future:
        return concurrent.futures.Future()

    async def resolve(self, result: Any) -> Any:
        """Finishes a call that is a coroutine under asyncio."""
        if inspect.iscoroutine(result):
            result.close()
            raise TypeError("an async loader needs larder.AsyncCache")
        return result

    async def start(self, work: Work[Any]) -> Future:
        """Begins work that must not stop halfway if its caller is cancelled."""
        future = self.future()
        future.set_result(await work)
        return future

    def spawn(self, work: Work[None], *, delays_exit: bool = False) -> None:
        threading.Thread(target=contextvars.copy_context().run, args=(run, work), daemon=not delays_exit).start()

    async def wait(self, future: Any, timeout: float | None = None) -> bool:
        """Whether it is done. It is never cancelled."""
        return bool(future.done() or concurrent.futures.wait([future], timeout).done)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def close(self) -> None:
        """Threads end by themselves."""


class Asyncio:
    no_retry = redis.asyncio.retry.Retry(NoBackoff(), 0)
    stack = asyncio.LifoQueue[Any]
    # redis-py would start a task for each write, and a timer for each reply.
    uses_socket_timeouts = False

    def __init__(self) -> None:
        # The event loop holds tasks only weakly.
        self._tasks: set[asyncio.Task[Any]] = set()
        self._requests: list[tuple[Any, Future, Discard]] = []

    @asynccontextmanager
    async def timeout(self, seconds: float) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(None) as limit:
            timer = loop.call_later(seconds, lambda: limit.reschedule(loop.time() + SECOND_LOOK_SECONDS))
            try:
                yield
            finally:
                timer.cancel()

    async def request(self, send: Send, command: Any, discard: Discard) -> Any:
        """All the requests of one turn of the event loop are sent together."""
        reply = asyncio.get_running_loop().create_future()
        if not self._requests:
            self.spawn(self._flush(send))
        self._requests.append((command, reply, discard))
        try:
            return await reply
        except asyncio.CancelledError:
            if not reply.cancelled():
                discard(reply.result())
            raise

    async def _flush(self, send: Send) -> None:
        requests, self._requests = self._requests, []
        answers = await send([command for command, _, _ in requests])
        for (_, reply, discard), answer in zip(requests, answers, strict=True):
            if reply.cancelled():
                discard(answer)
            else:
                reply.set_result(answer)

    def future(self) -> Future:
        return asyncio.get_running_loop().create_future()

    async def resolve(self, result: Any) -> Any:
        return await result if inspect.isawaitable(result) else result

    async def start(self, work: Work[Any]) -> Future:
        return self.spawn(work)

    def spawn(self, work: Work[Any], *, delays_exit: bool = False) -> Future:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def wait(self, future: Any, timeout: float | None = None) -> bool:
        return bool(future.done() or (await asyncio.wait([future], timeout=timeout))[0])

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


Runtime = Threads | Asyncio
