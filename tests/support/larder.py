"""The larder binary under test."""

import http.client
import os
import re
import subprocess
from contextlib import closing
from pathlib import Path

from support.ports import HOST, free_port
from support.process import Server
from support.waiting import wait_until

ROOT = Path(__file__).resolve().parents[2]
_CRASH = re.compile(r"panicked at|has overflowed its stack|memory allocation of \d+ bytes failed")


def binary():
    path = Path(os.environ.get("TEST_LARDER_BINARY", ROOT / "target/debug/larder")).resolve()
    assert path.is_file(), f"{path} does not exist: run cargo build, or set TEST_LARDER_BINARY"
    return path


def _environment(extra):
    """Nothing is inherited: `LARDER_*`, proxy and logging variables would all change what is tested."""
    return {"PATH": os.defpath, "RUST_BACKTRACE": "1", **(extra or {})}


def run_larder(*flags, env=None, cwd=None):
    """For a run that ends by itself, such as `--check`. Returns the `CompletedProcess`, with text output."""
    command = [binary(), *map(str, flags)]
    return subprocess.run(command, env=_environment(env), cwd=cwd, capture_output=True, text=True, timeout=30)


class Larder(Server):
    """A proxy that listens on `port`, and with `admin` on `admin_port`.

    `backend` is a URL or anything with a `url`. `config` is the text of a configuration file, and `files` maps the
    names of files beside it to their text. `password` is passed as `--password`, and used by `info()` and calls.
    """

    def __init__(self, *flags, backend=None, config=None, files=None, env=None, admin=False, password=None):
        self.port, self.password = free_port(), password
        self.admin_port = free_port() if admin else None
        command = [binary(), "--listen", f"{HOST}:{self.port}", *flags]
        # On a busy machine, a second's silence is no outage. The tests of outages say otherwise.
        super().__init__(f"larder on {self.port}", command, _environment({"LARDER_OUTAGE_AFTER": "15s", **(env or {})}))
        self.config_path = self.directory / "larder.toml"
        self._checked_log = 0
        for name, text in (files or {}).items():
            (self.directory / name).write_text(text)
        if config is not None:
            self.config_path.write_text(config)
            command += ["--config", self.config_path]
        if backend:
            command += ["--backend", getattr(backend, "url", backend)]
        if admin:
            command += ["--admin-listen", f"{HOST}:{self.admin_port}"]
        if password:
            command += ["--password", password]

    def info(self, section="larder"):
        return super().info(section)

    @property
    def waiters(self):
        return int(self.info()["waiters"])

    def wait_for_waiters(self, count):
        wait_until(lambda: self.waiters == count, f"{count} callers are waiting")

    def memory(self, measure="VmHWM"):
        """In bytes. By default the most that has ever been resident."""
        return 1024 * int(re.search(rf"{measure}:\s*(\d+) kB", Path(f"/proc/{self.pid}/status").read_text())[1])

    def wait_for_backend(self):
        wait_until(lambda: isinstance(self("DBSIZE"), int), f"{self.name} reaches its back end")

    def http_get(self, path):
        """The status and body of a page on the admin port."""
        with closing(http.client.HTTPConnection(HOST, self.admin_port, timeout=20)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def check_log(self):
        log = self.log
        unchecked, self._checked_log = log[self._checked_log :], len(log)
        assert not _CRASH.search(unchecked), f"{self.name} crashed:\n{unchecked[-5000:]}"
