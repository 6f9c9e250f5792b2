"""`--probe`, and the ways of signing in."""

import re
import shutil
import subprocess

import pytest

from follow.shop import ID_TAG, PARTITIONS, PRODUCTS, Shop
from support.postgres import Postgres
from support.redis_server import Redis

PASSWORD = "hunter2 /@:%'\\{?}"
PUBLICATION = "ALTER PUBLICATION larder"


def mend(shop, report):
    statements = re.findall(r"^ {10}(.+;)", report, re.MULTILINE)
    assert statements, report
    shop(*statements)


def test_the_probes_sql_takes_a_new_server_to_following(start):
    schema = "CREATE TABLE products (id int, category text); CREATE ROLE shop LOGIN"
    shop = Shop(
        start,
        start(Postgres("wal_level = minimal", "max_wal_senders = 0", "max_replication_slots = 0")),
        schema,
        published=None,
    )
    url = shop.postgres.url.replace("postgres@", "shop@")
    status, report = shop.probe(url=url)
    assert status == 1
    assert report.index("REPLICA IDENTITY FULL") < report.index("CREATE PUBLICATION")
    assert "fill Postgres's disk" in report
    mend(shop, report)
    shop.postgres.restart()
    status, report = shop.probe(url=url)
    assert (status, "warning" in report) == (0, False), report
    assert shop("SELECT count(*) FROM pg_replication_slots") == "0"
    shop.follower(url=url)
    assert "larder is being read" in shop.probe(url=url)[1]


@pytest.mark.parametrize(
    ("schema", "harm", "named"),
    [
        (PRODUCTS, "ALTER TABLE products REPLICA IDENTITY DEFAULT", "column category is outside"),
        (PRODUCTS, f"{PUBLICATION} DROP TABLE products", "lacks public.products"),
        (PRODUCTS, f"{PUBLICATION} SET (publish = 'insert, update, delete')", "some kinds of change"),
        (PRODUCTS, f"{PUBLICATION} SET TABLE markers, products WHERE (price > 0)", "some rows or columns"),
        (PRODUCTS, f"{PUBLICATION} SET TABLE markers, products (id, price)", "some rows or columns"),
        (PRODUCTS, f"{PUBLICATION} DROP TABLE products; ALTER TABLE products SET UNLOGGED", "unlogged"),
        (PRODUCTS, "CREATE TABLE teas () INHERITS (products)", "lacks public.teas"),
        (PARTITIONS, "ALTER TABLE products REPLICA IDENTITY FULL", "public.high REPLICA"),
    ],
    ids=["identity", "table", "truncate", "rows", "columns", "unlogged", "heir", "partitions"],
)
def test_the_probes_sql_mends_what_would_be_missed(open_shop, schema, harm, named):
    shop = open_shop(schema)
    shop(harm)
    status, report = shop.probe()
    assert (status, named in report) == (1, True), report
    mend(shop, report)
    assert shop.probe()[0] == 0


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ("produce = { invalidate = 'x' }", "there is no table produce"),
        ("products = { invalidate = '{cost}' }", "products has no column cost"),
        ("products = { invalidate = '{double}' }", "double of products is generated"),
        ("teas = { invalidate = 'x' }", "public.teas is a view"),
    ],
)
def test_a_wrong_table_or_column_is_named_by_the_probe_and_the_log(shop, tables, named):
    shop("ALTER TABLE products ADD double int GENERATED ALWAYS AS (price * 2) STORED", "CREATE VIEW teas AS SELECT 1")
    status, report = shop.probe(tables=tables)
    assert (status, named in report) == (1, True), report
    shop.follower(tables=tables).wait_for_log(named)


@pytest.mark.parametrize("published", ["ALL TABLES", "TABLES IN SCHEMA public"])
def test_any_way_of_publishing_a_table_will_do(open_shop, published):
    status, report = open_shop(PARTITIONS, published).probe(tables=ID_TAG)
    assert status == 0, report


def test_a_slot_of_another_kind_is_left_alone(shop):
    shop("SELECT pg_create_physical_replication_slot('larder')")
    assert shop.probe()[0] == 1
    shop.proxy().wait_for_log("serves another database or purpose")
    assert shop("SELECT slot_type FROM pg_replication_slots") == "physical"


