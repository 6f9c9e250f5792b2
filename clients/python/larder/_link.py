"""The cache's own connections. They have the client's address and credentials, but not its pool or its retries."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import redis
from redis import exceptions

from ._errors import Unavailable, Unreachable, classify
from ._options import Command
from ._runtime import Runtime

log = logging.getLogger("larder")

QUICK_CONNECTIONS = 16
COMMANDS_PER_WRITE = 128
SECONDS_BETWEEN_WARNINGS = 10
TIMEOUTS = exceptions.TimeoutError, TimeoutError
# Unlike PING, larder's own commands do not wait for a Redis that is down.
PROBE = ["TAGSTAMP", "probe"]
# These tie a connection to the pool that it came from.
POOL_SETTINGS = ("maint", "orig_", "oss_cluster", "himport", "driver_info")
# No HELLO or CLIENT command on connecting: those need Redis, and larder still shares loads while that is down.
CLIENT_INFO = ["driver_info"] if redis.VERSION >= (8,) else ["lib_name", "lib_version"]
NO_GREETING = {"protocol": 2, **dict.fromkeys(["client_name", *CLIENT_INFO])}


class Pool:
    """Connections that open when first needed. A caller that finds them all in use waits for one."""

    def __init__(self, link: "Link", size: int, longest_wait: float = 0) -> None:
        self.timeout = link.reply_timeout + longest_wait
        self.idle = link.runtime.stack()
        for _ in range(size):
            self.idle.put_nowait(None)


class Link:
    def __init__(self, runtime: Runtime, client_pool: Any, reply_timeout: float) -> None:
        self.runtime, self.reply_timeout = runtime, reply_timeout
        self._client_pool = client_pool
        self._quick = Pool(self, QUICK_CONNECTIONS)
        self._connections: list[Any] = []
        self._is_silent = self._is_probing = False
        self._next_warning = 0.0

    async def call(self, command: Command, pool: Pool | None = None) -> Any:
        return (await self.send([command], pool))[0]

    async def send(self, commands: Sequence[Command], pool: Pool | None = None) -> list[Any]:
        """A reply or an exception for each command. Only what never waits may use the default pool."""
        pool, replies = pool or self._quick, []
        connection = await self.runtime.resolve(pool.idle.get())
        try:
            if self._is_silent:
                self._probe_soon()
                raise exceptions.TimeoutError("larder is not answering")
            connection = connection or self._connection(pool.timeout)
            for first in range(0, len(commands), COMMANDS_PER_WRITE):
                replies += await self._exchange(connection, commands[first : first + COMMANDS_PER_WRITE], pool.timeout)
            return replies
        except Exception as error:
            return replies + [self._report(error)] * (len(commands) - len(replies))
        finally:
            pool.idle.put_nowait(connection)

    async def close(self) -> None:
        for connection in self._connections:
            await self.runtime.resolve(connection.disconnect())

    def _connection(self, timeout: float) -> Any:
        given = self._client_pool.connection_kwargs
        settings = {name: value for name, value in given.items() if not name.startswith(POOL_SETTINGS)}
        settings.update(NO_GREETING, retry=self.runtime.no_retry, health_check_interval=0, decode_responses=False)
        settings["socket_timeout"] = timeout if self.runtime.uses_socket_timeouts else None
        settings["socket_connect_timeout"] = self.reply_timeout
        connection = self._client_pool.connection_class(**settings)
        self._connections.append(connection)
        return connection

    async def _exchange(
        self, connection: Any, commands: Sequence[Command], timeout: float, may_repeat: bool = True
    ) -> list[Any]:
        resolve, replies = self.runtime.resolve, []
        try:
            async with self.runtime.timeout(timeout):
                await resolve(connection.send_packed_command(connection.pack_commands(commands)))
                for _ in commands:
                    try:
                        replies.append(await resolve(connection.read_response()))
                    except exceptions.ResponseError as error:
                        replies.append(self._report(error))
            return replies
        except BaseException as error:
            self._is_silent |= isinstance(error, TIMEOUTS)
            await resolve(connection.disconnect())
            # larder may have restarted while the connection was idle.
            if may_repeat and not replies and isinstance(error, exceptions.ConnectionError):
                return await self._exchange(connection, commands, timeout, may_repeat=False)
            raise

    def _probe_soon(self) -> None:
        """After one timeout no caller waits for another, until larder has answered a probe."""
        if not self._is_probing:
            self._is_probing = True
            self.runtime.spawn(self._probe())

    async def _probe(self) -> None:
        connection = self._connection(self.reply_timeout)
        try:
            await self._exchange(connection, [PROBE], self.reply_timeout)
            self._is_silent = False
        except Exception as error:
            # A refusal costs callers no time.
            self._is_silent = isinstance(error, TIMEOUTS)
        finally:
            self._is_probing = False
            self._connections.remove(connection)
            await self.runtime.resolve(connection.disconnect())

    def _report(self, error: Exception) -> Exception:
        error = classify(error)
        if isinstance(error, Unavailable) and time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + SECONDS_BETWEEN_WARNINGS
            log.warning("%s: %s", "cannot reach larder" if isinstance(error, Unreachable) else "cache error", error)
        return error
