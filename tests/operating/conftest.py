"""An origin and a certificate, for the tests of running larder."""

import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from support.ports import HOST, free_port


class _Pages(BaseHTTPRequestHandler):
    """Serves a path's last segment: a status if it is a number, and otherwise the body. `held` waits for the gate."""

    def do_GET(self):
        name = self.path.rsplit("/", 1)[1]
        self.server.asked.append(name)
        if name == "held":
            self.server.gate.wait(60)
        self.send_response(int(name) if name.isdigit() else 200)
        self.send_header("Content-Length", str(len(name)))
        self.end_headers()
        self.wfile.write(name.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def origin():
    """Its `rule` loads `page:NAME` from it, and `asked` lists the names so far."""
    with ThreadingHTTPServer((HOST, free_port()), _Pages) as server:
        server.asked, server.gate = [], threading.Event()
        server.rule = f"""
            [[keys]]
            match = "page:{{name}}"
            ttl = "1h"
            tags = ["pages"]
            timeout = "1m"
            url = "http://{HOST}:{server.server_port}/{{name}}"
        """
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.gate.set()
        server.shutdown()


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """One file with a self-signed certificate for localhost, and its key."""
    path = tmp_path_factory.mktemp("tls") / "localhost.pem"
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost"
    names = ["-addext", "subjectAltName=DNS:localhost"]
    subprocess.run([*command.split(), *names, "-keyout", path, "-out", path], check=True, capture_output=True)
    return path
