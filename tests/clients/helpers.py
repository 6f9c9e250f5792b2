"""The packages and the helpers of examples/, each behind a program in callers/ that a test directs line by line.

A program takes `PORT PROTOCOL CALLERS KEY...` and prints `connected`. After the line `go`, each caller calls the
helper once: the batch form if there are several keys. A key is stored for $TTL seconds with the tag `tag:KEY`, and its
loader adds the tag `row`.

- A loader prints `load KEY...`, and reads `values VALUE...` or `fail MESSAGE`.
- A call ends by printing `got VALUE...`, `error MESSAGE` or `cancelled`.
- A value is `x` and its bytes in hexadecimal, or `-` for none.

In place of `go`:

- `invalidate TAG` prints `invalidated`.
- `range FROM TO` reads the series KEY by the minute, and prints `records TIME=PAYLOAD...`. Its loader prints
  `load START END`, and gives a record for every 30 seconds, backwards from END itself.
"""

import os
import select
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from support.larder import ROOT

CALLERS = Path(__file__).parent / "callers"
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
GO_CALLER = TARGET / "go/caller"


@dataclass(frozen=True)
class Helper:
    command: tuple
    protocols: tuple = (3,)
    renews: bool = True
    # Otherwise the loader reads `cancel`, and dies in the language's own way.
    is_cancelled_by_signal: bool = True
    can_be_cancelled_while_asking: bool = False


HELPERS = {
    "python": Helper((sys.executable, "-B", CALLERS / "caller.py", "threads")),
    "asyncio": Helper((sys.executable, "-B", CALLERS / "caller.py", "asyncio"), can_be_cancelled_while_asking=True),
    "ioredis": Helper(("node", CALLERS / "caller.mjs", "ioredis"), can_be_cancelled_while_asking=True),
    "node-redis": Helper(("node", CALLERS / "caller.mjs", "node-redis"), can_be_cancelled_while_asking=True),
    "php": Helper(("php", CALLERS / "caller.php"), protocols=(2,), renews=False, is_cancelled_by_signal=False),
    "ruby": Helper(("ruby", CALLERS / "caller.rb"), protocols=(2,)),
    # cargo build --examples
    "rust": Helper((TARGET / "debug/examples/rust-caller",), protocols=(2, 3), is_cancelled_by_signal=False),
    "redigo": Helper((GO_CALLER, "redigo"), protocols=(2,), can_be_cancelled_while_asking=True),
    "go-redis": Helper((GO_CALLER, "go-redis"), protocols=(2,), can_be_cancelled_while_asking=True),
}


def build_go_caller():
    """Without modules, so that the clients are Debian's."""
    settings = {"GO111MODULE": "off", "GOPATH": "/usr/share/gocode", "GOFLAGS": "", "CGO_ENABLED": "0"}
    environment = os.environ | settings | {"GOCACHE": str(TARGET / "go/cache")}
    # In turn, so that no worker overwrites the program while another runs it.
    command = ["flock", "caller.go", "go", "build", "-o", GO_CALLER, "caller.go"]
    subprocess.run(command, cwd=CALLERS, env=environment, check=True)


def _spell(value):
    return "-" if value is None else f"x{value.hex()}"


def got(*values):
    return " ".join(["got", *map(_spell, values)])


class Caller:
    """One run of a helper's program. It has connected once it is entered."""

    def __init__(self, helper, port, *keys, protocol=2, callers=1, ttl=600):
        self._helper, self._ttl = helper, ttl
        self._command = [str(word) for word in (*helper.command, port, protocol, callers, *keys)]

    def __enter__(self):
        environment = os.environ | {"TTL": str(self._ttl)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._child = subprocess.Popen(self._command, env=environment, bufsize=0, **pipes)
        try:
            assert self.hear() == "connected"
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        with self._child:
            self._child.kill()

    def hear(self):
        output = select.poll()
        output.register(self._child.stdout)
        assert output.poll(40_000), "the caller printed nothing"
        return self._child.stdout.readline().decode().strip()

    def say(self, line):
        self._child.stdin.write(f"{line}\n".encode())

    def call(self):
        self.say("go")
        return self

    def load(self, *values):
        self.say(" ".join(["values", *map(_spell, values)]))
        return self

    def fail(self, message):
        self.say(f"fail {message}")
        return self

    def cancel(self):
        if self._helper.is_cancelled_by_signal:
            self._child.send_signal(signal.SIGTERM)
        else:
            self.say("cancel")
        return self
