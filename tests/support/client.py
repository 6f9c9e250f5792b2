"""A raw client: it sends exactly what it is told to, and returns errors as values."""

import socket
import ssl
from pathlib import Path

from support import resp
from support.ports import HOST


class Client:
    """`address` is a loopback port, a `(host, port)` pair or a Unix socket's `Path`. `tls` is an `SSLContext`."""

    def __init__(self, address, protocol=2, tls=None, server_name="localhost", timeout=20):
        self.timeout = timeout
        if isinstance(address, Path):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.settimeout(timeout)
            self.socket.connect(str(address))
        else:
            self.socket = socket.create_connection((HOST, address) if isinstance(address, int) else address, timeout)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=server_name)
        self._buffer = bytearray()
        self._position = 0
        if protocol == 3:
            hello = self("HELLO", 3)
            assert isinstance(hello, dict), f"HELLO 3 got {hello}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.socket.close()

    def __call__(self, *command):
        self.send(*command)
        return self.read()

    def raw(self, *command):
        """The reply's exact bytes."""
        self.send(*command)
        return self.read_raw()

    def pipeline(self, *commands):
        """Sends all the commands in one write, then reads a reply for each."""
        self.send_all(*commands)
        return [self.read() for _ in commands]

    def transaction(self, *commands):
        """The reply to `EXEC`, given that every command is queued."""
        *queued, result = self.pipeline(["MULTI"], *commands, ["EXEC"])
        assert queued == ["OK"] + ["QUEUED"] * len(commands)
        return result

    def info(self, *sections):
        return resp.parse_info(self("INFO", *sections))

    def send(self, *command):
        self.send_bytes(resp.encode(*command))

    def send_all(self, *commands):
        self.send_bytes(b"".join(resp.encode(*command) for command in commands))

    def send_bytes(self, data):
        self.socket.sendall(data)

    def read(self):
        del self._buffer[: self._position]
        self._position = 0
        return resp.decode(self)

    def read_raw(self):
        self.read()
        return bytes(self._buffer[: self._position])

    def is_silent(self, seconds=0.05):
        """Whether nothing arrives for that long. A connection that closes raises `ConnectionError`."""
        if self._position < len(self._buffer):
            return False
        self.socket.settimeout(seconds)
        try:
            self._receive()
        except (TimeoutError, BlockingIOError, ssl.SSLWantReadError):
            return True
        finally:
            self.socket.settimeout(self.timeout)
        return False

    def is_closed(self):
        """Whether the next thing that the server does is to close the connection."""
        try:
            self.is_silent(self.timeout)
        except ConnectionError:
            return True
        return False

    def line(self):
        while (end := self._buffer.find(b"\r\n", self._position)) < 0:
            self._receive()
        return self.take(end + 2 - self._position)[:-2]

    def take(self, count):
        while len(self._buffer) < self._position + count:
            self._receive()
        self._position += count
        return bytes(self._buffer[self._position - count : self._position])

    def _receive(self):
        data = self.socket.recv(1 << 16)
        if not data:
            raise ConnectionError("the server closed the connection")
        self._buffer += data
