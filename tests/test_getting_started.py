"""The commands of docs/getting-started.md do what the page shows, on ports of the test's own.

A `larder` command with no output is left running until the next such. `<name>` in the output stands for any text.
"""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from support.larder import ROOT, binary
from support.ports import free_port
from support.process import Server
from support.redis_server import Redis

BLOCK = re.compile(r"^```(console|toml)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def commands(block):
    """Each command, and the output that is shown for it."""
    return [step.partition("\n")[::2] for step in f"\n{block.rstrip()}".split("\n$ ")[1:]]


def run(command, folder, environment):
    # redis-cli quotes its replies only on a terminal.
    command = command.replace("redis-cli", "redis-cli --no-raw")
    done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, ""), command
    return done.stdout.strip()


def test_a_newcomer_stops_a_stampede_and_sees_the_gain(start, tmp_path):
    redis = start(Redis())
    ports = {"6379": redis.port, "6380": free_port(), "9380": free_port()}
    page = re.sub("|".join(ports), lambda port: str(ports[port[0]]), (ROOT / "docs/getting-started.md").read_text())
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "larder").symlink_to(binary())
    path = os.pathsep.join(map(str, [tmp_path, Path(sys.executable).parent, *os.get_exec_path()]))
    environment = {"PATH": path, "LARDER_LISTEN": str(ports["6380"]), "PYTHONDONTWRITEBYTECODE": "1"}
    running = start(ExitStack())
    shown = {}
    for language, block in BLOCK.findall(page):
        if language == "toml":
            (tmp_path / "larder.toml").write_text(block)
        for command, expected in commands(block):
            if not expected:
                running.close()
                words = [tmp_path / word if word.startswith("larder") else word for word in shlex.split(command)]
                larder = Server("larder", words, environment)
                larder.port = ports["6380"]
                running.enter_context(larder)
                continue
            parts = re.split(r"<([\w-]+)>", expected)
            printed = run(command, tmp_path, environment)
            match = re.fullmatch("(.+?)".join(map(re.escape, parts[::2])), printed)
            assert match, f"{command} printed {printed!r}, and the page shows {expected!r}"
            shown.update(zip(parts[1::2], match.groups(), strict=True))
    # The guard and the package each account for 49 at most.
    assert 49 < int(shown["count"]) <= 98
    assert [key for key in redis("KEYS", "*") if not key.startswith(("larder-demo:", "larder:"))] == []
