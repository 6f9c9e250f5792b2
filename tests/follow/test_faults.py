"""Nothing is missed, nothing comes too early, and Postgres comes to no harm."""

import json
import signal
from contextlib import contextmanager

from follow.shop import Shop, cache, drop_slots, valid
from support.postgres import Postgres
from support.prometheus import samples
from support.relay import Relay
from support.waiting import wait_until

CHANGE = "UPDATE products SET price = price + 1 WHERE id = 1"
BOTH = ("product:1", "product:2")


def wait_for_confirmation(shop):
    end = shop("SELECT pg_current_wal_flush_lsn()")
    confirmed = f"SELECT bool_and(confirmed_flush_lsn >= '{end}') FROM pg_replication_slots"
    wait_until(lambda: shop(confirmed) == "t", "the slot reaches the end of the log")


def stop_waiting_for_replicas(shop):
    shop("ALTER SYSTEM SET synchronous_standby_names = ''", "SELECT pg_reload_conf()")


@contextmanager
def hidden_commit(shop, statement):
    """A psql whose commit is in the log, and waits for a replica."""
    with shop.postgres.session("SET synchronous_commit = on", statement) as session:
        try:
            waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            wait_until(lambda: shop(waiting) == "1", "the commit waits")
            yield session
        finally:
            session.kill()


def metric(proxy, name):
    [value] = [value for series, value in samples(proxy).items() if series.startswith(f"larder_follow_{name}{{")]
    return value


def test_one_proxy_connects_and_another_takes_over_from_one_that_stops_dies_or_hangs(shop, redis):
    proxies = [shop.follower(redis), *(shop.proxy(redis) for _ in range(3))]
    cache(proxies[0], "product:2")
    wait_for_confirmation(shop)
    assert shop("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'larder'") == "2"
    for end in ("stop", "kill", "pause"):
        [reader] = [it for it in proxies if json.loads(it.http_get("/status.json")[1])["following"][0]["is_reader"]]
        proxies.remove(reader)
        cache(reader, "product:1")
        getattr(reader, end)()
        shop(CHANGE)
        wait_until(lambda: not valid(proxies[0], "product:1"), f"a proxy takes over after a {end}", timeout=30)
        assert valid(proxies[0], *BOTH) == {"product:2"}


def test_a_change_that_redis_never_got_is_read_again(start, shop, redis):
    relay = start(Relay(redis.port))
    first = shop.follower(relay)
    cache(first, *BOTH)
    wait_for_confirmation(shop)
    relay.hold()
    shop(CHANGE)
    first.wait_for_log("Redis")
    first.kill()
    relay.cut()
    assert valid(shop.follower(redis), *BOTH) == {"product:2"}


def test_a_full_redis_is_still_followed(shop, redis):
    proxy = shop.follower(redis)
    cache(proxy, *BOTH)
    assert redis("CONFIG", "SET", "maxmemory", 1) == "OK"
    shop(CHANGE)
    wait_for_confirmation(shop)
    assert valid(proxy, *BOTH) == {"product:2"}


def test_a_slot_that_was_replaced_or_read_by_another_leaves_nothing_valid(shop, redis):
    proxy = shop.follower(redis)
    for slip in (
        None,
        "SELECT pg_create_logical_replication_slot('larder', 'pgoutput')",
        "SELECT pg_replication_slot_advance('larder', pg_current_wal_lsn())",
    ):
        wait_for_confirmation(shop)
        cache(proxy, "product:1")
        proxy.stop()
        wait_until(lambda: shop("SELECT active FROM pg_replication_slots") == "f", "the slot is free")
        if "advance" not in (slip or ""):
            drop_slots(shop)
        shop(CHANGE, slip or "")
        proxy.start()
        shop.catch_up(proxy)
        assert not valid(proxy, "product:1"), slip


def test_a_slot_whose_log_postgres_removed_is_made_again(start, redis):
    shop = Shop(start, start(Postgres("max_slot_wal_keep_size = 0")))
    proxy = shop.follower(redis)
    cache(proxy, "product:1")
    proxy.stop()
    shop(*[CHANGE, "SELECT pg_switch_wal()", "CHECKPOINT"] * 3)
    assert shop("SELECT wal_status FROM pg_replication_slots") == "lost"
    proxy.start()
    shop.catch_up(proxy)
    assert not valid(proxy, "product:1")


def test_while_postgres_is_down_every_proxy_serves_and_shows_the_lag(start, redis):
    shop = Shop(start, start(Postgres()))
    proxies = [shop.follower(redis), shop.proxy(redis)]
    cache(proxies[0], *BOTH)
    wait_for_confirmation(shop)
    # A fast shutdown waits for the readers of its log.
    shop.postgres.signal(signal.SIGINT)
    assert shop.postgres.wait() == 0
    for proxy in proxies:
        wait_until(lambda it=proxy: metric(it, "lag_seconds") > 1 and metric(it, "up") == 0, "the lag shows")
        assert valid(proxy, *BOTH) == set(BOTH)
        assert proxy.http_get("/readyz")[0] == 200
    shop.postgres.start()
    assert shop.ended_by(proxies[1], CHANGE, *BOTH) == {"product:1"}
    for proxy in proxies:
        wait_until(lambda it=proxy: metric(it, "lag_seconds") < 1 and metric(it, "up") == 1, "the lag is gone")


def test_the_slot_advances_while_only_another_database_changes(shop):
    shop.follower()
    shop("CREATE DATABASE elsewhere", "DROP DATABASE elsewhere")
    wait_for_confirmation(shop)


def test_a_commit_that_waits_for_a_replica_is_applied_when_it_shows_and_holds_up_no_other(start, redis):
    shop = Shop(start, start(Postgres("synchronous_commit = local", "synchronous_standby_names = 'absent'")))
    proxy = shop.follower(redis)
    writer = start(hidden_commit(shop, CHANGE))
    assert shop.ended_by(proxy, "DELETE FROM products WHERE id = 2", "product:2") == {"product:2"}
    wait_until(lambda: metric(proxy, "lag_seconds") > 0.5, "the checkpoint has had time to pass it")
    proxy.stop()
    proxy.start()
    shop.catch_up(proxy)
    cache(proxy, "product:1", "product:3")
    assert shop("SELECT price FROM products WHERE id = 1") == "10"
    stop_waiting_for_replicas(shop)
    assert writer.wait(20) == 0
    wait_until(lambda: valid(proxy, "product:1", "product:3") == {"product:3"}, "the old price goes")


def test_larder_never_stands_in_for_a_synchronous_replica(start):
    shop = Shop(start, start(Postgres("synchronous_commit = local", "synchronous_standby_names = '*'")))
    proxy = shop.follower()
    wait_for_confirmation(shop)
    writer = start(hidden_commit(shop, "CREATE TABLE unfollowed (id int)"))
    checkpoint = proxy("KEYS", "larder:follow:*:checkpoint")[0]
    for _ in range(3):
        before = proxy("GET", checkpoint)
        shop.catch_up(proxy)
        wait_until(lambda before=before: proxy("GET", checkpoint) != before, "another position is finished")
    assert writer.poll() is None
    stop_waiting_for_replicas(shop)
    wait_for_confirmation(shop)
