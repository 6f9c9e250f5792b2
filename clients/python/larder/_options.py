"""What callers may pass. It is checked on every call, so that a mistake shows on a hit and in an outage too."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypedDict, TypeVar

from ._codec import Codec

T = TypeVar("T")
Duration = float | timedelta
Command = list[Any]


class Settings(TypedDict, total=False):
    codec: Codec
    """JSON by default."""
    timeout: Duration
    """How long a call waits for other callers' loads before it raises `TimeoutError`. 30 s by default."""
    reply_timeout: Duration
    """How long larder may be silent before it counts as unreachable. 2 s by default."""
    lease: Duration
    """How long other callers wait for a process that died while it loaded. 5 s by default."""


class Options(TypedDict, total=False):
    ttl: Duration | None
    """How long the value is fresh. Without it, that is its rule's `ttl`, or else for ever."""
    stale: Duration | None
    """How long after that it is still returned while one caller refreshes it."""
    jitter: float | None
    """Up to this share of `ttl`, such as 0.1, is taken off at random."""
    tags: Iterable[str] | Callable[[str], Iterable[str]]
    """What `invalidate` and `outdate` know the value by, or a function that gives them for a key."""


class RangeOptions(TypedDict, total=False):
    zone: str | None
    """Such as "Europe/Berlin", for local days, weeks and months."""
    open: Duration | None
    """How long a bucket is kept if it can still change."""
    closed: Duration | None
    """How long the others are kept."""
    settle: Duration | None
    """How long after its end a bucket can still change."""
    tags: Iterable[str]


@dataclass(frozen=True)
class Loaded(Generic[T]):
    """A loader's result, with tags that only the loader knows."""

    value: T
    tags: Iterable[str] = ()


def check_names(given: Mapping[str, object], known: Any) -> None:
    if unknown := given.keys() - known.__optional_keys__:
        raise TypeError(f"unknown option {min(unknown)!r}: expected {', '.join(known.__annotations__)}")


def seconds(name: str, duration: object, *, may_be_zero: bool = False) -> float:
    number = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"{name} must be seconds or a timedelta, not {duration!r}")
    if not (0 < number < math.inf or may_be_zero and number == 0):
        raise ValueError(f"{name} must be positive and finite, not {duration!r}")
    return number


def milliseconds(length: float) -> str:
    return f"{math.ceil(length * 1000)}ms"


def duration_words(options: Mapping[str, object], *names: str) -> Command:
    given = [name for name in names if options.get(name) is not None]
    return [word for name in given for word in (name, milliseconds(seconds(name, options[name], may_be_zero=True)))]


def strings(name: str, given: Any) -> list[str]:
    if isinstance(given, str | bytes):
        raise TypeError(f"{name} must be a list of strings, not the one string {given!r}")
    listed = list(given)
    for each in listed:
        if not isinstance(each, str):
            raise TypeError(f"{name} must be strings, not {each!r}")
    return listed


def tag_words(tags: Iterable[str]) -> Command:
    return [word for tag in strings("tags", tags) for word in ("TAG", tag)]


def unwrap(result: Any) -> tuple[Any, Command]:
    """A loader's value, and the words for its own tags."""
    return (result.value, tag_words(result.tags)) if isinstance(result, Loaded) else (result, [])


class StoreOptions:
    """`Options` as `MEMOSET` takes them."""

    def __init__(self, options: Options, *words: str) -> None:
        check_names(options, Options)
        self._words = [*words, *duration_words(options, "stale")]
        if (ttl := options.get("ttl")) is not None:
            self._words += "PX", math.ceil(seconds("ttl", ttl) * 1000)
        if (jitter := options.get("jitter")) is not None:
            if not 0 <= jitter <= 0.99:
                raise ValueError(f"jitter must be a share from 0 to 0.99, not {jitter!r}")
            self._words += "JITTER", f"{round(jitter * 100)}%"
        tags = options.get("tags", ())
        self._tags = tags if callable(tags) else strings("tags", tags)

    def words(self, key: str) -> Command:
        return [*self._words, *tag_words(self._tags(key) if callable(self._tags) else self._tags)]
