"""One load per miss with redis-py. The client needs `decode_responses=True`."""

import time
from collections.abc import Callable
from typing import Any

from redis import Redis


def get_or_load(client: Redis, key: str, load: Callable[[], str], *options: str, patience: float = 30) -> str | None:
    """The cached value, or else what `load` gives, stored with MEMOSET's `options`. None if a rule's origin has none.

    While another caller's failure is fresh, raises `ResponseError("LOADFAILED ...")` instead of loading.
    """
    send: Callable[..., Any] = client.execute_command
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        # Short waits stay below the client's own timeout.
        reply: tuple[str, str | None, str | None] = send("MEMOGET", key, "WAIT", "1s")
        status, value, token = reply
        if status == "busy":
            continue
        if token is None:
            return value
        try:
            fresh = load()
        except Exception as error:
            send("LEASEABORT", key, token, "ERROR", str(error))
            if status == "stale":
                return value
            raise
        send("MEMOSET", key, token, fresh, *options)
        return fresh
    raise TimeoutError(f"another caller is still loading {key}")
