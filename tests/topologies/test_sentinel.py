"""Following the primary that the Sentinels name."""

from contract.steps import hit
from faults.steps import UNAVAILABLE, assert_tagged_reload, once_served, proxy_for, store_tagged
from support.larder import Larder
from support.ports import HOST, free_port
from support.relay import Relay
from support.resp import error
from support.sentinel import Sentinel
from support.waiting import wait_until

NEVER_DOWN_MS = 60_000


def is_served_by(client, server):
    reply = client("CONFIG", "GET", "port")
    return reply in (["port", str(server.port)], {"port": str(server.port)})


def wait_until_replicated(group):
    wait_until(lambda: group.replica("DBSIZE") == group.primary("DBSIZE"), "the replica has everything")


def test_a_crashed_primary_is_replaced_and_its_last_invalidation_still_holds(start):
    group = start(Sentinel(down_after_ms=1500))
    old, new = group.servers
    clients = [start(proxy_for(start, group).client()) for _ in range(2)]
    assert clients[0]("MTSET", "untagged", "kept", 7) == "OK"
    for tag, client in enumerate(clients):
        store_tagged(client, tag)
    wait_until_replicated(group)
    # The replica cannot sign in again, so it never hears of the invalidation.
    assert new("CONFIG", "SET", "masterauth", "wrong", "masteruser", "nobody") == "OK"
    assert old("CLIENT", "KILL", "TYPE", "replica") == 1
    clients[0]("INVALIDATE", 0, 1)
    old.kill()
    group.wait_for_primary(new)
    assert new("ZSCORE", "larder:tags", "#0") is None
    for tag, client in enumerate(clients):
        wait_until(lambda client=client: is_served_by(client, new), "the proxy follows")
        assert_tagged_reload(client, tag)
        assert client("MTGET", "untagged", 0, "WITHMTIME") == ["modified", "kept", "7"]
    store_tagged(clients[1], "later")


def test_a_primary_that_is_still_running_is_left_with_its_copies_and_subscribers(start):
    group = start(Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS))
    proxy = proxy_for(start, group)
    client, subscriber, watcher, blocked = (start(proxy.client()) for _ in range(4))
    assert [client("SET", "k", "old"), client("MEMOGET", "k"), client("MEMOGET", "k")] == ["OK", *[hit("old")] * 2]
    assert [subscriber("SUBSCRIBE", "news"), watcher("WATCH", "k")] == [["subscribe", "news", 1], "OK"]
    blocked.send("BLPOP", "list", 0)
    wait_until(lambda: group.primary.info("clients")["blocked_clients"] == "1", "it blocks")
    new = group.fail_over()
    assert new("SET", "k", "new") == "OK"
    wait_until(lambda: is_served_by(client, new), "the proxy follows")
    assert client("MEMOGET", "k") == hit("new")
    assert subscriber.is_closed()
    assert watcher.is_closed()
    assert blocked.read() == UNAVAILABLE
    assert blocked("GET", "k") == "new"


def test_a_replaced_primary_that_restarts_is_not_used_before_the_sentinels_are_heard(start):
    group = start(Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS))
    (old, new), relay = group.servers, start(Relay(group.watchers[0].port))
    client = start(proxy_for(start, f"redis+sentinel://{HOST}:{relay.port}/{group.name}").client())
    relay.hold()
    old.kill()
    group.fail_over()
    old.start()
    client.send("CONFIG", "GET", "port")
    wait_until(lambda: old.command_counts().get("hello"), "the proxy reaches the old primary")
    relay.release()
    assert client.read() in (UNAVAILABLE, ["port", str(new.port)])
    assert once_served(client, "CONFIG", "GET", "port") == ["port", str(new.port)]


