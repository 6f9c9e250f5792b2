"""A job queue and Redis's own tools work through larder."""

import csv
import json
import subprocess
from pathlib import Path

import pytest

from support import resp
from support.larder import Larder
from support.redis_server import Redis

HERE = Path(__file__).parent


def run(*command, feed=b""):
    finished = subprocess.run(list(map(str, command)), input=feed, capture_output=True, timeout=100)
    assert (finished.returncode, finished.stderr) == (0, b""), finished.stdout
    return finished.stdout.decode()


@pytest.fixture
def redis(start):
    return start(Redis())


def test_bullmq_completes_its_jobs(start, redis):
    report = json.loads(run("node", HERE / "queue.mjs", start(Larder(backend=redis)).port))
    assert report == {"results": list(range(2, 202, 2)), "counts": {"completed": 100, "failed": 0}}


def test_redis_cli_pipes_scans_and_finds_big_keys(larder):
    cli = ["redis-cli", "-p", larder.port]
    commands = [["SET", f"key:{number}", "v"] for number in range(2000)] + [["MEMOSET", "big", "*", "v" * 999]]
    piped = run(*cli, "--pipe", feed=b"".join(resp.encode(*command) for command in commands))
    assert "errors: 0, replies: 2001" in piped
    assert set(run(*cli, "--scan").split()) == {command[1] for command in commands}
    assert "Biggest string found '\"big\"' has 999 bytes" in run(*cli, "--bigkeys")


def test_redis_benchmarks_default_run_does_what_it_does_on_redis(start, redis):
    def benchmark(server):
        rows = csv.reader(run("redis-benchmark", "-p", server.port, "-n", 200, "--csv").splitlines())
        return [row[0] for row in rows], sorted(server("KEYS", "*"))

    tests, keys = benchmark(start(Larder(backend=redis)))
    assert "MSET (10 keys)" in tests
    assert (tests, keys) == benchmark(start(Redis()))
