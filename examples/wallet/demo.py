#!/usr/bin/env python3
"""Starts the slow origin and a larder with config/wallet.toml, on free ports, and prints what each read costs."""

import argparse
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from origin import Origin

ROOT = Path(__file__).resolve().parents[2]
COLD, WARMED = "1BoatS", "1HesY"
MONTH, TWO_MONTHS = ("2024-03-01", "2024-04-01"), ("2024-03-01", "2024-05-01")


class Connection:
    """Just enough of a Redis client that the example needs nothing installed."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self.replies = self.socket.makefile("rb")

    def ask(self, command: str) -> Any:
        self.socket.sendall(f"{command}\r\n".encode())
        return self.read()

    def read(self) -> Any:
        line = self.replies.readline().decode().rstrip()
        match line[:1], line[1:]:
            case "*", count:
                return [self.read() for _ in range(int(count))]
            case "$", length:
                return None if length == "-1" else self.replies.read(int(length) + 2)[:-2].decode()
            case ":", number:
                return int(number)
        sys.exit(f"larder replied: {line[1:] or 'nothing'}")


@contextmanager
def running_larder(program: list[str], backend: str, origin: Origin) -> Iterator[Connection]:
    rules = (ROOT / "config/wallet.toml").read_text().replace("127.0.0.1:8080", f"127.0.0.1:{origin.server_port}")
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "wallet.toml")
        config.write_text(rules)
        flags = ["--config", str(config), "--listen", "127.0.0.1:0", "--admin-listen", "off", "--backend", backend]
        with subprocess.Popen([*program, *flags], stderr=subprocess.PIPE, text=True) as larder:
            try:
                for line in larder.stderr or []:
                    if address := re.search(r"is listening on 127\.0\.0\.1:(\d+)", line):
                        yield Connection(int(address[1]))
                        return
                    print(line, end="", file=sys.stderr)
                sys.exit("larder did not start")
            finally:
                larder.terminate()


def wait_for_warm_job(larder: Connection) -> None:
    while True:
        if job := re.search(r"last_run=(\d+).*,error=([^\r]*)", larder.ask("INFO larder")):
            if job[2]:
                sys.exit(f"the warm job failed: {job[2]}")
            if job[1] != "0":
                return
        time.sleep(0.05)


def report(larder: Connection, origin: Origin, what: str, wallet: str, start: str, end: str) -> None:
    command = f"BUCKETGET tx:{wallet} {start} {end} 1w"
    before, began = origin.wallets_asked_for.count(wallet), time.monotonic()
    _, records, _ = larder.ask(command)
    requests, took = origin.wallets_asked_for.count(wallet) - before, time.monotonic() - began
    print(f"{what:<22}{command:<46}{len(records):>8}{requests:>17}{took * 1000:>7.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--larder", metavar="PATH", help="the binary; by default cargo builds it")
    parser.add_argument("--backend", default="embedded", metavar="URL")
    options = parser.parse_args()
    cargo = ["cargo", "run", "--manifest-path", str(ROOT / "Cargo.toml"), "--"]

    origin = Origin("127.0.0.1", 0, delay=0.5, quiet=True)
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    try:
        with running_larder([options.larder] if options.larder else cargo, options.backend, origin) as larder:
            wait_for_warm_job(larder)
            print(f"{'':<22}{'command':<46}{'records':>8}{'origin requests':>17}{'time':>10}")
            report(larder, origin, "a month", COLD, *MONTH)
            report(larder, origin, "two months", COLD, *TWO_MONTHS)
            report(larder, origin, "the same month again", COLD, *MONTH)
            report(larder, origin, "a warmed wallet", WARMED, "now-30d", "now")
    except FileNotFoundError as error:
        sys.exit(f"cannot find {error.filename}; --larder names the binary")


if __name__ == "__main__":
    main()
