"""A Redis, the shop's processes, and a larder beside each of those that use it. The servers are the tests' own."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support.larder import Larder  # type: ignore[import-not-found]
from support.postgres import Postgres  # type: ignore[import-not-found]
from support.redis_server import Redis  # type: ignore[import-not-found]
from support.waiting import wait_until  # type: ignore[import-not-found]

HERE = Path(__file__).parent
PRODUCTS = 1000
MAX_LOADS = 10
# The tests' proxies are more patient than this, which is the default.
DEFAULT_OUTAGE = {"LARDER_OUTAGE_AFTER": "1s"}
GRACE_SECONDS = 10
PROTECTION = """
outage-grace = "{grace}s"

[[keys]]
match = "product:*"
max-loads = {max_loads}

[[follow]]
url = "{url}"

[follow.tables]
products = {{ invalidate = ["product:{{id}}"] }}
catalog = {{ outdate = ["catalog"] }}
"""


@dataclass(frozen=True)
class Setup:
    title: str
    language: str
    library: str
    """Its name, and then each feature after a plus."""


def start_database(started: ExitStack) -> Any:
    database = started.enter_context(Postgres("max_connections = 200"))
    rows = f"INSERT INTO products SELECT id, 0, repeat(md5(id::text), 8) FROM generate_series(1, {PRODUCTS}) id"
    database((HERE / "shop.sql").read_text(), rows)
    return database


class App:
    def __init__(self, started: ExitStack, setup: Setup, port: int, database: Any) -> None:
        program = [sys.executable, HERE / "app.py"] if setup.language == "python" else ["node", HERE / "app.js"]
        command = [*map(str, program), setup.library, str(port), database.url]
        self._errors = started.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        pipe = subprocess.PIPE
        self.process = started.enter_context(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self._errors, text=True)
        )
        started.callback(self.process.kill)

    def send(self, *request: object) -> None:
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def read(self) -> Any:
        assert self.process.stdout
        if line := self.process.stdout.readline():
            return json.loads(line)
        self._errors.seek(0)
        raise RuntimeError(f"the shop ended:\n{self._errors.read()[-2000:]}")


class Fleet:
    def __init__(self, started: ExitStack, setup: Setup, database: Any, size: int) -> None:
        self.database = database
        # larder's memory takes only the keys that are read again.
        self._passes = 3 if setup.library.startswith("larder") else 2
        self.redis = started.enter_context(Redis("appendonly yes"))
        is_protected = "protected" in setup.library
        config = PROTECTION.format(grace=GRACE_SECONDS, max_loads=MAX_LOADS, url=database.url) if is_protected else ""
        caches = [self.redis] * size
        if setup.library.startswith("larder"):
            caches = [
                started.enter_context(Larder(backend=self.redis, config=config, env=DEFAULT_OUTAGE))
                for _ in range(size)
            ]
        self.apps = [App(started, setup, cache.port, database) for cache in caches]
        for app in self.apps:
            app.read()
        if is_protected:
            self._wait_until_following(caches[0])

    def warm(self, apps: list[App]) -> None:
        for app in apps:
            app.send("warm", [*range(1, PRODUCTS + 1)] * self._passes)
        for app in apps:
            app.read()

    def _wait_until_following(self, larder: Any) -> None:
        """A new slot ends every tagged entry, and an old one has earlier days' changes to deliver."""
        wait_until(lambda: self.database("SELECT 1 FROM pg_replication_slots WHERE active"), "larder has its slot")
        for _ in range(2):
            larder("MEMOSET", "canary", "*", "", "TAG", "catalog")
            self.database("SELECT change(0)")
            wait_until(lambda: larder("MTGET", "canary", 0) is None, "larder follows Postgres")
