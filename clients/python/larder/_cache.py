"""The two faces of the engine."""

import asyncio
import functools
import inspect
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from typing import Any, ParamSpec, Protocol, Self, TypeAlias, TypeVar, Unpack, overload

import redis
import redis.asyncio

from ._engine import Engine
from ._grid import Time
from ._options import Duration, Loaded, Options, RangeOptions, Settings
from ._runtime import Asyncio, Threads, Work, run
from ._templates import Templates
from ._versions import Versioned

T = TypeVar("T")
P = ParamSpec("P")
Result: TypeAlias = Loaded[T] | T
Records: TypeAlias = Result[Iterable[tuple[Time, T]]]


class Decorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Loaded[T]], /) -> Callable[P, T]: ...
    @overload
    def __call__(self, function: Callable[P, Result[T]], /) -> Callable[P, T]: ...


class AsyncDecorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, Loaded[T]]], /) -> Callable[P, Work[T]]: ...
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, Result[T]]], /) -> Callable[P, Work[T]]: ...


class Cache:
    """Get-or-load for threads. Make one for each process, from a client that points at larder.

    If the cache is down, loaders run without it. Reads raise what the loader raises, `LoadFailed` if another caller's
    load has just failed, and `TimeoutError` if one takes too long.
    """

    def __init__(self, client: redis.Redis, **settings: Unpack[Settings]) -> None:
        if not isinstance(client, redis.Redis):
            raise TypeError("Cache needs a redis.Redis. For a redis.asyncio.Redis, use AsyncCache")
        self._new_engine = functools.partial(Engine, Threads, client.connection_pool, settings)
        self._pid, self._current = os.getpid(), self._new_engine()

    @property
    def _engine(self) -> Engine:
        # A forked child has its parent's sockets and flights, and none of its threads.
        if self._pid != os.getpid():
            self._current = self._new_engine()
            self._pid = os.getpid()
        return self._current

    def get_or_load(self, key: str, load: Callable[[], Result[T]], **options: Unpack[Options]) -> T:
        """The cached value, or else what `load` gives, which is then cached."""
        value: T = run(self._engine.get(key, load, options))
        return value

    def get_or_load_many(
        self, keys: Iterable[str], load: Callable[[list[str]], Mapping[str, Result[T]]], **options: Unpack[Options]
    ) -> dict[str, T]:
        """`load` is given the keys that are missing. One that it leaves out is not cached, and not in the result."""
        return run(self._engine.get_many(keys, load, options))

    def get_or_load_range(
        self,
        series: str,
        start: Time,
        end: Time,
        width: str | Duration,
        load: Callable[[Any, Any], Records[T]],
        **options: Unpack[RangeOptions],
    ) -> list[tuple[Any, T]]:
        """The (time, record) pairs from `start` up to `end`. `load` is given the bounds of each uncached part.

        Times come as Unix seconds if `start` is a number, and otherwise as datetimes.
        """
        return run(self._engine.ranges.get(series, start, end, width, load, options))

    def get_if_modified(
        self, key: str, version: str | None, load: Callable[[], Result[T]], **options: Unpack[Options]
    ) -> Versioned[T]:
        """As `get_or_load`, but without the value if `version`, such as an If-None-Match header, is still its own."""
        return run(self._engine.get_if_modified(key, version, load, options))

    def invalidate(self, *tags: str) -> None:
        """Ends every value with one of the tags. Raises `Unavailable` if that cannot be confirmed."""
        run(self._engine.insist("INVALIDATE", "tags", tags))

    def outdate(self, *tags: str) -> None:
        """As `invalidate`, but a value with a `stale` time is still returned while one caller refreshes it."""
        run(self._engine.insist("OUTDATE", "tags", tags))

    def delete(self, *keys: str) -> None:
        """As `invalidate`, by key."""
        run(self._engine.insist("DEL", "keys", keys))

    def cached(self, key: str, **options: Unpack[Options]) -> Decorator:
        """Caches a function's results. `{name}` in the key or a tag stands for that argument."""

        def decorate(function: Callable[..., Any]) -> Any:
            if inspect.iscoroutinefunction(function):
                raise TypeError("an async function needs larder.AsyncCache")
            templates = Templates(function, key, options)

            @functools.wraps(function)
            def call(*arguments: Any, **keywords: Any) -> Any:
                return run(templates.get_or_load(self._engine, arguments, keywords))

            return call

        return decorate

    def close(self) -> None:
        """Closes the cache's own connections, and not the client's."""
        run(self._engine.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncCache:
    """`Cache` for asyncio."""

    def __init__(self, client: redis.asyncio.Redis, **settings: Unpack[Settings]) -> None:
        if not isinstance(client, redis.asyncio.Redis):
            raise TypeError("AsyncCache needs a redis.asyncio.Redis. For a redis.Redis, use Cache")
        self._new_engine = functools.partial(Engine, Asyncio, client.connection_pool, settings)
        self._current: tuple[asyncio.AbstractEventLoop | None, Engine] = None, self._new_engine()

    @property
    def _engine(self) -> Engine:
        # Connections and futures belong to one event loop.
        loop, engine = self._current
        if loop is not asyncio.get_running_loop():
            engine = self._new_engine()
            self._current = asyncio.get_running_loop(), engine
        return engine

    async def get_or_load(self, key: str, load: Callable[[], Awaitable[Result[T]]], **options: Unpack[Options]) -> T:
        value: T = await self._engine.get(key, load, options)
        return value

    async def get_or_load_many(
        self,
        keys: Iterable[str],
        load: Callable[[list[str]], Awaitable[Mapping[str, Result[T]]]],
        **options: Unpack[Options],
    ) -> dict[str, T]:
        return await self._engine.get_many(keys, load, options)

    async def get_or_load_range(
        self,
        series: str,
        start: Time,
        end: Time,
        width: str | Duration,
        load: Callable[[Any, Any], Awaitable[Records[T]]],
        **options: Unpack[RangeOptions],
    ) -> list[tuple[Any, T]]:
        return await self._engine.ranges.get(series, start, end, width, load, options)

    async def get_if_modified(
        self, key: str, version: str | None, load: Callable[[], Awaitable[Result[T]]], **options: Unpack[Options]
    ) -> Versioned[T]:
        return await self._engine.get_if_modified(key, version, load, options)

    async def invalidate(self, *tags: str) -> None:
        await self._engine.insist("INVALIDATE", "tags", tags)

    async def outdate(self, *tags: str) -> None:
        await self._engine.insist("OUTDATE", "tags", tags)

    async def delete(self, *keys: str) -> None:
        await self._engine.insist("DEL", "keys", keys)

    def cached(self, key: str, **options: Unpack[Options]) -> AsyncDecorator:
        def decorate(function: Callable[..., Any]) -> Any:
            templates = Templates(function, key, options)

            @functools.wraps(function)
            async def call(*arguments: Any, **keywords: Any) -> Any:
                return await templates.get_or_load(self._engine, arguments, keywords)

            return call

        return decorate

    async def aclose(self) -> None:
        """Cancels background refreshes, and closes the cache's own connections."""
        await self._engine.close()
        self._current = None, self._current[1]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
