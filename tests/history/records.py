"""What happened during a run. All times are this process's monotonic clock, in seconds."""

import math
from dataclasses import dataclass, field
from enum import Flag, auto


@dataclass(frozen=True)
class Span:
    """Something took effect between these times. One that got no proper reply may take effect at any later time."""

    start: float
    end: float = math.inf

    def overlaps(self, other):
        return self.start < other.end and other.start < self.end


@dataclass(frozen=True)
class Value:
    """Each is written once. `began` is when its lease was granted, or without a lease when it was stored."""

    key: str
    tags: frozenset
    began: Span


@dataclass(frozen=True)
class Read:
    key: str
    text: str
    span: Span
    is_stale: bool = False


@dataclass(frozen=True)
class Invalidation:
    """An OUTDATE lets a value be served as stale."""

    tag: str
    span: Span
    is_outdate: bool = False


@dataclass(frozen=True)
class Count:
    """Two keys are raised together, to this number."""

    number: int
    span: Span


@dataclass(frozen=True)
class Sighting:
    """What one pipeline's reads of those two keys gave, in order."""

    numbers: tuple
    span: Span


@dataclass(frozen=True)
class Lease:
    """`released` is when its holder first sent anything that might end it. In an outage `key` names its proxy too."""

    key: str
    granted: Span
    length: float
    released: float = math.inf


class Harm(Flag):
    """What a fault may do without breaking a guarantee."""

    NONE = 0
    ERRORS = auto()
    DISCONNECTS = auto()
    LOST_LEASES = auto()
    LOST_WRITES = auto()
    # From a promotion until every proxy has left the old primary, which is still running.
    TWO_PRIMARIES = auto()


@dataclass(frozen=True)
class Fault:
    name: str
    span: Span
    harm: Harm


@dataclass(frozen=True)
class Mishap:
    """A request without a proper reply. `harm` is what a fault must be allowed to do to explain it, if any can."""

    what: str
    span: Span
    harm: Harm = Harm.NONE


@dataclass
class History:
    values: dict = field(default_factory=dict)
    reads: list = field(default_factory=list)
    invalidations: list = field(default_factory=list)
    counts: list = field(default_factory=list)
    sightings: list = field(default_factory=list)
    leases: list = field(default_factory=list)
    faults: list = field(default_factory=list)
    mishaps: list = field(default_factory=list)
