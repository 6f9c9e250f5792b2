"""Statements that change a table's contents, or what is streamed of it, and leave no row in the stream."""

import pytest

from follow.shop import ID_TAG, PARTITIONS, PRODUCTS, TAGS, cache, valid
from support.waiting import wait_until

BY_PARTITION = "TABLE markers, products"
VIA_ROOT = "TABLE markers, products WITH (publish_via_partition_root)"
CHANGE = "UPDATE products SET price = 0"
PUBLICATION = "ALTER PUBLICATION larder"
ATTACH = "ALTER TABLE products ATTACH PARTITION later FOR VALUES FROM (10) TO (20)"
LATER = "CREATE TABLE later (LIKE products INCLUDING ALL)"

UNSEEN = {
    "taken out for a while": (
        PRODUCTS,
        [f"{PUBLICATION} DROP TABLE products", CHANGE, f"{PUBLICATION} ADD TABLE products"],
    ),
    "updates left out for a while": (
        PRODUCTS,
        [f"{PUBLICATION} SET (publish = 'insert')", CHANGE, f"{PUBLICATION} SET (publish = 'insert, update')"],
    ),
    "publication made anew": (
        PRODUCTS,
        ["DROP PUBLICATION larder", CHANGE, f"CREATE PUBLICATION larder FOR {BY_PARTITION}"],
    ),
    "table made anew": (PRODUCTS, [f"DROP TABLE products; {PRODUCTS} {PUBLICATION} ADD TABLE products"]),
    "rewritten": (PRODUCTS, ["ALTER TABLE products ALTER price TYPE int USING price * 100"]),
    "partition dropped": (PARTITIONS, ["DROP TABLE low"]),
    "partition detached": (PARTITIONS, ["ALTER TABLE products DETACH PARTITION low"]),
    "partition attached": (PARTITIONS, [f"{LATER}; INSERT INTO later VALUES (12); {ATTACH}"]),
    "partition truncated": (PARTITIONS, ["TRUNCATE low"]),
}
HARMLESS = [
    "ALTER TABLE products ADD note text DEFAULT 'none'",
    "CREATE INDEX ON products (price)",
    "VACUUM (FREEZE, ANALYZE)",
    "VACUUM FULL products",
    f"{LATER}; {ATTACH}",
    "CREATE TABLE latest PARTITION OF products FOR VALUES FROM (20) TO (30); INSERT INTO products VALUES (21)",
    f"CREATE TABLE unfollowed (id int); {PUBLICATION} ADD TABLE unfollowed; TRUNCATE unfollowed",
]


def survives(shop, proxy, statements):
    """Whether an entry outlives statements that run while no proxy does."""
    wait_until(lambda: proxy("KEYS", "larder:follow:*:checkpoint"), "there is a checkpoint")
    cache(proxy, "product:1")
    assert proxy.stop() == 0
    shop(*statements)
    proxy.start()
    shop.catch_up(proxy)
    return bool(valid(proxy, "product:1"))


@pytest.mark.parametrize(("schema", "statements"), UNSEEN.values(), ids=UNSEEN)
def test_a_change_that_is_not_streamed_ends_every_tagged_entry(open_shop, redis, schema, statements):
    shop = open_shop(schema, VIA_ROOT if schema is PARTITIONS else BY_PARTITION)
    assert not survives(shop, shop.follower(redis, tables=ID_TAG), statements)


def test_a_migration_that_changes_no_row_ends_nothing(open_shop, redis):
    shop = open_shop(PARTITIONS)
    proxy = shop.follower(redis, tables=ID_TAG)
    assert [statement for statement in HARMLESS if not survives(shop, proxy, [statement])] == []


def test_a_new_tag_in_the_settings_ends_what_was_cached_before_it(shop, redis):
    proxy = shop.follower(redis, tables=ID_TAG)
    proxy.config_path.write_text(shop.config(TAGS))
    assert not survives(shop, proxy, ["SELECT"])


def test_a_running_proxy_notices_a_table_leave_the_publication_and_return(shop):
    proxy = shop.follower()
    shop(f"{PUBLICATION} DROP TABLE products")
    proxy.wait_for_log("ALTER PUBLICATION larder ADD TABLE public.products")
    proxy.wait_for_log("the publication has changed")
    cache(proxy, "product:1")
    shop(CHANGE, f"{PUBLICATION} ADD TABLE products")
    wait_until(lambda: not valid(proxy, "product:1"), "the missed change is made up for")


def test_following_resumes_after_the_publication_was_gone(shop):
    proxy = shop.follower()
    cache(proxy, "product:1")
    shop("DROP PUBLICATION larder", CHANGE)
    proxy.wait_for_log("CREATE PUBLICATION larder FOR TABLE public.markers, public.products")
    wait_until(lambda: not valid(proxy, "product:1"), "the entry ends")
    shop(f"CREATE PUBLICATION larder FOR {BY_PARTITION}")
    shop.catch_up(proxy)
    assert shop.ended_by(proxy, "DELETE FROM products WHERE id = 1", "product:1", "product:2") == {"product:1"}
