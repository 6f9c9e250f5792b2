"""Conditional reads."""

import hashlib
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ._errors import Unavailable
from ._link import Link

T = TypeVar("T")

MTIME = re.compile(r"[0-9]{1,20}(\.[0-9]{1,18})?")


@dataclass(frozen=True)
class Versioned(Generic[T]):
    modified: bool
    value: T | None
    """None unless `modified`."""
    version: str
    """Fit for an ETag, between quotes."""


async def read_if_modified(
    link: Link, key: str, held: str | None, get_or_load: Callable[[], Awaitable[bytes | None]]
) -> Versioned[bytes]:
    """The version is the value's mtime, with which an unchanged value need not even leave larder."""
    held = (held or "").removeprefix("W/").strip('"')
    data, version = await _read(link, key, held if MTIME.fullmatch(held) else "0")
    if version != held and data is None:
        loaded = await get_or_load()
        data, version = await _read(link, key, "0")
        if data is None:
            data = loaded
    # A value that is stale, was not stored, or was stored by another call has no mtime.
    version = version or f"h{hashlib.sha256(data or b'').hexdigest()[:32]}"
    return Versioned(False, None, version) if version == held else Versioned(True, data, version)


async def _read(link: Link, key: str, since: str) -> tuple[bytes | None, str | None]:
    reply = await link.call(["MTGET", key, since, "WITHMTIME"])
    if isinstance(reply, Unavailable):
        return None, None
    if isinstance(reply, Exception):
        raise reply
    _, data, mtime = reply
    return data, mtime and mtime.decode()
