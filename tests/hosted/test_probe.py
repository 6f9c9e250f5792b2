"""`larder --probe`."""

import socket

import pytest

from hosted.services import hidden_shards, serverless
from support.habits import Hosted, Refuses
from support.larder import run_larder
from support.ports import HOST, free_port
from support.redis_server import Redis
from support.rights import DOCUMENTED


def probe(backend, *flags):
    return run_larder("--probe", "--backend", getattr(backend, "url", backend), *flags)


def lines(label, outcome):
    return [line.removeprefix(label).strip() for line in outcome.stdout.splitlines() if line.startswith(label)]


@pytest.mark.parametrize(
    ("name", "server"),
    [
        ("redis", "Redis 7."),
        ("redis6", "Redis 6.2"),
        ("valkey", "Valkey 9."),
        ("cluster", "a Cluster of 3 shards"),
        ("sentinel", "that Sentinel names"),
    ],
)
def test_a_good_back_end_is_described_and_left_as_it_was(deployments, name, server):
    deployment = deployments(name)
    deployment.reset()
    assert deployment.direct("SET", "mine", "v") == "OK"
    outcome = probe(deployment.backend)
    assert (outcome.returncode, outcome.stderr) == (0, "")
    assert server in lines("server", outcome)[0]
    assert ("the near cache" in lines("works", outcome)) == (name != "redis6") == (lines("lacks", outcome) == [])
    assert deployment.stored_keys() == ["mine"]


def test_redis_8_and_the_embedded_store_lack_nothing(start):
    for backend in (start(Redis(flavour="redis8")), "embedded"):
        outcome = probe(backend)
        assert (outcome.returncode, lines("lacks", outcome)) == (0, []), outcome


@pytest.mark.parametrize(
    ("service", "lacks"),
    [
        (hidden_shards, ["sharded"]),
        (serverless, ["tracking", "TIME", "3,999"]),
        (lambda start: start(Hosted(start(Redis()).port, Refuses("INFO"))), ["INFO"]),
        (lambda start: start(Redis("user default on nopass ~* resetchannels +@all")), ["notifications"]),
    ],
    ids=["hidden shards", "serverless", "no INFO", "no channels"],
)
def test_each_lack_has_a_line_with_its_remedy(start, service, lacks):
    outcome = probe(service(start))
    assert outcome.returncode == 0, outcome
    for word, line in zip(lacks, lines("lacks", outcome), strict=True):
        assert word in line and "Remedy: " in line


@pytest.mark.parametrize("flavour", ["system", "valkey"])
def test_a_restricted_user_is_told_only_of_what_it_lacks(start, flavour):
    redis = start(Redis(f"user app on >pw {' '.join(DOCUMENTED)}", flavour=flavour))
    url = f"redis://app:pw@{redis.address}"
    outcome = probe(url)
    assert (outcome.returncode, lines("lacks", outcome), "channels" in lines("untried", outcome)[0]) == (0, [], True)
    assert redis("ACL", "SETUSER", "app", "-publish") == "OK"
    [lack] = lines("lacks", probe(url))
    assert "notifications" in lack and "&larder:{????}?:PATTERN" in lack and "larder:*" not in lack


@pytest.mark.parametrize(
    ("config", "userinfo", "cause"),
    [
        (["requirepass right"], ":hunter2@", "WRONGPASS"),
        (["requirepass right"], "", "NOAUTH"),
        (['rename-command EVAL ""'], "", "does not run Lua scripts"),
        (['rename-command EVALSHA ""'], "", "EVALSHA"),
        (["user default on nopass ~* &* +@all -@scripting"], "", "eval"),
        (["user default on nopass ~* &* +@all -zadd"], "", "ZADD"),
        (["user default on nopass ~app:* &* +@all"], "", "NOPERM"),
    ],
)
def test_what_stops_the_patterns_is_named(start, config, userinfo, cause):
    outcome = probe(f"redis://{userinfo}{start(Redis(*config)).address}")
    assert outcome.returncode == 1
    assert cause in outcome.stderr and "Remedy: " in outcome.stderr
    assert "hunter2" not in outcome.stdout + outcome.stderr


def test_a_replica_a_missing_server_and_a_mute_one_fail(start):
    with socket.create_server((HOST, 0)) as mute:
        port = mute.getsockname()[1]
        for backend, flags, cause in [
            (start(Redis(f"replicaof {HOST} {port}")), [], "replica"),
            (f"redis://{HOST}:{free_port()}", [], "refused"),
            (f"redis://{HOST}:{port}", ["--backend-timeout", "200ms"], "backend-timeout (200ms)"),
        ]:
            outcome = probe(backend, *flags)
            assert (outcome.returncode, cause in outcome.stderr) == (1, True), outcome
