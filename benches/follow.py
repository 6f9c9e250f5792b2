#!/usr/bin/env python3
"""Measures following Postgres, with Postgres, Redis and larder on this machine. Exits 1 if a target is missed.

A delay runs from a commit's timestamp in Postgres to its tag's stamp in Redis, so nothing polls. Postgres runs without
fsync, which keeps the disk out of the delays and lets pgbench write as fast as it can.
"""

import argparse
import os
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from servers import Programs, Server, Servers, free_port
from wire import HOST

SCHEMA = """
    CREATE TABLE events (id serial PRIMARY KEY);
    CREATE TABLE products (id int PRIMARY KEY, name text);
    CREATE PUBLICATION larder FOR TABLE events, products, pgbench_accounts, pgbench_tellers, pgbench_branches;
"""
TABLES = """
    events = { invalidate = ["event:{id}"] }
    products = { invalidate = ["product:{id}"], outdate = ["catalog"] }
    pgbench_accounts = { invalidate = ["account:{aid}"] }
    pgbench_tellers = { invalidate = ["teller:{tid}"] }
    pgbench_branches = { invalidate = ["branch:{bid}"] }
"""
TAGS_IN_A_PGBENCH_COMMIT = 3
COMMITTED_AT = "extract(epoch FROM pg_xact_commit_timestamp(xmin))"
EVENT = "INSERT INTO events DEFAULT VALUES"


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting until {what}")
        time.sleep(0.02)


class Postgres:
    def __init__(self) -> None:
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda it: float(it.parent.name))
        self.port = free_port()
        self.url = f"postgres://postgres@{HOST}:{self.port}/postgres"

    @contextmanager
    def running(self, folder: Path) -> Iterator[None]:
        # Postgres refuses to run as root.
        user = "postgres" if os.geteuid() == 0 else None
        if user:
            shutil.chown(folder, user)
        initdb = [f"{self.programs}/initdb", "--no-sync", "--auth=trust", "--username=postgres", "data"]
        subprocess.run(initdb, cwd=folder, user=user, check=True, capture_output=True)
        settings = ["--wal_level=logical", "--fsync=off", "--track_commit_timestamp=on", "--max_wal_size=4GB"]
        command = [f"{self.programs}/postgres", "-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", *settings]
        with subprocess.Popen(command, cwd=folder, user=user, stderr=subprocess.DEVNULL) as server:
            try:
                is_ready = [f"{self.programs}/pg_isready", "--quiet", "--dbname", self.url]
                wait_until(lambda: subprocess.run(is_ready, check=False).returncode == 0, "Postgres starts")
                yield
            finally:
                server.send_signal(signal.SIGQUIT)

    def run(self, program: str, *arguments: str, script: str = "") -> str:
        command = [f"{self.programs}/{program}", *arguments, self.url]
        return subprocess.run(command, input=script, capture_output=True, text=True, check=True).stdout

    def rows(self, sql: str) -> list[list[str]]:
        return [line.split("|") for line in self.run("psql", "-XAtq", "--command", sql).splitlines()]

    def pgbench(self, seconds: int, *arguments: str, script: str = "") -> int:
        """Gives the number of commits."""
        report = self.run(
            "pgbench", "--no-vacuum", "--protocol=prepared", f"--time={seconds}", *arguments, script=script
        )
        return int(re.findall(r"actually processed: (\d+)", report)[0])


