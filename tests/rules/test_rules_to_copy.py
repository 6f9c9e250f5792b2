"""The manual's rules, as they stand there, against real servers and stand-ins for those that Debian lacks."""

import json
import re
import subprocess
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest

from contract.steps import DAY, cached, hit
from support.http_origin import Response
from support.larder import ROOT, Larder
from support.nginx import Nginx
from support.ports import HOST, free_port
from support.process import Process
from support.resp import error
from support.waiting import wait_until

MARCH = 1_709_251_200
HOUR = 3600
RULES = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/origins.md").read_text(), re.DOTALL)


def rule_with(variable):
    [rule] = [rule for rule in RULES if variable in rule]
    return rule


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=20) as response:
        return response.read().decode()


class PrometheusWithHistory(Process):
    """Holds four hours of two instances' counters, and logs each query."""

    def __init__(self):
        address = f"{HOST}:{free_port()}"
        self.url = f"http://{address}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--storage.tsdb.retention.time=100y"]
        super().__init__("prometheus", ["prometheus", *flags, f"--web.listen-address={address}"])
        (self.directory / "prometheus.yml").write_text("global: {query_log_file: queries.log}")
        samples = [
            f'http_requests_total{{job="api",instance="{instance}"}} {instance * step * step} {MARCH + step * 30}\n'
            for instance in (1, 2)
            for step in range(480)
        ]
        (self.directory / "samples.txt").write_text("".join(samples) + "# EOF\n")
        backfill = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "samples.txt", "data"]
        subprocess.run(backfill, cwd=self.directory, check=True, capture_output=True)

    def is_ready(self):
        return "Server is ready" in self.log

    @property
    def ranges(self):
        queries = [json.loads(line)["params"] for line in (self.directory / "queries.log").read_text().splitlines()]
        return sorted(f"{query['start'][11:16]}-{query['end'][11:16]}" for query in queries)


def test_a_prometheus_range_equals_asking_directly_and_widens_by_its_new_buckets(start):
    prometheus = start(PrometheusWithHistory())
    larder = start(Larder(config=rule_with("PROMETHEUS_URL"), env={"PROMETHEUS_URL": prometheus.url}))
    assert len(larder("BUCKETGET", "rate:api", MARCH + HOUR, MARCH + 2 * HOUR, "1h")[1]) == 60
    status, records, _ = larder("BUCKETGET", "rate:api", MARCH, MARCH + 4 * HOUR, "1h")
    assert prometheus.ranges == ["00:00-01:00", "01:00-02:00", "02:00-04:00"]

    query = "sum(rate(http_requests_total%7Bjob=%22api%22%7D[5m]))"
    direct = fetch(
        f"{prometheus.url}/api/v1/query_range?query={query}&start={MARCH}&end={MARCH + 4 * HOUR - 1}&step=60"
    )
    [series] = json.loads(direct)["data"]["result"]
    assert [status, [json.loads(payload) for _, payload in records]] == ["hit", series["values"]]
    assert larder("BUCKETGET", "rate:nobody", MARCH, MARCH + 30 * DAY, "1h") == cached()
    assert larder("BUCKETGET", 'rate:api",instance="1', MARCH, MARCH + HOUR, "1h") == error("LOADFAILED", "quote")


