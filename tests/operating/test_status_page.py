"""The status page, in a real browser."""

import pytest

from contract.steps import LONG, MISS, hit, take_lease
from follow.shop import Shop
from support.browser import Browser
from support.cluster import Cluster
from support.larder import Larder
from support.ports import HOST
from support.postgres import Postgres
from support.redis_server import Redis
from support.resp import error
from support.waiting import wait_until


@pytest.fixture(scope="module")
def browser():
    with Browser() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    def visit(larder):
        browser.open(f"http://{HOST}:{larder.admin_port}/")

    yield visit
    assert browser.seen("Runtime.exceptionThrown") == []
    browser.open("about:blank")


def shows(browser, selector, *words):
    """Waits until one element that matches holds all the words."""

    def found():
        return any(all(word in text for word in words) for text in browser.texts(selector))

    try:
        wait_until(found, f"{selector} shows {words}", timeout=30)
    except AssertionError as failure:
        failure.add_note(f"it shows {browser.texts(selector)}")
        raise


def test_the_page_follows_traffic_leases_and_warm_jobs_and_loads_nothing_from_elsewhere(start, browser, visit, origin):
    redis = start(Redis())
    jobs = "".join(f"[[warm]]\nkeys = ['page:{name}']\nevery = '1h'\n" for name in ("home", "500"))
    larder = start(Larder(backend=redis, config=origin.rule + jobs, admin=True))
    visit(larder)
    shows(browser, "#summary", "No commands yet")
    shows(browser, "#topology", redis.address, "standalone")
    shows(browser, "#warm-jobs tr", "page:home", "ok")
    shows(browser, "#warm-jobs tr", "page:500", "failed")

    token, waiters = take_lease(larder, "report"), [start(larder.client()) for _ in range(3)]
    for waiter in waiters:
        waiter.send("MEMOGET", "report", "WAIT", LONG)
    shows(browser, "#leases", "report", "1 load running here, 0 queued by max-loads, 3 callers waiting")
    assert larder("MEMOSET", "report", token, "v") == 1
    assert [larder("MEMOGET", "page:home") for _ in range(6)] == [hit("home")] * 6
    shows(browser, "#tile-hits", "90%", "of 10 reads")
    shows(browser, "#tile-loads", "3")
    shows(browser, "#leases", "Nothing is being loaded")
    shows(browser, "#rules tr", "page:{name}", "100%")
    shows(browser, "#hot-keys tr", "page:home")
    shows(browser, "#summary", "the cache answered")
    assert (
        browser.evaluate("[...document.querySelectorAll('.line')].filter(line => line.getAttribute('d')).length") == 5
    )

    requested = {request["request"]["url"].split("/")[2] for request in browser.seen("Network.requestWillBeSent")}
    assert requested == {f"{HOST}:{larder.admin_port}"}
    assert browser.seen("Log.entryAdded") == []


def test_the_page_shows_whether_the_near_cache_pays(start, browser, visit):
    larder = start(Larder("--near-cache", "coherent", "--cache-prefix", "k", backend=start(Redis()), admin=True))
    visit(larder)
    larder("SET", "k", "v")
    wait_until(lambda: larder("GET", "k") and larder.info("larder")["near_cache_hits"] != "0", "a read is a hit")
    for row in ("Hits", "Keys read into it", "Replies held"):
        shows(browser, "#near-cache tr", row, "1")
    shows(browser, "#near-cache tr", "Keys turned away", "0")
    shows(browser, "#near-cache tr", "Prefixes that Redis tracks")


def test_keys_are_shown_as_text_whatever_bytes_they_hold(start, browser, visit):
    markup = "<img src=x onerror=\"document.title='broken'\"></td><script>document.title='broken'</script>&amp;"
    shown = {
        markup.encode(): markup,
        b"\x00\xff\r\n\x1b[31m": r"\x00\xff\r\n\x1b[31m",
        "東京:\u202eyek".encode(): r"東京:\xe2\x80\xaeyek",
        b"k" * 100_000: "k" * 256 + "… (100000 bytes)",
    }
    larder = start(Larder(admin=True))
    visit(larder)
    for key in shown:
        take_lease(larder, key)

    def listed(section):
        for key in shown:
            larder("MTGET", key, 0)
        return sorted(browser.texts(f"{section} code")) == sorted(shown.values())

    wait_until(lambda: listed("#leases") and listed("#hot-keys"), "both tables list the keys", timeout=30)
    assert browser.evaluate("[document.title, document.querySelectorAll('main img, main script').length]") == [
        "larder",
        0,
    ]
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_key_names_appear_after_signing_in(start, browser, visit):
    larder = start(Larder(password="sesame", admin=True))
    take_lease(larder, "session:abc")
    visit(larder)
    shows(browser, ".withheld", "Sign in")
    shows(browser, "#leases tr", "hidden")
    browser.open(f"http://anyone:sesame@{HOST}:{larder.admin_port}/sign-in")
    shows(browser, "h1", "larder")
    visit(larder)
    shows(browser, "#leases tr", "session:abc")
    assert browser.texts(".withheld") == []


def test_the_page_says_when_the_back_end_or_larder_is_gone(start, browser, visit):
    redis = start(Redis())
    larder = start(Larder(backend=redis, admin=True))
    visit(larder)
    shows(browser, "#state", "Ready")
    redis.kill()
    shows(browser, "#problem", "not ready", redis.address)
    larder.kill()
    shows(browser, "#state", "Disconnected")
    redis.start()
    larder.start()
    shows(browser, "#state", "Ready")
    assert browser.texts("#problem") == []


def test_the_page_shows_queued_loads_and_an_outage(start, browser, visit):
    redis = start(Redis())
    larder = start(Larder(backend=redis, config='[[keys]]\nmatch = "*"\nmax-loads = 1', admin=True))
    visit(larder)
    token, queued = take_lease(larder, "first"), start(larder.client())
    queued.send("MEMOGET", "second", "WAIT", LONG)
    shows(browser, "#leases", "1 load running here, 1 queued")
    assert [larder("LEASEABORT", "first", token), larder("LEASEABORT", "second", queued.read()[2])] == [1, 1]
    redis.kill()
    wait_until(lambda: larder("MEMOGET", "k", "WAIT", 0) == MISS, "larder grants a lease by itself")
    assert larder("INVALIDATE", "t") == error("ERR")
    shows(browser, "#outage", "no answer from the back end", "1 lease", "1 invalidation")
    shows(browser, "#state", "Outage")
    redis.start()
    shows(browser, "#state", "Ready")
    assert browser.texts("#outage") == []


def test_a_cluster_is_listed_with_its_slots_even_without_metrics(start, browser, visit):
    cluster = start(Cluster())
    visit(start(Larder("--metrics", "no", backend=cluster, admin=True)))
    for node in cluster.primaries:
        shows(browser, "#topology tr", node.address)
    assert sum(map(int, browser.texts("#topology td:last-child"))) == 16384
    shows(browser, "#summary", "Metrics are turned off")


def test_the_page_shows_how_far_the_cache_is_behind_postgres(start, browser, visit):
    shop = Shop(start, start(Postgres()))
    visit(shop.follower())
    shows(browser, "#following tr", f"{HOST}:{shop.postgres.port}/postgres", "this proxy", "under 1 s")
    shop.postgres.kill()
    shows(browser, "#following tr", "cannot connect")
    wait_until(lambda: len(browser.texts("#following .bad")) == 2, "the lag shows beside its cause")
