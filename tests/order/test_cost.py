"""What a pipeline costs Redis, and that its commands do not wait for each other."""

import pytest

from contract.steps import MISS, hit
from support.cluster import Cluster
from support.larder import Larder
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until


def bytes_received(servers):
    return sum(int(server.info("stats")["total_net_input_bytes"]) for server in servers)


def client_for(start, backend, *flags):
    larder = start(Larder("--threads", 1, *flags, backend=backend))
    larder.wait_for_backend()
    return start(larder.client())


@pytest.mark.parametrize("write", [["SET", "w", "v"], ["MTSET", "w", "v", 1]], ids=lambda write: write[0])
def test_reads_and_writes_are_all_sent_before_any_reply_comes(start, write):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    a = client_for(start, relay)
    a("MEMOSET", "k", "*", "v", "TAG", "t")
    relay.hold(requests=False)
    a.send_all(*[["MEMOGET", "k"], write, ["MTGET", "w", 0], ["INCR", "count"]] * 5)
    wait_until(lambda: redis("GET", "count") == "5", "the whole pipeline has run")
    relay.release()
    assert [a.read() for _ in range(20)] == [reply for n in range(1, 6) for reply in (["hit", "v", None], "OK", "v", n)]


def test_a_hit_needs_no_script(start):
    redis = start(Redis())
    a = client_for(start, redis, "--near-cache", "off")
    a("MTSET", "plain", "v", 1)
    a("MTSET", "tagged", "v", 1, "TAG", "t")
    a("MEMOSET", "stale", "*", "v", "EX", 60, "STALE", "1m")
    a("BUCKETSET", "s", 0, 10, "10s", "*", "TAG", "t")
    a("INVALIDATE", "other")
    before = redis.script_calls()
    for key in ("plain", "tagged", "stale"):
        assert a.pipeline(["MTGET", key, 0], ["MEMOGET", key], ["GET", "absent"]) == ["v", ["hit", "v", None], None]
    assert a.pipeline(["MTGET", "plain", 1], ["MTGET", "tagged", 1], ["MTGET", "absent", 1]) == [None] * 3
    assert a("BUCKETGET", "s", 0, 10, "10s") == ["hit", [], []]
    assert redis.script_calls() == before


def test_reads_before_a_write_each_get_their_own_reply_from_one_call(start):
    redis = start(Redis())
    client = client_for(start, redis)
    tagged = [f"tagged:{n}" for n in range(20)]
    client.pipeline(*[["MEMOSET", key, "*", key, "TAG", key, "TAG", "all"] for key in [*tagged, "invalid"]])
    client.pipeline(["SET", "string", "s"], ["HSET", "hash", "value", "h"], ["RPUSH", "list", "l"])
    client("MEMOSET", "untagged", "*", "u", "EX", 100, "STALE", "1h")
    client("INVALIDATE", "invalid")
    redis("CONFIG", "RESETSTAT")
    keys = ["hash", "invalid", *tagged, "absent", "string", "untagged", "list"]
    *replies, _ = client.pipeline(*[["MEMOGET", key] for key in keys], ["INVALIDATE", "all"])
    wrong_type = error("WRONGTYPE")
    assert replies == [wrong_type, MISS, *map(hit, tagged), MISS, hit("s"), hit("u"), wrong_type]
    assert redis.script_calls() == 1


def test_tagged_entries_are_judged_after_more_invalidations_than_one_catch_up_reads(start):
    a = client_for(start, start(Redis()), "--near-cache", "off")
    a.pipeline(*[["MEMOSET", tag, "*", "v", "TAG", tag] for tag in ("kept", 0, 2500, 8999)])
    assert a("MTGET", "kept", 0) == "v"
    a.pipeline(["INVALIDATE", *range(5000)], *[["INVALIDATE", *range(n, n + 100)] for n in range(5000, 9000, 100)])
    for _ in range(3):
        assert a.pipeline(*[["MTGET", key, 0] for key in (8999, "kept", 0, 2500)]) == [None, "v", None, None]


@pytest.mark.parametrize(("facts", "reply"), [([], "v"), ([-1, "run"], None)], ids=["this run's", "another run's"])
def test_a_script_skips_the_ledgers_origin_only_for_the_epoch_that_was_verified(start, facts, reply):
    redis = start(Redis())
    a = client_for(start, redis, "--near-cache", "off")
    a("MEMOSET", "k", "*", "v", "TAG", "t")
    assert a("MTGET", "k", 0) == "v"
    redis("ZADD", "larder:tags", -123, "epoch", *facts)
    redis("HSET", "k", "epoch", 123)
    assert a.pipeline(["MTGET", "k", 0], ["MTSET", "w", "v", 1]) == [reply, "OK"]


