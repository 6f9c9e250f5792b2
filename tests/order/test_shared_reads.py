"""A pipeline's reads of short strings share one MGET, and each still gets what it would alone."""

import random
from collections import Counter

import pytest

from order.together import arrive_together, clients_of, replies_to, run_together
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until

APP_USER = "user app on >pw ~app:* ~larder:* &* +@all"
LONG = "x" * 10_000


def reads_of(*names):
    return [["MTGET", f"app:{name}", 0] for name in names]


def readers_of(start, backend, count, *user):
    """Clients of a larder that has just found short strings, and expects more."""
    larder, clients = clients_of(start, backend, count, *user, flags=["--near-cache", "off"])
    clients[0].pipeline(*[["SET", f"app:{n}", n] for n in range(4)])
    assert clients[0].pipeline(*reads_of(0, 1, 2, 3)) == ["0", "1", "2", "3"]
    return larder, clients


def commands_run(redis, work):
    """What Redis runs meanwhile, each as its name and arguments. What a script runs begins with `lua`."""
    with redis.client() as monitor:
        assert monitor("MONITOR") == "OK"
        work()
        redis("ECHO", "the end")
        commands = []
        while "the end" not in (line := monitor.read()):
            commands.append(["lua"] * ("lua]" in line) + line.split('"')[1::2])
    return [command for command in commands if command[0].upper() not in {"INFO", "PING"}]


@pytest.mark.parametrize("protocol", [2, 3])
def test_a_batch_of_short_strings_is_read_with_one_command(start, protocol):
    redis = start(Redis())
    _, [a] = readers_of(start, redis, 1)
    a("HELLO", protocol)
    before = redis.command_counts()
    replies = a.pipeline(["MTGET", "app:0", 0], ["MEMOGET", "app:1"], ["MEMOMGET", 2, "app:2", "app:3"])
    assert replies == ["0", ["hit", "1", None], [["hit", "2", None], ["hit", "3", None]]]
    after = redis.command_counts()
    assert [after.get(name, 0) - before.get(name, 0) for name in ("mget", "get", "evalsha")] == [1, 0, 0]


@pytest.mark.parametrize(
    ("key", "reply"),
    [("app:absent", None), ("app:entry", "tagged"), ("app:list", error("WRONGTYPE")), ("other", error("NOPERM"))],
    ids=["absent", "entry", "list", "forbidden"],
)
@pytest.mark.parametrize("before", [[], [["MTSET", "app:w", "v", "*"]]], ids=["alone", "behind a write"])
def test_a_key_that_is_no_string_after_all_gets_its_own_reply(start, key, reply, before):
    larder, clients = readers_of(start, start(Redis(APP_USER)), 3, "app", "pw")
    clients[0].pipeline(["MEMOSET", "app:entry", "*", "tagged", "TAG", "t"], ["RPUSH", "app:list", 1])
    pipelines = [reads_of(0, 1), [*before, *reads_of(0), ["MTGET", key, 0], *reads_of(1)], reads_of(2, 3)]
    expected = [["0", "1"], ["OK"] * len(before) + ["0", reply, "1"], ["2", "3"]]
    assert run_together(larder, clients, pipelines) == expected


def test_reads_behind_a_write_follow_its_call_as_one_command(start):
    redis = start(Redis())
    _, [a] = readers_of(start, redis, 1)
    a("MTSET", "app:0", "old", "*")

    def write_and_read():
        assert a.pipeline(["MTSET", "app:0", "new", "*"], *reads_of(0, 1)) == ["OK", "new", "1"]

    call, *scripted, last = commands_run(redis, write_and_read)
    assert (call[0], last) == ("EVALSHA", ["MGET", "app:0", "app:1"])
    assert not any("app:1" in command for command in [call, *scripted])


def test_a_later_read_of_another_kind_does_not_pass_them(start):
    redis = start(Redis())
    larder, clients = readers_of(start, redis, 1)
    # The error ends the first batch.
    pipeline = [*reads_of(0, 1), ["MTGET"], ["MTGET", "app:2", 1]]

    def read():
        assert run_together(larder, clients, [pipeline]) == [["0", "1", error("ERR"), "2"]]

    assert [command[1] for command in commands_run(redis, read)][:2] == ["app:0", "app:2"]


def test_generated_pipelines_that_arrive_together_each_see_their_own_writes(start):
    redis = start(Redis())
    larder, clients = readers_of(start, redis, 8)
    chance = random.Random(1)
    held = {f"app:{n}:{key}": "first" for n in range(len(clients)) for key in range(3)}
    redis("MSET", *[word for pair in held.items() for word in pair])

    def step(n):
        key, value = f"app:{n}:{chance.randrange(3)}", f"v{chance.randrange(1000)}"
        kind = chance.choices(["MTGET", "GET", "MTSET", "SET"], [20, 1, 3, 1])[0]
        if kind.endswith("GET"):
            return [kind, key, *[0] * (kind == "MTGET")], held[key]
        held[key] = value
        return [kind, key, value, *["*"] * (kind == "MTSET")], "OK"

    def play():
        for turn in range(60):
            steps = [[step(n) for _ in range(chance.choice([1, 3, 12, 40]))] for n in range(len(clients))]
            if turn % 4 == 0:
                redis("SCRIPT", "FLUSH")
            replies = run_together(larder, clients, [[command for command, _ in own] for own in steps])
            assert replies == [[reply for _, reply in own] for own in steps], turn

    assert Counter(command[0] for command in commands_run(redis, play))["MGET"] > 0


def test_long_strings_are_not_gathered_into_one_reply(start):
    redis = start(Redis())
    _, [a] = readers_of(start, redis, 1)
    a("SET", "app:0", LONG)
    a.pipeline(*reads_of(0, 0, 0, 0))
    before = redis.command_counts()["mget"]
    assert a.pipeline(*reads_of(0, 0, 0, 0)) == [LONG] * 4
    assert redis.command_counts()["mget"] == before


def test_a_read_that_is_lost_with_its_connection_is_made_again(start):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    larder, clients = readers_of(start, relay, 5)
    pipelines = [reads_of(0, 1)] * 5
    before = redis.command_counts().get("mget", 0)
    relay.hold(requests=False)
    arrive_together(larder, clients, pipelines)
    wait_until(lambda: redis.command_counts().get("mget", 0) > before, "the read has run")
    relay.cut()
    relay.release()
    assert replies_to(clients, pipelines) == [["0", "1"]] * 5
