"""What both caches do, as coroutines."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from ._codec import Json, decode
from ._errors import Unavailable, Unreachable
from ._leases import Leases
from ._link import Link
from ._options import Options, Settings, StoreOptions, check_names, seconds, strings
from ._ranges import Ranges
from ._runtime import Runtime
from ._values import Values
from ._versions import Versioned, read_if_modified

# A sidecar may take this long to restart.
SECONDS_TO_REACH_LARDER = 10
# An application's writes must not each wait long for a Redis that is down. larder repeats failed invalidations itself.
SECONDS_TO_REACH_REDIS = 2
SECONDS_BETWEEN_TRIES = 0.1


class Engine:
    def __init__(self, kind: type[Runtime], client_pool: Any, settings: Settings) -> None:
        check_names(settings, Settings)
        self._runtime, self._codec = kind(), settings.get("codec", Json)
        self._link = Link(self._runtime, client_pool, seconds("reply_timeout", settings.get("reply_timeout", 2)))
        leases = Leases(self._link, seconds("lease", settings.get("lease", 5)))
        timeout = seconds("timeout", settings.get("timeout", 30))
        self._values, self.ranges = Values(leases, self._codec, timeout), Ranges(leases, self._codec, timeout)

    async def get(self, key: str, load: Callable[[], Any], options: Options) -> Any:
        _check(key, load)
        return self._decode(key, await self._values.get(key, load, StoreOptions(options)))

    async def get_many(self, keys: Iterable[str], load: Callable[..., Any], options: Options) -> dict[str, Any]:
        _check("", load)
        keys = list(dict.fromkeys(strings("keys", keys)))
        found = await self._values.get_many(keys, load, StoreOptions(options))
        return {key: self._decode(key, found[key]) for key in keys if found[key] is not None}

    async def get_if_modified(
        self, key: str, version: str | None, load: Callable[[], Any], options: Options
    ) -> Versioned[Any]:
        _check(key, load)
        storing = StoreOptions(options, "MTIME", "*")
        read = await read_if_modified(self._link, key, version, lambda: self._values.get(key, load, storing))
        return Versioned(read.modified, self._decode(key, read.value), read.version)

    async def insist(self, command: str, what: str, names: Iterable[str]) -> None:
        """For a command that must not be lost, and does no harm twice."""
        if not (names := strings(what, names)):
            return
        began = time.monotonic()
        while isinstance(reply := await self._link.call([command, *names]), Exception):
            limit = SECONDS_TO_REACH_LARDER if isinstance(reply, Unreachable) else SECONDS_TO_REACH_REDIS
            if not isinstance(reply, Unavailable) or time.monotonic() - began > limit:
                raise reply
            await self._runtime.sleep(SECONDS_BETWEEN_TRIES)

    async def close(self) -> None:
        await self._runtime.close()
        await self._link.close()

    def _decode(self, key: str, data: bytes | None) -> Any:
        return None if data is None else decode(self._codec, key, data)


def _check(key: object, load: object) -> None:
    if not isinstance(key, str):
        raise TypeError(f"a key must be a string, not {key!r}")
    if not callable(load):
        raise TypeError(f"the loader must be a function, not {type(load).__name__}")
