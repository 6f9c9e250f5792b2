"""Which tags a committed change ends."""

import pytest

from follow.shop import ID_TAG, PARTITIONS, PRODUCTS, cache, valid
from support.deployment import PLANS
from support.waiting import wait_until

ALL = ("product:1", "product:2", "product:3", "product:12", "category:tea", "category:jam", "category:", "other")
INCOMPRESSIBLE = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) n)"


def test_a_commit_ends_the_tags_of_its_old_and_new_rows_and_no_others(shop):
    proxy = shop.follower()
    for change, ended in {
        "UPDATE products SET price = 11 WHERE id = 1": {"product:1", "category:tea"},
        "UPDATE products SET id = 12, category = 'jam' WHERE id = 2": {"product:2", "product:12", *ALL[4:6]},
        "DELETE FROM products WHERE id = 3": {"product:3", "category:jam"},
        "INSERT INTO products VALUES (2, NULL, 1)": {"product:2"},
        "INSERT INTO products VALUES (3, '', 1)": {"product:3", "category:"},
        "BEGIN; DELETE FROM products; ROLLBACK": set(),
        "BEGIN; SAVEPOINT a; DELETE FROM products WHERE id = 2; SAVEPOINT b; DELETE FROM products; "
        "ROLLBACK TO b; COMMIT": {"product:2"},
        "ALTER TABLE products DROP price, ADD note text; DELETE FROM products WHERE id = 12": {"product:12", ALL[5]},
    }.items():
        assert shop.ended_by(proxy, change, *ALL) == ended, change


@pytest.mark.parametrize("kind", ["embedded", "redis", "sentinel", "cluster"])
def test_every_back_end_takes_both_kinds_of_tag_and_a_truncate(start, shop, kind):
    backend = PLANS[kind].backend()
    tables = 'products = { invalidate = "product:{id}", outdate = "catalog" }'
    proxy = shop.follower(backend and start(backend), tables=tables)
    cache(proxy, "catalog")
    assert shop.ended_by(proxy, "UPDATE products SET price = 0 WHERE id = 1", *ALL) == {"product:1"}
    assert proxy("MEMOGET", "catalog")[:2] == ["stale", "v"]
    assert shop.ended_by(proxy, "TRUNCATE products", *ALL) == set(ALL)
    proxy.wait_for_log("products was truncated")


def test_the_tags_can_be_in_another_redis_database(start, shop, redis):
    shop.proxy(redis, settings="redis-database = 3")
    in_three = shop.proxy(f"{redis.url}/3")
    shop.catch_up(in_three)
    assert shop("SELECT count(*) FROM pg_stat_replication") == "1"
    assert redis("DBSIZE") == 0


def test_a_column_is_the_text_that_postgres_prints(open_shop):
    schema = "CREATE TABLE products (id uuid, on_sale bool, day date, price numeric(5, 2), name text)"
    shop = open_shop(schema)
    proxy = shop.follower(tables='products = { invalidate = ["{{{id}}} {on_sale} {day} {price} {name}"] }')
    uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    tag = f"{{{uuid}}} t 2024-03-01 1.50 th\u00e9 'vert'\n"
    insert = f"INSERT INTO products VALUES ('{uuid.upper()}', true, 'March 1, 2024', 1.5, E'th\\u00e9 ''vert''\\n')"
    assert shop.ended_by(proxy, insert, tag, "other") == {tag}


def test_names_are_found_as_orms_and_people_write_them(open_shop):
    tables = {
        "Product": '"Product"',
        "product": "product",
        "ORDERS": "orders",
        "sales.prices": "sales.prices",
        '"sales.user"': 'sales."user"',
        r'''"sales.\"it's a.b\""''': 'sales."it\'s a.b"',
    }
    schema = "".join(f'CREATE TABLE {name} ("shopId" int PRIMARY KEY, code int);' for name in tables.values())
    shop = open_shop(f"CREATE SCHEMA sales; {schema}", "ALL TABLES")
    lines = [f"{key} = {{ invalidate = ['{number}:{{shopId}}:{{CODE}}'] }}" for number, key in enumerate(tables)]
    proxy = shop.follower(tables="\n".join(lines))
    tags = [f"{number}:7:8" for number in range(len(tables))]
    for tag, name in zip(tags, tables.values(), strict=True):
        assert shop.ended_by(proxy, f"INSERT INTO {name} VALUES (7, 8)", *tags) == {tag}, name


