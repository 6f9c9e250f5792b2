"""Runs each of node_cases.mjs with both clients, and the packages as they are installed."""

import re
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest

from support.larder import ROOT, Larder
from support.redis_server import Redis

CASES = Path(__file__).with_name("node_cases.mjs")
LIBRARIES = ["ioredis", "node-redis"]


def run(*command, **options):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=110, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout.strip()


@pytest.mark.parametrize(
    ("case", "library"),
    [
        *product(re.findall(r"^  async (\w+_\w+)\(\)", CASES.read_text(), re.MULTILINE), LIBRARIES),
        ("the_clients_key_prefix_and_database_are_used", "pool"),
        ("a_frozen_proxy_costs_one_timeout_and_is_used_again_when_it_thaws", "pool"),
    ],
)
def test_case(start, case, library):
    redis = start(Redis())
    larder = start(
        Larder("--outage-after", "2s", backend=redis, config='[[keys]]\nmatch = "limited:*"\nmax-loads = 3\n')
    )
    larder.wait_for_backend()
    run("node", CASES, case, library, larder.port, larder.pid, redis.port, redis.pid)


def test_built_packages_work_outside_the_checkout_share_values_and_let_a_program_end(start, tmp_path):
    port = start(Larder()).port
    offline = "--no-deps", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path, ROOT / "clients/python")
    assert (tmp_path / "larder/py.typed").exists()
    program = f"""
import larder, redis
assert larder.__file__.startswith({str(tmp_path)!r})
print(larder.Cache(redis.Redis(port={port})).get_or_load_many(["from", "to"], lambda _: {{"from": {{"é": None}}}}))"""
    assert run(sys.executable, "-c", program, cwd=tmp_path) == "{'from': {'é': None}}"

    archive = run("npm", "pack", "--silent", "--pack-destination", tmp_path, cwd=ROOT / "clients/node")
    (tmp_path / "package.json").write_text("{}")
    run("npm", "install", "--offline", "--no-audit", tmp_path / archive, cwd=tmp_path)
    for library in LIBRARIES:
        script = f"""
import {{ Cache }} from "larder-cache";
import {{ connect }} from "{CASES.with_name("callers")}/node_clients.mjs";
const {{ client, send }} = await connect("{library}", {port});
const cache = new Cache(client);
console.log(JSON.stringify(await cache.getOrLoad("to", async () => [await cache.getOrLoad("from", () => 0)])));
await send("PING");
await client.quit();"""
        assert run("node", "--input-type=module", "-e", script, cwd=tmp_path) == '[{"é":null}]'
    assert run(sys.executable, "-c", program, cwd=tmp_path) == "{'from': {'é': None}, 'to': [{'é': None}]}"
