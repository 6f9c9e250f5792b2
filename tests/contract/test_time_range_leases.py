"""Who loads a gap: tokens and waiters, bucket by bucket."""

import pytest

from contract.steps import LONG, TOKEN, cached, first_answered, gaps, outlast, park, take_gap, take_lease
from support.resp import Error


def peek(client, start, end):
    return client("BUCKETGET", "s", start, end, "10s", "WAIT", 0, "LEASE", LONG)


def store(client, start, end, token, *records):
    return client("BUCKETSET", "s", start, end, "10s", token, *(["RECORDS", *records] if records else []))


def test_a_caller_gets_what_nobody_is_loading_at_once(a, b):
    take_gap(a, "s", 10, 30)
    reply = b("BUCKETGET", "s", 0, 50, "10s", "WAIT", LONG)
    assert reply == ["miss", [], [[0, 10, TOKEN], [10, 30, None], [30, 50, TOKEN]]]


@pytest.mark.parametrize("wait", [0, "20ms"])
def test_busy_gives_what_is_cached_and_the_gaps_without_tokens(a, b, wait):
    store(a, 0, 10, "*", 5, "x")
    take_gap(a, "s", 10, 40)
    assert b("BUCKETGET", "s", 0, 25, "10s", "WAIT", wait) == ["busy", [["5", "x"]], [[10, 30, None]]]


def test_a_gap_is_loaded_in_parts_from_any_proxy(a, b):
    token = take_gap(a, "s", 0, 40)
    assert store(b, 10, 20, token, 15, "b") == 1
    assert peek(b, 0, 40) == ["busy", [["15", "b"]], [[0, 10, None], [20, 40, None]]]
    assert [store(a, 20, 40, token, 35, "c"), store(b, 0, 10, token, 5, "a")] == [2, 1]
    assert peek(a, 0, 40) == cached((5, "a"), (15, "b"), (35, "c"))


def test_a_token_stores_each_bucket_once(a):
    token = take_gap(a, "s", 0, 20)
    assert [store(a, 0, 10, token, 5, "first"), store(a, 0, 20, token, 5, "second", 15, "second")] == [1, 1]
    assert peek(a, 0, 20) == cached((5, "first"), (15, "second"))


def test_a_token_is_good_only_for_its_own_gap_series_and_width(a):
    token = take_gap(a, "s", 0, 20)
    take_gap(a, "s", 20, 40)
    assert [store(a, 20, 40, token), store(a, 40, 60, token)] == [0, 0]
    assert [a("BUCKETSET", "other", 0, 20, "10s", token), a("BUCKETSET", "s", 0, 20, "20s", token)] == [0, 0]
    assert [a("LEASERENEW", "other", token), peek(a, 20, 40)[0], store(a, 0, 20, token)] == [0, "busy", 2]


def test_a_key_and_a_series_of_one_name_have_separate_leases(a):
    key_token, gap_token = take_lease(a, "s"), take_gap(a, "s", 0, 10)
    assert [a("LEASEABORT", "s", key_token), peek(a, 0, 10)[0], a("DEL", "s")] == [1, "busy", 0]
    assert store(a, 0, 10, gap_token) == 1


def test_a_star_voids_tokens_for_its_buckets_only(a, b):
    token = take_gap(a, "s", 0, 30)
    assert store(b, 10, 20, "*", 15, "written") == 1
    assert store(a, 0, 30, token, 5, "loaded", 15, "loaded") == 2
    assert peek(b, 0, 30) == cached((5, "loaded"), (15, "written"))


def test_bucketdel_voids_tokens_for_its_buckets_but_the_lease_runs_on(a, b):
    token = take_gap(a, "s", 0, 40)
    assert [b("BUCKETDEL", "s", 15, 25, "10s"), peek(b, 10, 30)] == [0, ["busy", [], [[10, 30, None]]]]
    assert store(a, 0, 40, token, 15, "old") == 2
    assert store(b, 10, 30, take_gap(b, "s", 10, 30), 15, "new") == 2
    assert peek(a, 0, 40) == cached((15, "new"))


