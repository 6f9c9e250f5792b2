"""Callers that wait for another's load, on their own connections and on a shared one."""

import time

import pytest

from contract.steps import BUSY, LONG, MISS, cached, first_answered, hit, park, take_gap, take_lease
from support.larder import Larder
from support.resp import Error, error
from support.waiting import wait_until


def herd(site, size):
    clients = [site.connect(n) for n in range(size)]
    for client in clients:
        client.send("MEMOGET", "k", "WAIT", LONG, "LEASE", LONG)
    return clients


@pytest.mark.parametrize("options", [[], ["TAG", "t"]], ids=["plain", "tagged"])
def test_a_herd_across_proxies_causes_one_load(site, options):
    clients = herd(site, 100)
    loader = first_answered(clients)
    reply = loader.read()
    assert reply == MISS
    site.wait_for_waiters(99)
    assert loader("MEMOSET", "k", reply[2], "v", *options) == 1
    assert [client.read() for client in clients] == [hit("v")] * 99
    site.wait_for_waiters(0)


ENDINGS = {
    "aborted": lambda client, token: client("LEASEABORT", "k", token) == 1,
    "run out": lambda client, token: client("LEASERENEW", "k", token, "1ms") == 1,
    "refused": lambda client, token: client.pipeline(["DEL", "k"], ["MEMOSET", "k", token, "old"]) == [0, 0],
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_lease_that_ends_empty_goes_to_exactly_one_connected_waiter(site, a, ending):
    token = take_lease(a, "k")
    leavers = herd(site, 4)
    site.wait_for_waiters(4)
    clients = herd(site, 4)
    site.wait_for_waiters(8)
    for leaver in leavers:
        leaver.close()
    site.wait_for_waiters(4)
    assert ENDINGS[ending](a, token)
    heir = first_answered(clients)
    reply = heir.read()
    assert reply == MISS
    assert heir("MEMOSET", "k", reply[2], "v") == 1
    assert [client.read() for client in clients] == [hit("v")] * 3


def test_a_waiter_takes_over_from_a_holder_that_never_returns(a, b):
    take_lease(a, "k", lease="100ms")
    assert b("MEMOGET", "k", "WAIT", LONG) == MISS


def test_a_wait_ends_in_busy_and_not_early(site, a, b):
    take_lease(a, "k")
    started = time.monotonic()
    assert b("MEMOGET", "k", "WAIT", "100ms") == BUSY
    assert time.monotonic() - started >= 0.099
    site.wait_for_waiters(0)


def test_each_waiter_has_its_own_deadline(site, a, b):
    token = take_lease(a, "k")
    patient = park(site, "MEMOGET", "k")
    assert b("MEMOGET", "k", "WAIT", "20ms") == BUSY
    a("MEMOSET", "k", token, "v")
    assert patient.read() == hit("v")


def test_a_failed_load_fails_its_waiters(site, a):
    token = take_lease(a, "k")
    clients = herd(site, 4)
    site.wait_for_waiters(4)
    a("LEASEABORT", "k", token, "ERROR", "no route", "BACKOFF", LONG)
    assert [client.read() for client in clients] == [Error("LOADFAILED no route")] * 4


def test_an_unconditional_store_answers_waiters(site, a):
    take_lease(a, "k")
    waiter = park(site, "MEMOGET", "k")
    a("MEMOSET", "k", "*", "v")
    assert waiter.read() == hit("v")


@pytest.mark.parametrize(
    ("then", "expected"),
    [(["DEL", "k"], MISS), (["MEMOSET", "k", "*", "new", "STALE", "1h", "EX", 60], hit("new"))],
    ids=["deleted", "replaced"],
)
def test_a_waiter_gets_what_the_key_holds_and_not_what_it_was_told_of(site, a, b, then, expected):
    token = take_lease(a, "k")
    b.send("MEMOGET", "k", "WAIT", LONG)
    site.wait_for_waiters(1)
    assert a.pipeline(["MULTI"], ["MEMOSET", "k", token, "old"], then, ["EXEC"])[-1] == [1, 1]
    assert b.read() == expected


def test_a_waiter_finds_a_value_of_which_no_notice_came(site, a):
    take_lease(a, "k")
    waiter = park(site, "MEMOGET", "k")
    site.direct("SET", "k", "v")
    assert not waiter.is_silent(3)
    assert waiter.read() == hit("v")


def test_waiters_are_woken_by_a_notice_and_not_by_the_look_each_second(site, a, b):
    prompt = 0
    for key in range(10):
        token = take_lease(a, key)
        park(site, "MEMOGET", key, client=b)
        a("MEMOSET", key, token, "v")
        prompt += not b.is_silent(0.5)
        assert b.read() == hit("v")
    assert prompt > 5


@pytest.mark.only_on("redis")
def test_waiters_do_not_poll(site, a):
    take_lease(a, "k")
    clients = herd(site, 200)
    site.wait_for_waiters(200)
    site.backend("CONFIG", "RESETSTAT")
    assert clients[0].is_silent(1)
    # Late first looks may still arrive, so it is the second second that counts.
    site.backend("CONFIG", "RESETSTAT")
    assert clients[0].is_silent(1)
    assert sum(site.backend.command_counts().values()) < 100


def test_the_defaults_are_a_wait_of_ten_seconds_a_lease_of_five_and_a_back_off_of_one(start):
    larder = start(Larder())
    holder, heir, waiter = (start(larder.client()) for _ in range(3))
    started = time.monotonic()
    take_lease(holder, "held")
    assert holder("MEMOGET", "abandoned") == MISS
    assert holder("LEASEABORT", "failed", take_lease(holder, "failed"), "ERROR", "down") == 1
    heir.send("MEMOGET", "abandoned")
    waiter.send("MEMOGET", "held")
    wait_until(lambda: holder("MEMOGET", "failed") != error("LOADFAILED"), "the back-off is over")
    assert 0.99 <= time.monotonic() - started < 4
    assert heir.read() == MISS
    assert 4.99 <= time.monotonic() - started < 9
    assert waiter.read() == BUSY
    assert 9.99 <= time.monotonic() - started < 14


class TestSharedConnection:
    def test_the_holders_store_behind_a_waiter_answers_it(self, a):
        token, wait = take_lease(a, "k"), ["MEMOGET", "k", "WAIT", LONG]
        assert a.pipeline(wait, wait, ["MEMOSET", "k", token, "v"], wait) == [hit("v"), hit("v"), 1, hit("v")]

    def test_a_store_in_a_transaction_behind_a_waiter_answers_it(self, site, a, b):
        token = take_lease(b, "k")
        park(site, "MEMOGET", "k", client=a)
        a.send_all(["MULTI"], ["MEMOSET", "k", token, "v"], ["EXEC"])
        assert [a.read() for _ in range(4)] == [hit("v"), "OK", "QUEUED", [1]]

    def test_a_bucket_store_behind_a_waiter_answers_it(self, a):
        store = ["BUCKETSET", "s", 0, 10, "10s", take_gap(a, "s", 0, 10), "RECORDS", 1, "x"]
        assert a.pipeline(["BUCKETGET", "s", 0, 10, "10s", "WAIT", LONG], store) == [cached((1, "x")), 1]

    def test_commands_behind_a_waiter_run_but_their_replies_keep_their_place(self, site, a, b):
        token = take_lease(b, "k")
        park(site, "MEMOGET", "k", client=a)
        a.send_all(["SET", "behind", "ran"], ["ECHO", "last"])
        wait_until(lambda: b("GET", "behind") == "ran", "the command behind the waiter has run")
        assert a.is_silent(0.15)
        b("MEMOSET", "k", token, "v")
        assert [a.read(), a.read(), a.read()] == [hit("v"), "OK", "last"]

    def test_waits_that_end_out_of_order_are_answered_in_order(self, site, a, b):
        tokens = {key: take_lease(b, key) for key in ("first", "second")}
        for key in tokens:
            park(site, "MEMOGET", key, client=a)
        b("MEMOSET", "second", tokens["second"], "2")
        site.wait_for_waiters(1)
        b("MEMOSET", "first", tokens["first"], "1")
        assert [a.read(), a.read()] == [hit("1"), hit("2")]

    @pytest.mark.parametrize("hold", [take_lease, lambda c, name: take_gap(c, name, 0, 10)], ids=["key", "series"])
    def test_a_wait_gives_way_when_a_lease_holder_has_a_reply_stuck_behind_it(self, a, b, hold):
        take_lease(b, "theirs")
        take_gap(b, "their series", 0, 10)
        hold(a, "mine")
        assert a.pipeline(["MEMOGET", "theirs", "WAIT", LONG], ["ECHO", "needed"]) == [BUSY, "needed"]
        replies = a.pipeline(["BUCKETGET", "their series", 0, 10, "10s", "WAIT", LONG], ["ECHO", "needed"])
        assert replies == [["busy", [], [[0, 10, None]]], "needed"]

    def test_a_wait_gives_way_to_a_lease_granted_behind_it(self, a, b):
        take_lease(b, "theirs")
        assert a.pipeline(["MEMOGET", "theirs", "WAIT", LONG], ["MEMOGET", "mine", "LEASE", LONG]) == [BUSY, MISS]

    def test_a_lease_holder_with_nothing_stuck_keeps_waiting(self, site, a, b):
        token = take_lease(b, "theirs")
        take_lease(a, "mine")
        assert park(site, "MEMOGET", "theirs", client=a).is_silent(0.15)
        b("MEMOSET", "theirs", token, "v")
        assert a.read() == hit("v")

    def test_a_connection_whose_lease_is_over_keeps_waiting(self, site, a, b):
        token = take_lease(b, "theirs")
        a("MEMOSET", "stored", take_lease(a, "stored"), "v")
        a("LEASEABORT", "aborted", take_lease(a, "aborted"))
        park(site, "MEMOGET", "theirs", client=a).send("PING")
        assert a.is_silent(0.15)
        b("MEMOSET", "theirs", token, "v")
        assert [a.read(), a.read()] == [hit("v"), "PONG"]

    def test_thousands_of_waiters_do_not_hold_back_the_store_behind_them(self, a, b):
        store = ["MEMOSET", "k", take_lease(b, "k"), "v"]
        assert a.pipeline(*[["MEMOGET", "k", "WAIT", LONG]] * 3000, store) == [hit("v")] * 3000 + [1]
