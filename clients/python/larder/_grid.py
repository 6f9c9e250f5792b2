"""Times, and the buckets that they fall in."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from ._options import Command, Duration, seconds

Time = float | datetime | date | str
UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
DAYS_AT_MOST = {"1d": 1, "1w": 7, "1mo": 31}


@dataclass(frozen=True)
class Grid:
    width: str
    zone: str | None

    @classmethod
    def of(cls, width: str | Duration, zone: str | None) -> "Grid":
        text = width if isinstance(width, str) else f"{seconds('width', width):.15g}s"
        if zone and text not in DAYS_AT_MOST:
            raise ValueError(f"with a zone, width must be '1d', '1w' or '1mo', not {width!r}")
        if not re.fullmatch(r"1mo|([1-9][0-9]*[smhdw])+", text):
            raise ValueError(f"width must be whole seconds such as '90s', '1h' or '1d', or '1mo', not {width!r}")
        return cls(text, zone)

    def words(self) -> Command:
        return ["ZONE", self.zone] if self.zone else []

    def timestamp(self, moment: Time) -> float:
        """Unix seconds, to the microsecond. A date means its midnight."""
        if isinstance(moment, str):
            moment = date.fromisoformat(moment) if len(moment) == len("2024-03-01") else datetime.fromisoformat(moment)
        if isinstance(moment, datetime):
            if moment.utcoffset() is None:
                raise ValueError(f"the time {moment} needs a time zone")
            moment = moment.timestamp()
        elif isinstance(moment, date):
            moment = datetime.combine(moment, time(), ZoneInfo(self.zone) if self.zone else UTC).timestamp()
        rounded = round(float(moment), 6)
        return int(rounded) if rounded.is_integer() else rounded

    def local(self, timestamp: float) -> datetime:
        return datetime.fromtimestamp(timestamp, ZoneInfo(self.zone) if self.zone else UTC)

    def cover(self, start: float, end: float) -> tuple[float, float]:
        """The bounds of the buckets that the range touches, as larder would give them."""
        if not self.zone and self.width != "1mo":
            width = sum(int(count) * UNITS[unit] for count, unit in re.findall(r"(\d+)(\w)", self.width))
            return math.floor(start / width) * width, math.ceil(end / width) * width
        last = self._first_day(self.local(end).date())
        if self.timestamp(last) < end:
            last = self._first_day(last + timedelta(days=DAYS_AT_MOST[self.width]))
        return self.timestamp(self._first_day(self.local(start).date())), self.timestamp(last)

    def _first_day(self, day: date) -> date:
        return day - timedelta(days={"1d": 0, "1w": day.weekday(), "1mo": day.day - 1}[self.width])
