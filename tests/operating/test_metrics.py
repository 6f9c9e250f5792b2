"""The counters equal what was sent, and the dashboard, the alerts and the manual agree with them."""

import json
import re
import subprocess
from collections import Counter

import pytest

from contract.steps import BUSY, LONG, hit, store_stale, take_lease
from support.deployment import PLANS, Deployment
from support.larder import ROOT, Larder
from support.ports import HOST, free_port
from support.prometheus import Prometheus, samples
from support.redis_server import Redis
from support.resp import error
from support.waiting import wait_until

ALERTS, DASHBOARD = ((ROOT / "config" / name).read_text() for name in ("alerts.yml", "grafana.json"))
MANUAL = (ROOT / "docs/monitoring.md").read_text()


def outcomes(larder, family="larder_outcomes_total"):
    """The counts that are not zero, by their labels' values."""
    counted = {series: count for series, count in samples(larder).items() if count and series.startswith(family + "{")}
    return {" ".join(re.findall(r'="(.*?)"[,}]', series)): count for series, count in counted.items()}


def exercise(client):
    """Sends every kind of command alone, in a pipeline and in a transaction. Returns their number and outcomes."""
    steps = [
        (["MTSET", "{k}", "value", 5], "mtset stored"),
        (["MTSET", "{k}", "older", 4], "mtset refused"),
        *[(["MTGET", "{k}", 0], "mtget modified")] * 3,
        *[(["MTGET", "{k}", 5], "mtget unchanged")] * 2,
        (["MTGET", "{k}absent", 0], "mtget missing"),
        (["MEMOGET", "{k}"], "memoget hit"),
        (["MEMOSET", "{k}tagged", "*", "v", "TAG", "t"], "memoset stored"),
        (["MEMOGET", "{k}tagged"], "memoget hit"),
        (["BUCKETSET", "{k}s", 0, 10, "10s", "*"], "bucketset stored"),
        (["BUCKETGET", "{k}s", 0, 10, "10s"], "bucketget hit"),
        (["STRLEN", "{k}"], None),
    ]
    commands = [command for command, _ in steps]
    for command in commands:
        client(*command)
    client.pipeline(*commands * 20)
    assert len(client.transaction(*commands)) == len(commands)
    reads = [["MTGET", "{k}", 0]] * 100
    assert client.pipeline(*reads) == client.pipeline(*reads) == ["value"] * 100
    assert client.pipeline(["MULTI"], ["MTGET", "{k}", 0], ["DISCARD"]) == ["OK", "QUEUED", "OK"]
    assert client("MTGET", "{k}", "yesterday") == error("ERR")
    expected = Counter([outcome for _, outcome in steps if outcome] * 22)
    return 22 * len(commands) + 206, expected + Counter({"mtget modified": 200, "mtget error": 1})


@pytest.mark.parametrize("plan", ["embedded", "redis", "uncached", "cluster"])
def test_the_counters_equal_the_commands_sent(start, plan):
    larder = start(Deployment(PLANS[plan], admin=True)).proxies[0]
    before = samples(larder)
    client = start(larder.client())
    sent, expected = exercise(client)
    growth = {series: value - before.get(series, 0) for series, value in samples(larder).items()}
    assert outcomes(larder) == expected
    assert growth["larder_commands_total"] == growth["larder_request_duration_seconds_count"] == sent
    assert growth["larder_saved_bytes_total"] == expected["mtget unchanged"] * len("value")
    info = larder.info()
    assert (int(info["misses"]), int(info["hits"])) == (22, 8 * 22 + 200)

    def near_hits_of_100_reads():
        before = samples(larder)["larder_near_cache_hits_total"]
        client.pipeline(*[["MTGET", "{k}", 0]] * 100)
        return samples(larder)["larder_near_cache_hits_total"] - before

    if plan in ("redis", "cluster"):
        wait_until(lambda: near_hits_of_100_reads() == 100, "the near cache answers all of them")
    else:
        assert growth["larder_near_cache_hits_total"] == near_hits_of_100_reads() == 0


def test_waiters_and_stale_readers_are_loads_avoided(start):
    larder = start(Larder(backend=start(Redis()), admin=True))
    token, waiters = take_lease(larder, "k"), [start(larder.client()) for _ in range(5)]
    for waiter in waiters:
        waiter.send("MEMOGET", "k", "WAIT", LONG)
    wait_until(lambda: samples(larder)["larder_waiters"] == 5, "all five wait")
    assert [larder("MEMOGET", "k", "WAIT", 0), larder("MEMOSET", "k", token, "v")] == [BUSY, 1]
    assert [waiter.read() for waiter in waiters] == [hit("v")] * 5
    store_stale(larder, "old", "v")
    assert [larder("MEMOGET", "old", "LEASE", LONG)[2] is None for _ in range(3)] == [False, True, True]
    now = samples(larder)
    wanted = ("loads_avoided_total", "wait_duration_seconds_count", "waiters")
    assert [now[f"larder_{name}"] for name in wanted] == [7, 5, 0]


