"""One real Postgres server, Debian's unless `TEST_POSTGRES_BIN` names another's folder of programs."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

from support.ports import HOST, free_port
from support.process import Process


def program(name):
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda folder: float(folder.parent.name))
    path = Path(os.environ.get("TEST_POSTGRES_BIN") or (installed[-1] if installed else "/missing"), name)
    assert path.exists(), f"Postgres's {name} is not installed: run tests/install"
    return path


class Postgres(Process):
    """`config` is lines of postgresql.conf, and `access` lines that go first in pg_hba.conf.

    Calling it runs statements as `postgres` on one new connection, and gives the rows as psql prints them.
    """

    def __init__(self, *config, access=(), files=None):
        self.port = free_port()
        super().__init__(f"postgres on {self.port}")
        self.data = self.directory / "data"
        # Postgres refuses to run as root.
        owner = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"] if os.geteuid() == 0 else []
        if owner:
            shutil.chown(self.directory, "postgres")
        initdb = [program("initdb"), "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8"]
        subprocess.run([*owner, *initdb, "--locale=C", self.data], cwd=self.directory, check=True, capture_output=True)

        place = [f"port = {self.port}", f"listen_addresses = '{HOST}'", f"unix_socket_directories = '{self.directory}'"]
        with (self.data / "postgresql.conf").open("a") as file:
            file.write("\n".join([*place, "wal_level = logical", "fsync = off", *config, ""]))
        rules = self.data / "pg_hba.conf"
        rules.write_text("\n".join([*access, rules.read_text()]))
        for name, text in (files or {}).items():
            (self.data / name).write_text(text)
            (self.data / name).chmod(0o600)
            shutil.chown(self.data / name, self.data.owner())
        self.command = [*owner, program("postgres"), "-D", self.data]

    @property
    def url(self):
        return f"postgres://postgres@{HOST}:{self.port}/postgres"

    def session(self, *statements, **options):
        """A running psql. Without statements it reads them from its standard input."""
        command = [program("psql"), "-XAtq", "--set=ON_ERROR_STOP=1", self.url]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen([*command, *(f"--command={sql}" for sql in statements)], text=True, **pipes | options)

    def __call__(self, *statements):
        with self.session(*statements) as session:
            rows, errors = session.communicate(timeout=120)
        assert session.returncode == 0, errors
        return rows.strip()

    def is_ready(self):
        return subprocess.run([program("pg_isready"), "--quiet", "--dbname", self.url], check=False).returncode == 0

    def kill(self):
        """As in a crash, with no checkpoint. SIGKILL would leave the server's children running."""
        if self.is_running:
            self.signal(signal.SIGQUIT)
            self.resume()
            self.wait()