class Bench:
    def __init__(self, postgres: Postgres, redis: Server, larder: Server) -> None:
        self.postgres, self.redis, self.larder = postgres, redis, larder

    def stamps(self, ids: list[str]) -> list[float]:
        with self.larder.connect() as connection:
            return [float(stamp) for stamp in connection.run_all(["TAGSTAMP", f"event:{id}"] for id in ids)]

    def catch_up(self) -> float:
        """Gives the delay of a commit made now, in milliseconds."""
        [[id]] = self.postgres.rows(f"{EVENT} RETURNING id")
        [[committed]] = self.postgres.rows(f"SELECT {COMMITTED_AT} FROM events WHERE id = {id}")
        # A tag that was never invalidated has the stamp of the last one that Redis forgot.
        wait_until(lambda: (stamps := self.stamps([id, "none"]))[0] > stamps[1], "larder catches up")
        return (self.stamps([id])[0] - float(committed)) * 1000

    def script_calls(self) -> int:
        with self.redis.connect() as connection:
            lines = [line for name, line in connection.info("commandstats").items() if "eval" in name]
        return sum(int(line.split(",")[0].removeprefix("calls=")) for line in lines)

    def latency(self, seconds: int) -> bool:
        commits = self.postgres.pgbench(seconds, "--rate=1000", "--client=4", "--file=-", script=EVENT)
        self.catch_up()
        rows = self.postgres.rows(f"SELECT id, {COMMITTED_AT} FROM events")
        stamps = self.stamps([id for id, _ in rows])
        delays = [(stamp - float(committed)) * 1000 for stamp, (_, committed) in zip(stamps, rows, strict=True)]
        median, tail = statistics.median(delays), statistics.quantiles(delays, n=100)[-1]
        print(f"From commit to invalid, at {commits / seconds:,.0f} commits a second:")
        print(f"  median {median:.1f} ms, 99th percentile {tail:.1f} ms, longest {max(delays):.1f} ms")
        return 0 < median < 5 and tail < 50

    def throughput(self, seconds: int) -> bool:
        calls, cpu = self.script_calls(), self.larder.cpu_seconds()
        commits = self.postgres.pgbench(seconds, "--client=4", "--jobs=2")
        calls, cpu = self.script_calls() - calls, self.larder.cpu_seconds() - cpu
        delay = self.catch_up()
        print(f"pgbench at full speed, {commits / seconds:,.0f} commits a second:")
        print(f"  {commits * TAGS_IN_A_PGBENCH_COMMIT / calls:.1f} changed rows for each call to Redis")
        print(f"  larder used {cpu / seconds:.0%} of a core, and the next commit took {delay:.1f} ms")
        return delay < 1000

    def large_transaction(self, rows: int) -> bool:
        self.postgres.rows(f"INSERT INTO products SELECT n, repeat('x', 60) FROM generate_series(1, {rows}) n")
        delay = self.catch_up()
        peak = int(Path(f"/proc/{self.larder.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        print(f"{rows:,} rows in one transaction, each with its own tag:")
        print(f"  {peak:.0f} MiB at most in larder, and the next commit took {delay / 1000:.1f} s")
        return peak < 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("larder", type=Path, help="the binary")
    parser.add_argument("--seconds", type=int, default=20, choices=range(1, 61), metavar="N", help="of each load")
    parser.add_argument("--rows", type=int, default=1_000_000, metavar="N", help="in the large transaction")
    options = parser.parse_args()
    postgres, binary = Postgres(), options.larder.resolve()
    with tempfile.TemporaryDirectory() as folder, postgres.running(Path(folder)):
        postgres.run("pgbench", "--initialize", "--scale=4")
        postgres.rows(SCHEMA)
        config = Path(folder, "larder.toml")
        config.write_text(f'[[follow]]\nurl = "{postgres.url}"\n[follow.tables]\n{TABLES}')
        with Servers(Programs(larder=binary, client=binary)) as servers:
            redis = servers.redis()
            bench = Bench(postgres, redis, servers.larder(redis, "--config", str(config)))
            with redis.connect() as connection:
                wait_until(lambda: connection("KEYS", "larder:follow:*:checkpoint"), "larder follows")
            seconds, rows = options.seconds, options.rows
            met = [bench.latency(seconds), bench.throughput(seconds), bench.large_transaction(rows)]
    if not all(met):
        sys.exit("a target was missed: a median of 5 ms, a 99th percentile of 50 ms, a delay of 1 s, or 128 MiB")


if __name__ == "__main__":
    main()