def test_neighbouring_writes_share_a_call_and_fail_one_by_one(start):
    redis = start(Redis("user app on >pw ~app:* ~larder:* &* +@all"))
    a = client_for(start, redis)
    before = redis.script_calls()
    assert a.pipeline(*[["MTSET", f"app:{n}", "v", 1] for n in range(16)]) == ["OK"] * 16
    assert redis.script_calls() == before + 1
    a("AUTH", "app", "pw")
    first, refused, last = a.pipeline(*[["MTSET", key, "w", 2] for key in ("app:0", "other", "app:1")])
    assert [first, refused.message.split()[0], last] == ["OK", "NOPERM", "OK"]


def test_an_invalidation_lets_no_store_past_a_full_redis(start):
    redis = start(Redis())
    a = client_for(start, redis)
    a("MEMOSET", "k", "*", "v", "TAG", "t")
    assert redis("CONFIG", "SET", "maxmemory", 1) == "OK"
    _, store, lease, read = a.pipeline(["INVALIDATE", "t"], ["MTSET", "w", "v", 1], ["MEMOGET", "w"], ["MTGET", "k", 0])
    assert [store.message[:3], lease, read, redis("KEYS", "*w")] == ["OOM", MISS, None, []]


def test_a_read_that_renews_a_note_lets_no_store_past_a_full_redis(start):
    redis = start(Redis())
    a = client_for(start, redis)
    a("MTSET", "k", "v", 1)
    [note] = redis("KEYS", "larder:*n:k")
    redis("EXPIRE", note, 100)
    assert redis("CONFIG", "SET", "maxmemory", 1) == "OK"
    assert a.pipeline(["MTGET", "k", 1], ["MTSET", "w", "v", 1]) == [None, error("OOM")]
    assert (redis("TTL", note) > 100, redis("EXISTS", "w")) == (True, 0)


@pytest.mark.parametrize("between", [[], [["GET", "k"]], [["EXPIRE", "k", 99]]], ids=["nothing", "GET", "EXPIRE"])
@pytest.mark.parametrize("pairs", [1, 16])
def test_a_pipeline_does_not_carry_a_scripts_text_for_each_write(start, between, pairs):
    redis = start(Redis())
    a = client_for(start, redis)
    a("MTSET", "k", "v", 1)
    before = bytes_received([redis])
    for _ in range(20):
        a.pipeline(*[["MTSET", "k", "v", "*"], *between] * pairs)
    # The text of MTSET's script is several times this long.
    assert (bytes_received([redis]) - before) / (20 * pairs) < 2000


@pytest.mark.parametrize("kind", [Redis, Cluster], ids=["one server", "cluster"])
def test_what_a_transaction_sends_grows_in_line_with_its_length(start, kind):
    backend = start(kind())
    a = client_for(start, backend)
    servers = getattr(backend, "nodes", [backend])
    before = bytes_received(servers)
    assert a.transaction(*[["MTSET", "k", "v", n, "TAG", f"t{n}"] for n in range(1000)]) == ["OK"] * 1000
    assert (bytes_received(servers) - before) / 1000 < 1500


def test_what_a_pipeline_in_one_slot_sends_grows_in_line_with_its_length(start):
    cluster = start(Cluster())
    a = client_for(start, cluster)
    keys = [f"{{a}}{n}" for n in range(500)]

    def run(commands):
        before = bytes_received(cluster.nodes)
        replies = a.pipeline(*commands)
        assert (bytes_received(cluster.nodes) - before) / len(commands) < 3000
        return replies

    misses = run([["MEMOGET", key, "LEASE", "1m"] for key in keys])
    a("INVALIDATE", keys[7])
    stored = run([["MEMOSET", key, miss[2], "v", "TAG", key] for key, miss in zip(keys, misses, strict=True)])
    assert stored == [int(key != keys[7]) for key in keys]


def test_a_transaction_that_flushes_the_scripts_still_runs(start):
    a = client_for(start, start(Redis()))
    assert a.transaction(["MTSET", "k", "v", 1], ["SCRIPT", "FLUSH"], ["MTSET", "k", "w", 2]) == ["OK"] * 3


def test_a_pipeline_of_mtsets_shares_one_call(start):
    redis = start(Redis())
    a = client_for(start, redis)
    a.pipeline(*[["MTSET", n, "old", 1] for n in range(16)])
    before = redis.script_calls()
    assert a.pipeline(*[["MTSET", n, "new", 2] for n in range(16)]) == ["OK"] * 16
    assert redis.script_calls() - before == 1
    assert [a("MTGET", n, 1, "WITHMTIME") for n in range(16)] == [["modified", "new", "2"]] * 16
