"""Just enough of a Redis client to set benchmarks up."""

import socket
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

HOST = "127.0.0.1"
Command = Sequence[str | bytes | int]


def encode(command: Command) -> bytes:
    words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self.socket.makefile("rb")

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()
        self.socket.close()

    def __call__(self, *command: str | bytes | int) -> Any:
        self.send(command)
        return self.read()

    def send(self, command: Command) -> None:
        self.socket.sendall(encode(command))

    def run_all(self, commands: Iterable[Command], depth: int = 100) -> list[Any]:
        remaining, replies = iter(commands), []
        while batch := list(islice(remaining, depth)):
            self.socket.sendall(b"".join(map(encode, batch)))
            replies += [self.read() for _ in batch]
        return replies

    def info(self, section: str) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self("INFO", section).decode().splitlines() if ":" in line)

    def read(self) -> Any:
        line = self._stream.readline()
        kind, rest = line[:1], line[1:-2]
        if kind in (b"$", b"*") and rest == b"-1":
            return None
        if kind == b"$":
            return self._stream.read(int(rest) + 2)[:-2]
        if kind == b"*":
            return [self.read() for _ in range(int(rest))]
        if kind in (b"+", b":"):
            return int(rest) if kind == b":" else rest
        raise ConnectionError(f"the server said {line!r}")
