"""What a container engine would do with the Dockerfile's image, done with namespaces and a folder."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from support.larder import ROOT, binary
from support.process import Process
from support.waiting import wait_until

_GET = "import sys, urllib.request; print(urllib.request.urlopen(sys.argv[1]).read().decode(), end='')"


def dockerfile(instruction):
    """The arguments of each line with that instruction."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{instruction} (.*)", text, re.MULTILINE)


class Network(Process):
    """A network namespace, where every port is free. `OUTSIDE` is its one address that is not loopback."""

    OUTSIDE = "192.0.2.1"

    def __init__(self):
        script = f"ip link set lo up; ip address add {self.OUTSIDE} dev lo; echo up; exec sleep 300"
        super().__init__("network", ["unshare", "--map-root-user", "--net", "sh", "-ec", script])

    def is_ready(self):
        return self.log == "up\n"

    def enter(self, *command):
        return [shutil.which("nsenter"), f"--target={self.pid}", "--user", "--net", "--preserve-credentials", *command]

    def run(self, *command, env=None):
        """The command's output, or None if it fails."""
        run = subprocess.run(self.enter(*map(str, command)), env=env or {"PATH": os.defpath}, capture_output=True)
        return run.stdout.decode().strip() if run.returncode == 0 else None

    def wait_for(self, *command, env=None):
        wait_until(lambda: self.run(*command, env=env) is not None, f"{command} succeeds", timeout=30)

    def http_get(self, port, path):
        """The body of a page that answers 200 to another host."""
        return self.run(sys.executable, "-c", _GET, f"http://{self.OUTSIDE}:{port}{path}")


class Container(Process):
    """The binary under test as the image would run it: its user, variables and entry point, alone in an empty root.

    `files` maps paths inside it to their text. Every name in `hosts` leads to loopback.
    """

    def __init__(self, network, environment, arguments=(), files=None, hosts=()):
        [variables], [user], [entry_point] = (dockerfile(name) for name in ("ENV", "USER", "ENTRYPOINT"))
        super().__init__("container", env=dict(pair.split("=", 1) for pair in shlex.split(variables)) | environment)
        self.network, self._root = network, self.directory / "root"
        uid, gid = user.split(":")
        self._inside = [shutil.which("unshare"), f"--map-user={uid}", f"--map-group={gid}", f"--root={self._root}"]
        self.command = network.enter(*self._inside, *json.loads(entry_point), *arguments)
        shutil.copy(binary(), self._place("/usr/local/bin/larder"))
        for library in re.findall(r"/\S+", subprocess.check_output(["ldd", binary()], text=True)):
            shutil.copy(library, self._place(library))
        resolver = {"/etc/hosts": f"127.0.0.1 localhost {' '.join(hosts)}\n", "/etc/nsswitch.conf": "hosts: files\n"}
        for path, text in (resolver | (files or {})).items():
            self._place(path).write_text(text)

    def is_ready(self):
        """The image's own health check."""
        [check] = dockerfile("HEALTHCHECK")
        return self.network.run(*self._inside, *json.loads(check.split("CMD")[1]), env=self.env) is not None

    def _place(self, path):
        place = self._root / Path(path).relative_to("/")
        place.parent.mkdir(parents=True, exist_ok=True)
        return place