def test_a_voided_token_is_not_revived_by_a_later_lease(a, b):
    voided = take_gap(a, "s", 0, 10, lease="1ms")
    b("BUCKETDEL", "s", 0, 10, "10s")
    outlast(1)
    current = take_gap(b, "s", 0, 10)
    assert [store(a, 0, 10, voided), peek(a, 0, 10)[0], store(b, 0, 10, current)] == [0, "busy", 1]


def test_of_two_loaders_the_first_to_finish_a_bucket_stores_it(a, b):
    slow = take_gap(a, "s", 0, 20, lease="1ms")
    outlast(1)
    later = take_gap(b, "s", 0, 20)
    assert [a("LEASERENEW", "s", slow), a("LEASEABORT", "s", slow)] == [0, 0]
    assert [store(a, 0, 10, slow, 5, "slow"), store(b, 0, 20, later, 5, "later", 15, "later")] == [1, 1]
    assert store(a, 10, 20, slow, 15, "slow") == 0
    assert peek(a, 0, 20) == cached((5, "slow"), (15, "later"))


def test_renewing_restarts_a_gaps_lease(a, b):
    token = take_gap(a, "s", 0, 20, lease="1ms")
    outlast(1)
    assert [b("LEASERENEW", "s", token, LONG), peek(b, 0, 20)[0]] == [1, "busy"]


def test_aborting_frees_what_is_left_of_that_gap(a, b):
    token = take_gap(a, "s", 0, 30)
    take_gap(a, "s", 30, 40)
    assert [store(a, 0, 10, token), a("LEASEABORT", "s", token)] == [1, 1]
    assert peek(b, 0, 40) == ["miss", [], [[10, 30, TOKEN], [30, 40, None]]]


def test_a_failed_load_fails_callers_of_that_gap_only(site, a, b):
    store(a, 0, 10, "*")
    token = take_gap(a, "s", 10, 20)
    waiter = park(site, "BUCKETGET", "s", 0, 20, "10s")
    assert a("LEASEABORT", "s", token, "ERROR", "rate limited", "BACKOFF", LONG) == 1
    assert [waiter.read(), peek(b, 10, 20)] == [Error("LOADFAILED rate limited")] * 2
    assert [peek(b, 0, 10), gaps(b, "s", 20, 30)] == [cached(), [[20, 30]]]


def test_a_gap_is_granted_again_after_the_back_off(a, b):
    a("LEASEABORT", "s", take_gap(a, "s", 0, 10), "ERROR", "down", "BACKOFF", "20ms")
    outlast(20)
    assert peek(b, 0, 10) == ["miss", [], [[0, 10, TOKEN]]]


def test_a_waiter_is_answered_when_its_own_range_is_complete(site, a, b):
    first, second = take_gap(a, "s", 0, 10), take_gap(b, "s", 10, 30)
    narrow, wide = park(site, "BUCKETGET", "s", 0, 10, "10s"), park(site, "BUCKETGET", "s", 0, 20, "10s")
    store(a, 0, 10, first, 5, "a")
    assert narrow.read() == cached((5, "a"))
    assert wide.is_silent()
    store(b, 10, 20, second, 15, "b")
    assert wide.read() == cached((5, "a"), (15, "b"))


@pytest.mark.parametrize("ending", [["LEASEABORT"], ["LEASERENEW", "1ms"]], ids=["aborted", "run out"])
def test_an_abandoned_gap_goes_to_exactly_one_waiter(site, a, ending):
    token = take_gap(a, "s", 0, 20)
    waiters = [park(site, "BUCKETGET", "s", 0, 20, "10s", client=site.connect(n)) for n in range(4)]
    assert a(ending[0], "s", token, *ending[1:]) == 1
    heir = first_answered(waiters)
    reply = heir.read()
    assert reply == ["miss", [], [[0, 20, TOKEN]]]
    assert store(heir, *reply[2][0], 5, "x") == 2
    assert [waiter.read() for waiter in waiters] == [cached((5, "x"))] * 3