def test_the_probe_names_the_keys_that_a_restricted_redis_user_lacks(start, shop):
    redis = start(Redis("user app on >secret +@all &* ~larder:tags ~larder:{????}?:*"))
    status, report = shop.probe("--backend", f"redis://app:secret@{redis.address}")
    assert (status, "~larder:follow:*" in report) == (1, True), report


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A server with TLS, and a role named for each way of signing in. `certificates` has an unrelated one too."""
    folder = tmp_path_factory.mktemp("certificates")

    def certify(name, *options):
        command = "openssl req -x509 -nodes -sha384 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run([*command.split(), *files, *options], cwd=folder, check=True, capture_output=True)

    issued = ["-CA", "root.crt", "-CAkey", "root.key", "-addext", "basicConstraints=CA:FALSE"]
    certify("root")
    certify("stranger")
    certify("server", *issued, "-addext", "subjectAltName=DNS:localhost")
    certify("cert", *issued)
    methods = {"scram": "scram-sha-256", "md5": "md5", "clear": "password", "cert": "cert"}
    access = [f"hostssl all {role} all {method}" for role, method in methods.items()]
    access += [
        "hostnossl all plain all trust",
        "local all scram scram-sha-256",
        f"host all plain,{','.join(methods)} all reject",
    ]
    files = {name: (folder / name).read_text() for name in ("root.crt", "server.crt", "server.key")}
    with Postgres("ssl = on", "ssl_ca_file = 'root.crt'", access=access, files=files) as postgres:
        for role in [*methods, "plain"]:
            hashing = "md5" if role == "md5" else "scram-sha-256"
            postgres(
                f"SET password_encryption = '{hashing}'",
                f"CREATE ROLE {role} LOGIN REPLICATION PASSWORD $${PASSWORD}$$",
            )
        for path in folder.iterdir():
            shutil.copy(path, postgres.directory)
        escaped = PASSWORD.replace("\\", "\\\\").replace(":", "\\:")
        (postgres.directory / "pgpass").write_text(f"*:*:*:md5:wrong\r\nlocalhost:*:postgres:scram:{escaped}\r\n")
        yield postgres


AT = "${SECRET}@localhost:PORT/postgres"
BY_ADDRESS = "${SECRET}@127.0.0.1:PORT/postgres"
SIGN_INS = {
    f"postgres://scram:{AT}": "works",
    f"postgresql://md5:{AT}?sslmode=require": "works",
    f"postgres://clear:{AT}?sslmode=allow": "works",
    f"postgres://plain:{AT}": "works",
    f"postgres://scram:{AT}?sslmode=require&channel_binding=require": "works",
    f"postgres://scram:{AT}?sslmode=verify-full&sslrootcert=root.crt": "works",
    f"postgres://scram:{BY_ADDRESS}?sslmode=verify-ca&sslrootcert=root.crt": "works",
    "postgres://cert@localhost:PORT/postgres?sslcert=cert.crt&sslkey=cert.key": "works",
    "postgres://scram@localhost:PORT/postgres?passfile=pgpass": "works",
    "postgres://scram:${SECRET}@/postgres?host=FOLDER&port=PORT": "works",
    "host=FOLDER/none,localhost port=PORT user=scram password=${SECRET} dbname = postgres": "works",
    f"postgres://scram:{BY_ADDRESS}?sslmode=verify-full&sslrootcert=root.crt": "not valid for name",
    f"postgres://scram:{AT}?sslmode=verify-ca&sslrootcert=stranger.crt": "UnknownIssuer",
    f"postgres://scram:{AT}?sslmode=require&sslrootcert=stranger.crt": "UnknownIssuer",
    f"postgres://scram:{AT}?sslmode=disable": "pg_hba.conf rejects",
    f"postgres://plain:{AT}?sslmode=require": "pg_hba.conf rejects",
    f"postgres://clear:{AT}?channel_binding=require": "needs a server with TLS and SCRAM",
    f"postgres://scram:not{AT}": "password authentication failed",
    "postgres://scram@localhost:PORT/postgres": "wants a password",
}


def test_each_way_of_signing_in_works_or_says_why_and_shows_no_password(start, guarded):
    shop = Shop(start, guarded)
    for template, expected in SIGN_INS.items():
        url = template.replace("PORT", str(guarded.port)).replace("FOLDER", str(guarded.directory))
        status, report = shop.probe(url=url, env={"SECRET": PASSWORD})
        assert (status, expected in report, "hunter2" in report) == (expected != "works", True, False), (url, report)

    proxy = shop.follower(url=f"postgres://scram:{AT}".replace("PORT", str(guarded.port)), env={"SECRET": PASSWORD})
    assert shop("SELECT ssl FROM pg_stat_ssl JOIN pg_stat_replication USING (pid)") == "t"
    assert "hunter2" not in proxy.log + proxy.http_get("/metrics")[1] + proxy.http_get("/status.json")[1]


def test_sslmode_require_refuses_a_server_without_tls(shop):
    status, report = shop.probe(url=f"{shop.postgres.url}?sslmode=require")
    assert (status, "has no TLS" in report) == (1, True), report
