"""Get-or-load caching through larder: `Cache` for threads, and `AsyncCache` for asyncio."""

from ._cache import AsyncCache, Cache
from ._codec import Codec
from ._errors import LoadFailed, Unavailable
from ._options import Loaded, Options, RangeOptions, Settings
from ._versions import Versioned

__all__ = [
    "AsyncCache",
    "Cache",
    "Codec",
    "LoadFailed",
    "Loaded",
    "Options",
    "RangeOptions",
    "Settings",
    "Unavailable",
    "Versioned",
]
