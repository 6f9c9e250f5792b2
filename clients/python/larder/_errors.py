"""Which errors a caller sees, and which only mean that it must do without the cache."""

import re

from redis import exceptions


class LoadFailed(exceptions.RedisError):
    """Another caller's load of this key has just failed. Nobody loads it again for a second."""


class Unavailable(exceptions.ConnectionError):
    """larder, or the Redis behind it, did not run a command."""


class Unreachable(Unavailable):
    """larder itself did not answer."""


def classify(error: Exception) -> Exception:
    """`Unavailable` for trouble with the cache. Anything else is a mistake in the program or its settings."""
    text = str(error)
    if text.startswith("LOADFAILED "):
        return LoadFailed(text.removeprefix("LOADFAILED "))
    if isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError) or text.startswith("DENIED"):
        return error
    if isinstance(error, exceptions.ResponseError):
        is_mistake = re.match("invalid |syntax error|unknown command|wrong number", text)
        return ValueError(text) if is_mistake else Unavailable(text)
    if isinstance(error, exceptions.ConnectionError | exceptions.TimeoutError | OSError):
        return Unreachable(text or "no reply in time")
    return error
