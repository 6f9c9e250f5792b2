"""Finds what a history proves to be wrong. Where the order of two events is not known, it takes the innocent one."""

import bisect
import itertools
from collections import defaultdict

from history.records import Harm, Span

RECOVERY = 2.0
# Redis keeps a lease's end in whole milliseconds, on another clock.
LEASE_SLACK = 0.01
_ROLLBACKS = Harm.LOST_WRITES | Harm.TWO_PRIMARIES


def violations(history):
    finders = (wrong_reads, reads_back_in_time, missed_writes, overlapping_leases, unexplained_mishaps)
    return [finding for finder in finders for finding in finder(history)]


def _may(history, harm, span):
    return any(harm & fault.harm and fault.span.overlaps(span) for fault in history.faults)


def wrong_reads(history):
    by_tag = defaultdict(list)
    for invalidation in sorted(history.invalidations, key=lambda invalidation: invalidation.span.start):
        if not _may(history, Harm.TWO_PRIMARIES, invalidation.span):
            for is_stale in [False] if invalidation.is_outdate else [False, True]:
                by_tag[invalidation.tag, is_stale].append(invalidation.span)
    for read in history.reads:
        value = history.values.get(read.text)
        if value is None or value.key != read.key:
            yield f"another request's reply: {read}"
        elif not _may(history, Harm.TWO_PRIMARIES, read.span):
            for tag in value.tags:
                spans = by_tag[tag, read.is_stale]
                first = bisect.bisect_right(spans, value.began.end, key=lambda span: span.start)
                last = bisect.bisect_left(spans, read.span.start, key=lambda span: span.start)
                if done := [span for span in spans[first:last] if span.end < read.span.start]:
                    yield f"an invalidated value: {read} of {value}, after {tag} was invalidated in {done[0]}"


def reads_back_in_time(history):
    for sighting in history.sightings:
        if list(sighting.numbers) != sorted(sighting.numbers) and not _may(history, _ROLLBACKS, sighting.span):
            yield f"a read that goes back in time: {sighting}"


def missed_writes(history):
    counts = sorted(history.counts, key=lambda count: count.span.end)
    for sighting in history.sightings:
        before = bisect.bisect_left(counts, sighting.span.start, key=lambda count: count.span.end)
        for count in counts[max(0, before - 3) : before]:
            between = Span(count.span.start, sighting.span.end)
            if min(sighting.numbers) < count.number and not _may(history, _ROLLBACKS, between):
                yield f"an acknowledged write is missed: {sighting} after {count}"


def overlapping_leases(history):
    leases = sorted(history.leases, key=lambda lease: (lease.key, lease.granted.end))
    for _, group in itertools.groupby(leases, key=lambda lease: lease.key):
        live = []
        for lease in group:
            live = [other for other in live if _surely_live_until(other) > lease.granted.end]
            for other in live:
                between = Span(min(other.granted.start, lease.granted.start), lease.granted.end)
                certain = _surely_live_until(lease) > lease.granted.end or other.granted.end < lease.granted.start
                if certain and not _may(history, Harm.LOST_LEASES | Harm.TWO_PRIMARIES, between):
                    yield f"two live leases: {other} and {lease}"
            live.append(lease)


def _surely_live_until(lease):
    return min(lease.released, lease.granted.start + lease.length - LEASE_SLACK)


def unexplained_mishaps(history):
    for mishap in history.mishaps:
        if not _may(history, mishap.harm, Span(mishap.span.start - RECOVERY, mishap.span.end)):
            yield f"no fault explains {mishap}"
