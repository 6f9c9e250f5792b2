#!/usr/bin/env python3
"""Sends 50 requests, 4 ms apart, for a Django page that is not cached yet, and prints how often it was computed.

Two Django servers each have a larder of their own, in front of one Redis. All of them run on free ports.
"""

import argparse
import http.client
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

HERE = Path(__file__).resolve().parent
REQUESTS = 50
SECONDS_APART = 0.004


def start(running: ExitStack, command: list[str], ready: str) -> re.Match[str]:
    """Runs a server until `running` closes. Returns once its output matches `ready`."""
    log = Path(running.enter_context(tempfile.TemporaryDirectory()), "log")
    with log.open("w") as output:
        server = running.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
    running.callback(server.terminate)
    while not (found := re.search(ready, log.read_text())):
        if server.poll() is not None:
            sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
        time.sleep(0.02)
    return found


def listening_port(running: ExitStack, command: list[str]) -> int:
    return int(start(running, command, r"is listening on 127\.0\.0\.1:(\d+)\s")[1])


def fetch(port: int, page: str, place: int = 0) -> bytes:
    time.sleep(place * SECONDS_APART)
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        # The host is part of Django's cache key, and is the same for all servers behind a load balancer.
        connection.request("GET", page, headers={"Host": "reports.example"})
        response = connection.getresponse()
        if response.status != 200:
            sys.exit(f"Django replied {response.status} {response.reason}")
        return response.read()


def count_computations(larder: list[str], flags: list[str]) -> int:
    with ExitStack() as running:
        folder = running.enter_context(tempfile.TemporaryDirectory())
        redis = ["redis-server", "--port", "0", "--unixsocket", f"{folder}/redis", "--save", "", "--dir", folder]
        start(running, redis, r"(?i)ready to accept connections")
        proxy = [*larder, "--listen", "127.0.0.1:0", "--backend", f"unix://{folder}/redis", *flags]
        proxies = [listening_port(running, proxy) for _ in range(2)]
        sites = [listening_port(running, [sys.executable, str(HERE / "web.py"), str(port)]) for port in proxies]
        with ThreadPoolExecutor(REQUESTS) as browsers:
            # Django imports its cache client at the first request.
            list(browsers.map(lambda site: fetch(site, f"/first-{site}"), sites))
            return len(set(browsers.map(lambda number: fetch(sites[number % 2], "/sales", number), range(REQUESTS))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--larder", metavar="PATH", help="the binary; by default cargo builds it")
    options = parser.parse_args()
    cargo = ["cargo", "run", "--manifest-path", str(HERE.parents[1] / "Cargo.toml"), "--"]
    if not options.larder:
        print("Building larder first.", file=sys.stderr)
    try:
        for label, flags in [("without a guard", []), ("with a guard", ["--config", str(HERE / "guard.toml")])]:
            count = count_computations([options.larder] if options.larder else cargo, flags)
            print(f"{label:<16} requests: {REQUESTS}   computed: {count}", flush=True)
    except FileNotFoundError as error:
        sys.exit(f"cannot find {error.filename}; this needs redis-server, and cargo or --larder")


if __name__ == "__main__":
    main()
