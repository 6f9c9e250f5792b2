"""A TCP relay on loopback that stands in for a network which breaks or stalls."""

import socket
import threading
from contextlib import suppress

from support.ports import HOST, free_port


class Relay:
    """Forwards connections on `port` to `target_port`, which a test may change."""

    def __init__(self, target_port):
        self.port, self.target_port = free_port(), target_port
        self._lock = threading.Lock()
        self._sockets = set()
        self._listener = None
        self._requests_flow, self._replies_flow = threading.Event(), threading.Event()
        self.release()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.release()

    @property
    def url(self):
        return f"redis://{HOST}:{self.port}"

    def start(self):
        self._listener = socket.create_server((HOST, self.port))
        self._acceptor = threading.Thread(target=self._accept, args=[self._listener], daemon=True)
        self._acceptor.start()

    def stop(self):
        """Cuts every connection and refuses new ones, until `start`."""
        if self._listener:
            _shut(self._listener)
            self._acceptor.join()
            self._listener.close()
            self._listener = None
        self.cut()

    def cut(self):
        """Closes the present connections. What was held is lost."""
        with self._lock:
            for end in self._sockets:
                _shut(end)

    def hold(self, requests=True, replies=True):
        """Keeps connections open, but delivers nothing in those directions until `release`."""
        for held, flow in ((requests, self._requests_flow), (replies, self._replies_flow)):
            if held:
                flow.clear()

    def release(self):
        self._requests_flow.set()
        self._replies_flow.set()

    def on_request(self, data):
        """Is shown the client's bytes before they are passed on."""

    def on_reply(self, data):
        """Is shown the server's bytes before they are passed on."""

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                near, _ = listener.accept()
                try:
                    far = socket.create_connection((HOST, self.target_port))
                except OSError:
                    near.close()
                    continue
                with self._lock:
                    self._sockets |= {near, far}
                threading.Thread(target=self._serve, args=[near, far], daemon=True).start()

    def _serve(self, near, far):
        replies = threading.Thread(target=_pump, args=[far, near, self._replies_flow, self.on_reply], daemon=True)
        replies.start()
        _pump(near, far, self._requests_flow, self.on_request)
        replies.join()
        with self._lock, near, far:
            self._sockets -= {near, far}


def _pump(source, sink, flow, on_data):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            on_data(data)
            flow.wait()
            sink.sendall(data)
    _shut(source)
    _shut(sink)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