def test_a_list_like_stripes_is_read_to_its_end(start, origin):
    charges = [{"id": f"ch_{number}", "created": MARCH + number // 3} for number in range(400)]

    def answer(request):
        query = request.query
        assert [query["customer"], request.headers["Authorization"]] == ["cus_1", "Bearer sk_test"]
        rows = [
            row for row in charges[::-1] if int(query["created[gte]"]) <= row["created"] < int(query["created[lt]"])
        ]
        if "starting_after" in query:
            rows = rows[[row["id"] for row in rows].index(query["starting_after"]) + 1 :]
        limit = int(query["limit"])
        return Response({"object": "list", "url": "/v1/charges", "has_more": len(rows) > limit, "data": rows[:limit]})

    origin.answer = answer
    larder = start(Larder(config=rule_with("STRIPE_URL"), env={"STRIPE_URL": origin.url, "STRIPE_KEY": "sk_test"}))
    records = larder("BUCKETGET", "charges:cus_1", MARCH, MARCH + DAY, "1d")[1]
    assert sorted(payload for _, payload in records) == sorted(map(json.dumps, charges))
    assert len(origin.requests) == 4


def test_a_search_like_elasticsearchs_is_split_until_each_reply_is_whole(start, origin):
    service = 'web"}}, {"\\'
    # They are all within one second, so only a range in milliseconds can part them.
    times = [number // 3 for number in range(2500)]

    def answer(request):
        search = json.loads(request.body)
        term, within = search["query"]["bool"]["filter"]
        assert [request.method, request.headers["Content-Type"]] == ["POST", "application/json"]
        assert term == {"term": {"service": service}}
        bounds = within["range"]["@timestamp"]
        hits = [
            {"_id": str(number), "_source": {"@timestamp": f"2024-03-01T00:00:00.{millis:03}Z"}}
            for number, millis in enumerate(times)
            if bounds["gte"] <= MARCH * 1000 + millis < bounds["lt"]
        ]
        found = {"total": {"value": len(hits), "relation": "eq"}, "hits": hits[::-1][: search["size"]]}
        return Response({"took": 1, "timed_out": False, "_shards": {"total": 1, "failed": 0}, "hits": found})

    origin.answer = answer
    larder = start(Larder(config=rule_with("ELASTICSEARCH_URL"), env={"ELASTICSEARCH_URL": origin.url}))
    records = larder("BUCKETGET", f"logs:{service}", MARCH, MARCH + HOUR, "1h")[1]
    assert sorted(int(json.loads(payload)["_id"]) for _, payload in records) == list(range(2500))


@pytest.fixture
def nginx(start):
    return start(Nginx())


@pytest.fixture
def files(start, nginx):
    """Starts a proxy with the manual's rule, in which a file is fresh only for a moment."""

    def proxy(stale='stale = "1d"'):
        rule = rule_with("FILES_URL").replace('"1m"', '"20ms"').replace('stale = "1d"', stale)
        return start(Larder(config=rule, env={"FILES_URL": nginx.url}))

    return proxy


def test_nginx_answers_a_refresh_with_304(nginx, files):
    nginx.publish("public/prices.json", "v1", MARCH)
    larder = files()
    held = larder("MTGET", "file:prices.json", 0, "WITHMTIME")[2]

    def refreshed_twice():
        assert larder("MTGET", "file:prices.json", 0, "WITHMTIME") == ["modified", "v1", held]
        return len(nginx.requests) >= 3

    wait_until(refreshed_twice, "the file has been refreshed twice")
    assert nginx.requests[:3] == [f"{status} /public/prices.json" for status in (200, 304, 304)]


@pytest.mark.parametrize("stale", ['stale = "1d"', ""], ids=["refreshed", "expired"])
def test_a_file_that_is_rolled_back_reaches_a_client_that_holds_the_newer(nginx, files, stale):
    nginx.publish("public/prices.json", "bad", MARCH + DAY)
    larder = files(stale)
    # A value that expires before its loader reads it back has no mtime.
    held = wait_until(lambda: larder("MTGET", "file:prices.json", 0, "WITHMTIME")[2], "the file has an mtime")
    nginx.publish("public/prices.json", "good", MARCH)
    wait_until(lambda: larder("MTGET", "file:prices.json", held) == "good", "the older file is sent")


def test_no_name_reads_a_file_outside_the_rules_folder(nginx, files):
    nginx.publish("secret", "outside", MARCH)
    for name in "img/logo", "..hidden", "a b?c#d%2e":
        nginx.publish(f"public/{name}", name, MARCH)
    assert fetch(f"{nginx.url}/public/..%2Fsecret") == "outside"
    with pytest.raises(HTTPError, match="404") as missing:
        fetch(f"{nginx.url}/public/secret")
    missing.value.close()

    larder = files()
    for name in (
        "../secret",
        "img/../../secret",
        "..\\secret",
        "./../secret",
        "/../secret",
        "%2e%2e%2fsecret",
        "..;/secret",
    ):
        assert larder("MEMOGET", f"file:{name}") == error("LOADFAILED", "segment"), name
    for name in "img/logo", "..hidden", "a b?c#d%2e":
        assert larder("MEMOGET", f"file:{name}") == hit(name)