def test_a_frozen_primary_holds_nobody_up_once_it_is_replaced(start):
    group = start(Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS))
    proxy = proxy_for(start, group, "--backend-timeout", "5m")
    sent, unsent = start(proxy.client()), start(proxy.client(protocol=3))
    assert group.primary("CLIENT", "KILL", "TYPE", "normal") >= 1
    assert once_served(sent, "SET", "k", "v") == "OK"
    wait_until_replicated(group)
    group.primary.pause()
    sent.send("INCR", "n")
    # Only the RESP2 connection has been opened again, so this read is still waiting for one.
    unsent.send("MEMOGET", "k")
    group.fail_over()
    assert sent.read() == UNAVAILABLE
    assert unsent.read() == hit("v")
    assert sent("GET", "n") is None


def test_a_demoted_primary_is_not_used_while_the_sentinels_still_name_it(start):
    group = start(Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS))
    old, new = group.servers
    client = start(proxy_for(start, group).client())
    assert [client("SET", "k", "v"), client("MEMOGET", "k"), client("MEMOGET", "k")] == ["OK", hit("v"), hit("v")]
    assert [new("REPLICAOF", "NO", "ONE"), old("REPLICAOF", HOST, new.port)] == ["OK"] * 2
    assert client("SET", "k", "w") in (error("READONLY"), error("ERR", "unavailable"))
    assert [client("GET", "k"), client("MTGET", "k", 0)] == [error("ERR", "no longer the primary")] * 2
    assert group.watchers[0]("SENTINEL", "REMOVE", group.name) == "OK"
    assert group.watchers[0]("SENTINEL", "MONITOR", group.name, HOST, new.port, 1) == "OK"
    assert once_served(client, "SET", "k", "w") == "OK"


def test_one_sentinel_is_enough_to_start_and_none_is_needed_to_go_on(start):
    group = start(Sentinel(down_after_ms=NEVER_DOWN_MS))
    group.watchers[0].pause()
    group.watchers[1].kill()
    client = start(proxy_for(start, f"{group.url}/3").client())
    group.watchers[2].kill()
    assert group.servers[0]("CLIENT", "KILL", "TYPE", "normal") >= 1
    assert once_served(client, "MTSET", "k", "v", 1) == "OK"
    assert list(group.servers[0].info("keyspace")) == ["db3"]
    group.servers[0].restart()
    assert once_served(client, "MTSET", "k", "w", 2) == "OK"


def test_the_sentinels_and_the_servers_have_credentials_of_their_own(start):
    group = start(
        Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS, password="of-servers", sentinel_password="of-sentinels")
    )
    watcher, url = group.watchers[0], group.url.replace("//", "//:of-servers@")
    assert watcher("ACL", "SETUSER", "asker", "on", ">of-asker", "+sentinel|get-master-addr-by-name") == "OK"

    def outcome(url, *flags):
        proxy = start(Larder(*flags, backend=url))
        client = start(proxy.client())
        wait_until(lambda: client("DBSIZE") != error("ERR", "no Sentinel has answered yet"), "a Sentinel answers")
        reply = client("MTSET", "k", "v", 1)
        assert "of-s" not in f"{proxy.log} {reply}"
        return reply

    assert outcome(url, "--sentinel-password", "of-sentinels") == "OK"
    assert outcome(url, "--sentinel-user", "asker", "--sentinel-password", "of-asker") == "OK"
    assert outcome(url) == error("ERR", "Sentinel", "NOAUTH", "sentinel-password")
    assert outcome(url, "--sentinel-password", "of-servers") == error("ERR", "WRONGPASS", "sentinel-password")
    assert outcome(group.url, "--sentinel-password", "of-sentinels") == error("NOAUTH")


def test_a_mistake_in_the_url_is_named(start):
    group, nobody = start(Sentinel(watchers=1)), f"{HOST}:{free_port()}"
    for url, words in [
        (group.url.replace(group.name, "other"), ["'other'", "no such name"]),
        (f"redis+sentinel://{nobody}/main", [nobody, "refused"]),
        (group.watchers[0].url, ["is a Sentinel", "redis+sentinel://"]),
    ]:
        client = start(start(Larder(backend=url)).client())
        wait_until(lambda client=client, words=words: client("GET", "k") == error("ERR", *words), f"{url} is refused")
