"""Writers, loaders and faults race. At each pause the cache must come to equal the table.

The writers never invalidate, and nothing expires. `TEST_FOLLOW_SEED` and `TEST_FOLLOW_ROUNDS` vary the run.
"""

import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from follow.shop import Shop
from support.postgres import Postgres
from support.relay import Relay
from support.waiting import wait_until

IDS, CATEGORIES = range(1, 41), range(8)
# Each key is also its own tag.
QUERIES = {
    **{f"product:{id}": f"SELECT coalesce(max(price), -1) FROM products WHERE id = {id}" for id in IDS},
    **{f"category:{it}": f"SELECT coalesce(sum(price), -1) FROM products WHERE category = '{it}'" for it in CATEGORIES},
}


def ask(session, sql):
    session.stdin.write(f"{sql};\n")
    session.stdin.flush()
    if not (line := session.stdout.readline()):
        raise ConnectionError("psql has gone")
    return line.strip()


class Race:
    def __init__(self, start, redis, dice):
        self.redis, self.dice = redis, dice
        self.shop = Shop(start, start(Postgres("synchronous_commit = local", "synchronous_standby_names = 'absent'")))
        self.relay = start(Relay(redis.port))
        self.proxies = [self.shop.follower(self.relay), self.shop.proxy(self.relay)]
        self.is_paused = threading.Event()

    def work(self, step, dice):
        proxy = dice.choice(self.proxies)
        while not self.is_paused.wait(0.01):
            with suppress(OSError), self.shop.postgres.session() as session, proxy.client() as client:
                while not self.is_paused.wait(dice.random() / 200):
                    step(dice, session, client)

    def write(self, dice, session, _):
        id, category, price = dice.choice(IDS), dice.choice(CATEGORIES), dice.randrange(10**6)
        upsert = f"""INSERT INTO products VALUES ({id}, {category}, {price})
            ON CONFLICT (id) DO UPDATE SET category = {category}, price = {price}"""
        delete = f"DELETE FROM products WHERE id = {id}"
        ask(session, f"{dice.choice([upsert, upsert, delete, f'BEGIN; {delete}; ROLLBACK'])}; SELECT 1")

    def load(self, dice, session, client):
        key = dice.choice(list(QUERIES))
        reply = client("MEMOGET", key, "WAIT", 0, "LEASE", "1s")
        if isinstance(reply, list) and reply[0] == "miss":
            value = ask(session, QUERIES[key])
            time.sleep(dice.random() / 100)
            client("MEMOSET", key, reply[2], value, "TAG", key)

    def kill_proxies(self):
        for proxy in self.proxies:
            proxy.restart()

    def restore_redis(self):
        self.redis("SAVE")
        time.sleep(0.2)
        self.redis.restart()

    def crash_postgres(self):
        self.shop.postgres.restart()

    def cut_redis_off(self):
        self.relay.hold(replies=False)
        time.sleep(0.2)
        self.relay.cut()
        self.relay.release()

    def drop_slot(self):
        self.shop("SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots")
        with self.shop.postgres.session("SELECT pg_drop_replication_slot('larder')") as session:
            session.communicate()

    def hide_a_commit(self):
        self.is_paused.set()
        with self.shop.postgres.session("SET synchronous_commit = on", "UPDATE products SET price = 1") as session:
            waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            wait_until(lambda: self.shop(f"SELECT pid {waiting}"), "the commit waits")
            self.shop.catch_up(self.proxies[0])
            for key, value in self.table().items():
                self.proxies[0]("MEMOSET", key, "*", value, "TAG", key)
            self.shop(f"SELECT pg_cancel_backend(pid) {waiting}")
            session.communicate()

    def table(self):
        return dict(zip(QUERIES, self.shop(*QUERIES.values()).split(), strict=True))

    def cached(self):
        replies = [(key, proxy("MTGET", key, 0)) for proxy in self.proxies for key in QUERIES]
        return [(key, value) for key, value in replies if value is not None]

    def round(self, fault):
        """Gives how many cached values were compared."""
        self.is_paused.clear()
        with ThreadPoolExecutor(6) as pool:
            steps = [self.write] * 2 + [self.load] * 4
            workers = [pool.submit(self.work, step, random.Random(self.dice.random())) for step in steps]
            try:
                time.sleep(0.3 + self.dice.random() / 2)
                fault()
                time.sleep(self.dice.random() / 2)
            finally:
                self.is_paused.set()
        for worker in workers:
            worker.result()
        self.shop.catch_up(self.proxies[0])
        table, cached = self.table(), self.cached()
        assert [(key, value) for key, value in cached if value != table[key]] == [], fault.__name__
        return len(cached)


def test_the_cache_equals_the_table_at_each_pause(start, redis):
    dice = random.Random(int(os.environ.get("TEST_FOLLOW_SEED", 1)))
    race = Race(start, redis, dice)
    faults = [race.kill_proxies, race.restore_redis, race.crash_postgres, race.cut_redis_off, race.drop_slot]
    faults = [*faults, race.hide_a_commit, lambda: None] * int(os.environ.get("TEST_FOLLOW_ROUNDS", 1))
    dice.shuffle(faults)
    assert sum(race.round(fault) for fault in faults) > 0
