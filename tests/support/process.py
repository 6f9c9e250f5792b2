"""A child process with a directory and a log of its own, which is always ended by its id."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from support.client import Client
from support.waiting import wait_until


class Process:
    """Runs from `with` to the end of the block. Subclasses say in `is_ready` when start-up is over."""

    # Everything inside a `with` block now, so that a failing test can show the logs.
    active = []

    def __init__(self, name, command=(), env=None):
        self.name, self.command, self.env = name, command, env
        # Not pytest's tmp_path, which can be too long for a Unix socket's address.
        self.directory = Path(tempfile.mkdtemp(prefix="larder-test-"))
        self._log_path = self.directory / "output.log"
        self._log_path.touch()
        self._child = None

    def __enter__(self):
        Process.active.append(self)
        try:
            self.start()
        except BaseException as failure:
            failure.add_note(f"log of {self.name}:\n{self.log}")
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        Process.active.remove(self)
        try:
            self.kill()
            self.check_log()
        finally:
            shutil.rmtree(self.directory)

    @property
    def pid(self):
        return self._child.pid

    @property
    def is_running(self):
        return self._child is not None and self._child.poll() is None

    @property
    def log(self):
        """Standard output and error, across restarts."""
        return self._log_path.read_text(errors="replace")

    def is_ready(self):
        return True

    def check_log(self):
        """Fails if the log shows something that must never happen."""

    def start(self):
        assert not self.is_running, f"{self.name} is already running"
        with self._log_path.open("ab") as log:
            self._child = subprocess.Popen(
                [str(part) for part in self.command],
                cwd=self.directory,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        wait_until(lambda: self.is_ready() or not self.is_running, f"{self.name} is ready", timeout=30)
        assert self.is_running, f"{self.name} exited with {self._child.returncode}"

    def signal(self, number):
        self._child.send_signal(number)

    def wait(self, timeout=30):
        """The exit status."""
        return self._child.wait(timeout)

    def wait_for_log(self, text):
        wait_until(lambda: text in self.log, f"{self.name} logs {text!r}")

    def stop(self):
        """Asks with SIGTERM, and returns the exit status."""
        self.signal(signal.SIGTERM)
        self.resume()
        return self.wait()

    def kill(self):
        if self.is_running:
            self._child.kill()
            self.wait()

    def restart(self):
        """As after a crash: same ports, same directory."""
        self.kill()
        self.start()

    def pause(self):
        self.signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self.signal(signal.SIGCONT)


class Server(Process):
    """A process that speaks RESP on `port`. Calling it runs one command on a new connection."""

    port: int
    password = None

    def client(self, protocol=2, **options):
        """A new connection, which has not signed in."""
        return Client(self.port, protocol, **options)

    def __call__(self, *command):
        with self._signed_in() as client:
            return client(*command)

    def info(self, *sections):
        with self._signed_in() as client:
            return client.info(*sections)

    def is_ready(self):
        try:
            self.client().close()
        except ConnectionError:
            return False
        return True

    def _signed_in(self):
        client = self.client()
        if self.password:
            assert client("AUTH", self.password) == "OK"
        return client
