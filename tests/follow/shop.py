"""A database with a few products, and proxies that follow it."""

import itertools

from support.larder import Larder, run_larder
from support.waiting import wait_until

PRODUCTS = """
    CREATE TABLE products (id int PRIMARY KEY, category text, price int);
    ALTER TABLE products REPLICA IDENTITY FULL;
    INSERT INTO products VALUES (1, 'tea', 10), (2, 'tea', 20), (3, 'jam', 30);
"""
PARTITIONS = """
    CREATE TABLE products (id int PRIMARY KEY, category text, price int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF products FOR VALUES FROM (0) TO (3);
    CREATE TABLE high (price int, category text, id int NOT NULL);
    ALTER TABLE products ATTACH PARTITION high FOR VALUES FROM (3) TO (10);
    INSERT INTO products VALUES (1, 'tea', 10), (2, 'tea', 20), (3, 'jam', 30);
"""
TAGS = 'products = { invalidate = ["product:{id}", "category:{category}"] }'
ID_TAG = 'products = { invalidate = ["product:{id}"] }'
_NUMBERS = itertools.count()


class Shop:
    """Empties the server's database for one test. Calling it runs SQL. `start` is the fixture."""

    def __init__(self, start, postgres, schema=PRODUCTS, published="TABLE markers, products"):
        self.start, self.postgres = start, postgres
        drop_slots(postgres)
        postgres(
            "DROP PUBLICATION IF EXISTS larder; DROP SCHEMA IF EXISTS public, sales CASCADE; CREATE SCHEMA public",
            f"CREATE TABLE markers (id int PRIMARY KEY); {schema}",
            *([f"CREATE PUBLICATION larder FOR {published}"] if published else []),
        )

    def __call__(self, *statements):
        return self.postgres(*statements)

    def config(self, tables=TAGS, settings="", url=None):
        markers = 'markers = { invalidate = ["marker:{id}"] }'
        return f"[[follow]]\nurl = '{url or self.postgres.url}'\n{settings}\n[follow.tables]\n{markers}\n{tables}\n"

    def proxy(self, backend=None, *, env=None, **config):
        return self.start(Larder("--threads", 1, backend=backend, config=self.config(**config), env=env, admin=True))

    def follower(self, backend=None, **options):
        """A proxy that has caught up."""
        proxy = self.proxy(backend, **options)
        self.catch_up(proxy)
        return proxy

    def catch_up(self, proxy, timeout=40):
        """Returns once every earlier commit has been applied, and no ending of all entries is under way."""

        def is_next_change_alone():
            number = next(_NUMBERS)
            marker, control = f"marker:{number}", f"control:{number}"
            if store(proxy, control, marker) != [1, 1]:
                return False
            self(f"INSERT INTO markers VALUES ({number})")
            wait_until(lambda: not valid(proxy, marker), "the change arrives", timeout)
            return valid(proxy, control)

        wait_until(is_next_change_alone, "the proxy follows", timeout)

    def ended_by(self, proxy, change, *tags):
        """Which of the tags a change ends."""
        cache(proxy, *tags)
        self(change)
        self.catch_up(proxy)
        return set(tags) - valid(proxy, *tags)

    def probe(self, *flags, env=None, **config):
        path = self.postgres.directory / "probed.toml"
        path.write_text(self.config(**config))
        done = run_larder("--probe", "--config", path, *flags, env=env)
        return done.returncode, done.stdout + done.stderr


def drop_slots(postgres):
    def are_gone():
        postgres("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE NOT active")
        return postgres("SELECT count(*) FROM pg_replication_slots") == "0"

    wait_until(are_gone, "no slot is in use")


def store(proxy, *tags):
    with proxy.client() as client:
        return client.pipeline(*(["MEMOSET", tag, "*", "v", "EX", 3000, "STALE", "1h", "TAG", tag] for tag in tags))


def cache(proxy, *tags):
    """Stores an entry for each tag, under the tag's own name."""
    assert store(proxy, *tags) == [1] * len(tags)


def valid(proxy, *tags):
    with proxy.client() as client:
        replies = client.pipeline(*(["MTGET", tag, 0] for tag in tags))
    return {tag for tag, reply in zip(tags, replies, strict=True) if reply == "v"}