def test_outcomes_are_counted_by_rule_and_whoever_starts_a_load_is_a_miss(start, origin):
    rules = origin.rule + '[[series]]\nmatch = "tx:{wallet}"'
    larder = start(Larder("--cache-prefix", "plain:", backend=start(Redis()), config=rules, admin=True))
    client = start(larder.client())
    for key in ["page:home"] * 4 + ["page:404", "page:500", "unruled"]:
        client("MEMOGET", key)
    client.pipeline(["BUCKETGET", "tx:1", 0, 10, "10s"], ["SET", "plain:k", "v"], ["GET", "plain:k"])
    assert outcomes(larder, "larder_rule_outcomes_total") == {
        "page:{name} memoget miss": 1,
        "page:{name} memoget hit": 3,
        "page:{name} memoget absent": 1,
        "page:{name} memoget error": 1,
        "tx:{wallet} bucketget miss": 1,
    }
    results = {f"page:{{name}} {result}": 1 for result in ("ok", "absent", "failed")}
    assert outcomes(larder, "larder_origin_requests_total") == results
    assert (outcomes(larder)["memoget miss"], outcomes(larder)["get hit"]) == (2, 1)
    assert not re.search("home|unruled|pages|plain:", larder.http_get("/metrics")[1])


def test_connections_are_counted_as_they_come_and_go(start):
    larder = start(Larder("--max-clients", 2, "--threads", 1, backend=start(Redis()), admin=True))

    def shows(**wanted):
        wait_until(lambda: all(samples(larder)[f"larder_{name}"] == wanted[name] for name in wanted), f"{wanted}")

    # The check that larder had started was a client too.
    assert larder("PING") == "PONG"
    shows(clients_accepted_total=2, connected_clients=0)
    watcher, garbler = start(larder.client()), start(larder.client())
    assert [watcher("WATCH", "k"), garbler("PING")] == ["OK", "PONG"]
    assert start(larder.client()).read() == error("ERR", "max number of clients")
    shows(connected_clients=2, pinned_clients=1, clients_accepted_total=4, clients_rejected_total=1)
    garbler.send_bytes(b"*1\r\n$x\r\n")
    watcher.close()
    shows(connected_clients=0, pinned_clients=0, protocol_errors_total=1)


def test_without_metrics_only_the_gauges_remain(start):
    larder = start(Larder("--metrics", "no", admin=True))
    assert larder("MTGET", "k", 0) is None
    assert samples(larder)["larder_backend_up"] == 1
    assert not [series for series in samples(larder) if "_total" in series]


@pytest.fixture
def busy(start, origin):
    """A larder that has every family of metrics, and a rule whose text needs escaping."""
    rules = origin.rule + "[[keys]]\nmatch = 'a\"\\{b}'\n[[warm]]\nkeys = ['page:warm']\nevery = '1h'"
    rules += f"\n[[follow]]\nurl = 'postgres://nobody@{HOST}:{free_port()}'\ntables.products.invalidate = 'products'"
    redis = start(Redis())
    larder = start(Larder(backend=redis, config=rules, admin=True))
    larder.redis = redis
    assert larder("MTGET", 'a"\\1', 0) is None
    wait_until(lambda: samples(larder).get('larder_warm_last_run_success{warm_job="1"}'), "the warm job has run")
    return larder


def test_promtool_accepts_the_metrics_the_alerts_and_the_configuration(busy):
    for arguments in (["metrics"], ["rules", "alerts.yml"], ["config", "prometheus.yml"]):
        scraped = busy.http_get("/metrics")[1].encode()
        run = subprocess.run(["promtool", "check", *arguments], input=scraped, cwd=ROOT / "config", capture_output=True)
        assert run.returncode == 0, run.stdout + run.stderr


def test_the_dashboard_the_alerts_and_the_manual_name_what_larder_reports(busy):
    exported = {series.split("{")[0] for series in samples(busy)}
    families = set(re.findall(r"^# TYPE (\S+)", busy.http_get("/metrics")[1], re.MULTILINE))
    name = re.compile(r"\b(?:larder|process)_\w+")
    for text in (DASHBOARD, ALERTS):
        assert set() < set(name.findall(text)) <= exported
    assert set() < set(name.findall(MANUAL)) <= exported | families
    # The manual leaves most metrics to their help text.
    assert set(re.findall(r"^# HELP (\S+) \S", busy.http_get("/metrics")[1], re.MULTILINE)) == families


def expressions(node):
    if isinstance(node, dict):
        yield from [node["expr"]] if "expr" in node else expressions(list(node.values()))
    elif isinstance(node, list):
        for child in node:
            yield from expressions(child)


def test_a_real_prometheus_scrapes_the_counts_fills_the_dashboard_and_raises_an_alert(start, busy):
    prometheus = start(Prometheus(busy))
    before = wait_until(lambda: prometheus.query("larder_commands_total"), "the first scrape", timeout=60)
    assert before == [1]
    sent, expected = exercise(start(busy.client()))
    assert busy("MEMOGET", "page:home") == hit("home")
    wait_until(lambda: prometheus.query("larder_outcomes_total{command='memoget',outcome='miss'}") == [1], "a scrape")
    wait_until(lambda: prometheus.query("larder_commands_total") == [sent + 2], "every command is scraped")
    for labels, count in (expected + Counter(["mtget missing"])).items():
        series = 'larder_outcomes_total{{command="{}",outcome="{}"}}'.format(*labels.split())
        assert prometheus.query(series) == [count], series
    assert prometheus.query(r'larder_rule_outcomes_total{rule="a\"\\{b}"} > 0') == [1]

    queries = re.sub(r"\$__(range|rate_interval)", "5m", DASHBOARD).replace("$instance", ".*")
    for query in expressions(json.loads(queries)):
        wait_until(lambda query=query: prometheus.query(query), f"the dashboard has data for {query}")

    busy.redis.kill()
    wait_until(lambda: prometheus.query('ALERTS{alertname="LarderBackendDown"}'), "the alert is pending")
    [group] = prometheus.api("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
