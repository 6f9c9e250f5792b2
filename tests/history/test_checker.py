"""The checker fails bad histories, and passes those that differ from them by one innocent detail."""

import pytest

from history.checker import violations
from history.records import Count, Fault, Harm, History, Invalidation, Lease, Mishap, Read, Sighting, Span, Value


def reading(began=None, read=None, tag="t", key="k", text="v", faults=(), is_outdate=False, is_stale=False):
    return History(
        values={"v": Value("k", frozenset({"t", "u"}), began or Span(1, 2))},
        invalidations=[
            Invalidation("t", Span(-2, -1)),
            Invalidation(tag, Span(3, 4), is_outdate),
            Invalidation("t", Span(8, 9)),
        ],
        reads=[Read(key, text, read or Span(5, 6), is_stale)],
        faults=faults,
    )


def leasing(length=10, released=20, key="k", faults=()):
    return History(leases=[Lease(key, Span(3, 4), 10), Lease("k", Span(1, 2), length, released)], faults=faults)


def sighting(*numbers, start=5, faults=()):
    return History(counts=[Count(2, Span(3, 4))], sightings=[Sighting(numbers, Span(start, 6))], faults=faults)


def failing(harm, faults=()):
    return History(mishaps=[Mishap("trouble", Span(10, 11), harm)], faults=faults)


def fault(harm, start, end):
    return [Fault("a fault", Span(start, end), harm)]


ANYTHING = ~Harm.NONE
BAD = {
    "a read after the invalidation": (reading(), "an invalidated value"),
    "a stale read after the invalidation": (reading(is_stale=True), "an invalidated value"),
    "a hit after an outdate": (reading(is_outdate=True), "an invalidated value"),
    "the value's other tag": (reading(tag="u"), "an invalidated value"),
    "a restart in between": (reading(faults=fault(Harm.ERRORS | Harm.LOST_LEASES, 0, 9)), "an invalidated value"),
    "two primaries in between": (reading(faults=fault(Harm.TWO_PRIMARIES, 4.1, 4.9)), "an invalidated value"),
    "another key's value": (reading(tag="x", key="other", faults=fault(ANYTHING, 0, 9)), "another request's reply"),
    "a value that nobody wrote": (reading(text="w"), "another request's reply"),
    "version 3 and then data 2": (sighting(3, 2), "a read that goes back in time"),
    "a read behind an acknowledged write": (sighting(1, 2), "an acknowledged write is missed"),
    "a second lease": (leasing(), "two live leases"),
    "leases lost before the first": (leasing(faults=fault(Harm.LOST_LEASES, 0, 0.5)), "two live leases"),
    "an error out of the blue": (failing(Harm.ERRORS), "no fault explains"),
    "an error long after a fault": (failing(Harm.ERRORS, fault(Harm.ERRORS, 6, 7.9)), "no fault explains"),
    "a hang-up in an outage": (failing(Harm.DISCONNECTS, fault(Harm.ERRORS, 9, 12)), "no fault explains"),
    "a waiter left without an answer": (failing(Harm.NONE, fault(ANYTHING, 9, 12)), "no fault explains"),
}
GOOD = {
    "a load that may have begun later": reading(began=Span(1, 3.5)),
    "a store that got no reply": reading(began=Span(1)),
    "a read that began before the reply": reading(read=Span(3.5, 6)),
    "a stale read after an outdate": reading(is_outdate=True, is_stale=True),
    "another tag": reading(tag="x"),
    "an invalidation on the old primary": reading(faults=fault(Harm.TWO_PRIMARIES, 2.5, 3.5)),
    "a read of the old primary": reading(faults=fault(Harm.TWO_PRIMARIES, 4.5, 5.5)),
    "a write between two reads": sighting(2, 3),
    "a read that began before the write's reply": sighting(1, 2, start=3.5),
    "a write that a failover lost": sighting(2, 1, faults=fault(Harm.LOST_WRITES, 4.5, 5.5)),
    "a lease that ran out": leasing(length=2.5),
    "a lease that was released": leasing(released=3.5),
    "a lease on another key": leasing(key="other"),
    "a lease that was evicted": leasing(faults=fault(Harm.LOST_LEASES, 2.2, 2.4)),
    "an error just after a fault": failing(Harm.ERRORS, fault(Harm.ERRORS, 6, 8.1)),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_history_fails(case):
    history, complaint = BAD[case]
    assert [finding[: len(complaint)] for finding in violations(history)] == [complaint]


@pytest.mark.parametrize("case", GOOD)
def test_a_good_history_passes(case):
    assert violations(GOOD[case]) == []
