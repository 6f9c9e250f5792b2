"""A load that is not stored still answers those who asked before it began, and an abort leaves nothing behind."""

import socket

import pytest

from contract.steps import BUSY, LONG, MISS, TOKEN, cached, first_answered, hit, park, take_gap, take_lease
from support.waiting import wait_until

ABSENT = ["absent", None, None]
OVERTAKERS = {"invalidated": ["INVALIDATE", "t"], "deleted": ["DEL", "k"]}


def crowd(site, *command, size=6):
    return [park(site, *command, client=site.connect(number)) for number in range(size)]


@pytest.mark.parametrize("overtaker", OVERTAKERS.values(), ids=OVERTAKERS)
def test_a_crowd_waits_for_two_overtaken_loads_and_a_latecomer_for_a_third(site, a, overtaker):
    token = take_lease(a, "k")
    clients = crowd(site, "MEMOGET", "k")
    assert a.pipeline(overtaker, ["MEMOSET", "k", token, "older than they are", "TAG", "t"])[1] == 0
    heir = first_answered(clients)
    status, _, token = heir.read()
    assert status == "miss"
    a(*overtaker)
    latecomer = park(site, "MEMOGET", "k")
    assert heir("MEMOSET", "k", token, "newer", "TAG", "t") == 0
    assert [client.read() for client in clients] == [hit("newer")] * 5
    assert latecomer.read() == MISS


def test_a_load_that_finds_nothing_tells_its_waiters_and_caches_nothing(site, a, b):
    token = take_lease(a, "k")
    clients = crowd(site, "MEMOGET", "k")
    assert a("LEASEABORT", "k", token) == 1
    heir = first_answered(clients)
    assert heir("LEASEABORT", "k", heir.read()[2], "ABSENT") == 1
    assert [client.read() for client in clients] == [ABSENT] * 5
    assert b("MEMOGET", "k") == MISS


def test_a_waiter_for_many_keys_is_told_of_an_absent_one(site, a):
    a("SET", "there", "v")
    token = take_lease(a, "k")
    clients = crowd(site, "MEMOMGET", 2, "there", "k", size=3)
    assert a("LEASEABORT", "k", token) == 1
    heir = first_answered(clients)
    assert heir("LEASEABORT", "k", heir.read()[1][2], "ABSENT") == 1
    assert [client.read() for client in clients] == [[hit("v"), ABSENT]] * 2


def test_buckets_that_are_not_kept_answer_the_waiters_of_their_proxy(site, a):
    token = take_gap(a, "s", 0, 10)
    clients = [park(site, "BUCKETGET", "s", 0, 10, "10s", client=site.connect(0)) for _ in range(3)]
    assert a("BUCKETSET", "s", 0, 10, "10s", token, "OPEN", 0, "SETTLE", "9999w", "RECORDS", 1, "v") == 0
    assert [client.read() for client in clients] == [cached((1, "v"))] * 3


@pytest.mark.parametrize("option", [[], ["ABSENT"]], ids=["plain", "absent"])
def test_an_abort_leaves_nothing_in_redis(site, a, option):
    for number in range(20):
        assert a("LEASEABORT", f"k{number}", take_lease(a, f"k{number}"), *option) == 1
    assert site.stored_keys("larder:{*[lfu]:k*") == []


def test_the_lease_of_a_client_that_has_gone_is_given_up(site, b):
    leaver = site.connect(0)
    # Corked, so that its request and its hang-up arrive together.
    leaver.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
    leaver.send_all(["MEMOGET", "k", "LEASE", LONG], ["SET", "sent", 1])
    leaver.close()
    wait_until(lambda: b("GET", "sent"), "its commands have run")
    assert b("MEMOGET", "k", "WAIT", LONG) == MISS


def test_a_client_that_has_only_stopped_writing_keeps_its_lease(a, b):
    a.send("MEMOGET", "k", "LEASE", LONG)
    a.socket.shutdown(socket.SHUT_WR)
    reply = a.read()
    assert reply == ["miss", None, TOKEN] and a.is_closed()
    assert b("MEMOGET", "k", "WAIT", "300ms") == BUSY
    assert b("MEMOSET", "k", reply[2], "v") == 1


def test_a_waiter_that_takes_over_gets_the_lease_length_that_it_asked_for(site, a, b):
    token, leaver, heir = take_lease(a, "k"), site.connect(1), site.connect(1)
    for count, (client, lease) in enumerate([(leaver, LONG), (heir, "50ms")], start=1):
        client.send("MEMOGET", "k", "WAIT", LONG, "LEASE", lease)
        site.wait_for_waiters(count)
    leaver.close()
    site.wait_for_waiters(1)
    assert a("LEASEABORT", "k", token) == 1
    assert heir.read() == MISS
    assert b("MEMOGET", "k", "WAIT", LONG) == MISS


@pytest.mark.except_on("embedded")
def test_no_subscription_outlives_its_waiters(site, a):
    def channels():
        return [channel for store in site.stores for channel in store("PUBSUB", "CHANNELS", "larder:*l:k")]

    take_lease(a, "k")
    waiter = park(site, "MEMOGET", "k")
    wait_until(channels, "the waiter has subscribed")
    waiter.close()
    wait_until(lambda: not channels(), "its subscription has ended")
