"""Get or load, for a range of time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ._codec import Codec, decode, encode
from ._errors import Unavailable
from ._flights import Call, Flights, still_loading
from ._grid import Grid, Time
from ._leases import Holding, Lease, Leases
from ._options import Command, Duration, RangeOptions, check_names, duration_words, tag_words, unwrap

Record = tuple[float, bytes]


@dataclass(frozen=True)
class RangeQuestion:
    series: str
    start: float
    end: float
    grid: Grid

    def command(self) -> Command:
        return ["BUCKETGET", self.series, spell(self.start), spell(self.end), self.grid.width, *self.grid.words()]

    def leases(self, reply: Any) -> list[Lease]:
        return [(self.series, token) for _, _, token in reply[2] if token]

    def is_busy(self, reply: Any) -> bool:
        return bool(reply[0] == b"busy")


def spell(timestamp: float) -> str:
    # The point keeps eight digits from being taken for a date.
    return f"{timestamp:.6f}"


@dataclass(frozen=True)
class Source:
    load: Callable[..., Any]
    show: Callable[[float], Any]
    """Gives a time the type that the caller uses."""
    words: Command


class Ranges:
    def __init__(self, leases: Leases, codec: Codec, timeout: float) -> None:
        self._leases, self._codec = leases, codec
        self._flights = Flights[RangeQuestion](leases.runtime, timeout)

    async def get(
        self,
        series: str,
        start: Time,
        end: Time,
        width: str | Duration,
        load: Callable[..., Any],
        options: RangeOptions,
    ) -> list[tuple[Any, Any]]:
        check_names(options, RangeOptions)
        grid = Grid.of(width, options.get("zone"))
        words = [
            *grid.words(),
            *duration_words(options, "open", "closed", "settle"),
            *tag_words(options.get("tags", ())),
        ]
        source = Source(load, grid.timestamp if isinstance(start, Real) else grid.local, words)
        question = RangeQuestion(series, grid.timestamp(start), grid.timestamp(end), grid)
        if question.start > question.end:
            raise ValueError(f"the range starts at {start}, after its end at {end}")

        async def lead(call: Call[RangeQuestion]) -> None:
            began = self._flights.now()
            try:
                call.land(question, began, await self._gather(question, source, call))
            except TimeoutError:
                raise
            except Exception as error:
                call.land(question, began, error)

        records = (await self._flights.share([question], lead))[question]
        return [(source.show(time), decode(self._codec, series, payload)) for time, payload in records]

    async def _gather(self, whole: RangeQuestion, source: Source, call: Call[RangeQuestion]) -> list[Record]:
        """What was loaded is merged, not read again, since larder may not keep it."""
        records: list[Record] = []
        pending = [whole] if whole.start < whole.end else []
        while pending:
            question = pending.pop()
            reply = await self._leases.ask(question, None if question is whole else call.time_left())
            if reply is None:
                raise still_loading(whole.series)
            if isinstance(reply, Unavailable):
                cached, mine = [], [(*whole.grid.cover(question.start, question.end), None)]
            elif isinstance(reply, Exception):
                raise reply
            else:
                _, cached, gaps = reply
                mine = [gap for gap in gaps if gap[2]]
                theirs = [(max(start, whole.start), min(end, whole.end)) for start, end, token in gaps if not token]
                pending += [replace(whole, start=start, end=end) for start, end in theirs]
            records += [(float(time), payload) for time, payload in cached]
            if mine:
                records += await self._load(whole, source, mine)
                call.restart_timeout()
        return sorted((record for record in records if whole.start <= record[0] < whole.end), key=lambda it: it[0])

    async def _load(self, whole: RangeQuestion, source: Source, gaps: list[Any]) -> list[Record]:
        records: list[Record] = []
        async with Holding(self._leases, [(whole.series, token) for _, _, token in gaps if token]) as holding:
            stores = []
            for start, end, token in gaps:
                rows, tags = unwrap(await holding.load(source.load, source.show(start), source.show(end)))
                loaded = [(whole.grid.timestamp(time), encode(self._codec, value)) for time, value in rows]
                for time, _ in loaded:
                    if not start <= time <= end:
                        raise ValueError(f"the loader gave a record at {time}, outside its range [{start}, {end})")
                records += [record for record in loaded if record[0] < end]
                if token:
                    target = [whole.series, spell(start), spell(end), whole.grid.width, token, *source.words, *tags]
                    words = [word for time, payload in loaded for word in (spell(time), payload)]
                    stores.append(["BUCKETSET", *target, *(["RECORDS", *words] if words else [])])
            await holding.store(stores)
        return records