@pytest.mark.parametrize("via_root", ["false", "true"])
def test_a_partitioned_table_counts_under_its_own_name(open_shop, via_root):
    shop = open_shop(PARTITIONS, f"TABLE markers, products WITH (publish_via_partition_root = {via_root})")
    proxy = shop.follower(tables=ID_TAG)
    assert shop.ended_by(proxy, "UPDATE products SET id = 4 WHERE id = 1", *ALL, "product:4") == {ALL[0], "product:4"}
    assert shop.ended_by(proxy, "DELETE FROM high WHERE id = 3", *ALL) == {"product:3"}
    new = "CREATE TABLE later PARTITION OF products FOR VALUES FROM (10) TO (20); INSERT INTO later VALUES (12)"
    assert shop.ended_by(proxy, new, *ALL) == {"product:12"}


def test_a_roots_replica_identity_does_not_vouch_for_its_partitions(open_shop):
    schema = f"{PARTITIONS} ALTER TABLE products REPLICA IDENTITY FULL"
    shop = open_shop(schema, "TABLE markers, products WITH (publish_via_partition_root)")
    assert "category:tea" in shop.ended_by(shop.follower(), "DELETE FROM products WHERE id = 1", *ALL)


def test_a_long_value_that_did_not_change_still_gives_its_tag(open_shop):
    shop = open_shop(f"{PRODUCTS} UPDATE products SET category = {INCOMPRESSIBLE} WHERE id = 1")
    tags = [f"{price}:{shop(f'SELECT {INCOMPRESSIBLE}')}" for price in (10, 11, 12)]
    proxy = shop.follower(tables='products = { invalidate = ["{price}:{category}"] }')
    assert shop.ended_by(proxy, "UPDATE products SET price = 11 WHERE id = 1", *tags) == set(tags[:2])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("ALTER TABLE products REPLICA IDENTITY DEFAULT; UPDATE products SET category = 'new'", "old value"),
        ("ALTER TABLE products RENAME category TO kind; INSERT INTO products VALUES (4)", "no column category"),
        ("INSERT INTO products VALUES (4, repeat('x', 40000000))", "too large"),
    ],
    ids=["old value", "column", "huge row"],
)
def test_a_change_whose_tags_cannot_be_known_ends_every_tagged_entry(shop, change, reason):
    proxy = shop.follower()
    assert proxy("SET", "plain", "v") == "OK"
    assert shop.ended_by(proxy, change, *ALL) == set(ALL)
    assert proxy("GET", "plain") == "v"
    proxy.wait_for_log(reason)


def test_a_large_transaction_takes_few_calls_and_little_memory(shop, redis):
    proxy = shop.follower(redis, tables='products = { invalidate = ["category:{category}"] }')
    calls, memory = redis.script_calls(), proxy.memory()
    insert = "INSERT INTO products SELECT n, repeat('x', 1000) || n % 2 FROM generate_series(4, 60000) n"
    assert shop.ended_by(proxy, insert, f"category:{'x' * 1000}1", "other") == {f"category:{'x' * 1000}1"}
    assert proxy.memory() - memory < 30 << 20
    assert redis.script_calls() - calls < 6000


def test_repeat_after_ends_what_a_replica_gave_meanwhile_though_the_proxy_stops(shop, redis):
    proxy = shop.proxy(redis, settings="repeat-after = '1500ms'")
    wait_until(lambda: redis("KEYS", "larder:follow:*:checkpoint"), "the first start has been repeated")
    for restarts in (False, True):
        cache(proxy, "product:1", "other")
        shop("UPDATE products SET price = price + 1 WHERE id = 1")
        wait_until(lambda: not valid(proxy, "product:1"), "the first invalidation")
        cache(proxy, "product:1")
        if restarts:
            proxy.stop()
            proxy.start()
        wait_until(lambda: valid(proxy, "product:1", "other") == {"other"}, "the second")
