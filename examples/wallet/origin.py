#!/usr/bin/env python3
"""A deliberately slow API of made-up wallet transactions: GET /tx?wallet=NAME&from=SECONDS&to=SECONDS."""

import argparse
import json
import random
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

DAY = 86_400
LONGEST_RANGE = 3660 * DAY


def transactions(wallet: str, start: int, end: int) -> list[dict[str, int]]:
    """A few a day, the same whenever they are asked for, and none in the future."""
    end = min(end, int(time.time()))
    found = []
    for day in range(start // DAY, end // DAY + 1):
        dice = random.Random(f"{wallet} {day}")
        for second in sorted(dice.sample(range(DAY), dice.randint(1, 5))):
            found.append({"timestamp": day * DAY + second, "amount": dice.randint(-50_000, 50_000)})
    return [transaction for transaction in found if start <= transaction["timestamp"] < end]


class Origin(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, host: str, port: int, delay: float, quiet: bool = False) -> None:
        super().__init__((host, port), Handler)
        self.delay, self.quiet = delay, quiet
        self.wallets_asked_for: list[str] = []


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Origin

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path != "/tx":
            return self.reply(HTTPStatus.NOT_FOUND, {"error": "the only path is /tx"})
        query = dict(parse_qsl(url.query))
        try:
            wallet, start, end = query["wallet"], int(query["from"]), int(query["to"])
        except (KeyError, ValueError):
            return self.reply(HTTPStatus.BAD_REQUEST, {"error": "give wallet, and from and to in Unix seconds"})
        if not 0 <= end - start <= LONGEST_RANGE:
            return self.reply(HTTPStatus.BAD_REQUEST, {"error": "to must be after from, by ten years at most"})
        self.server.wallets_asked_for.append(wallet)
        time.sleep(self.server.delay)
        return self.reply(HTTPStatus.OK, {"data": transactions(wallet, start, end)})

    def reply(self, status: HTTPStatus, document: object) -> None:
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        if not self.server.quiet:
            super().log_message(format, *args)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listen", default="127.0.0.1:8080", metavar="HOST:PORT")
    parser.add_argument("--delay", type=float, default=0.5, metavar="SECONDS", help="how long each request takes")
    options = parser.parse_args()
    host, _, port = options.listen.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535:
        parser.error(f"--listen takes HOST:PORT, not {options.listen!r}")
    try:
        origin = Origin(host or "127.0.0.1", int(port), options.delay)
    except OSError as error:
        parser.exit(1, f"cannot listen on {options.listen}: {error.strerror}\n")
    print(f"listening on {host or '127.0.0.1'}:{origin.server_port}", flush=True)
    with origin, suppress(KeyboardInterrupt):
        origin.serve_forever()


if __name__ == "__main__":
    main()
