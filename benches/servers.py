"""The processes under test, each on a free loopback port."""

import re
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from wire import HOST, Connection

LONGEST_START_SECONDS = 60


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@dataclass(frozen=True)
class Programs:
    larder: Path
    client: Path


@dataclass
class Server:
    port: int
    pid: int
    seconds_to_start: float

    def connect(self) -> Connection:
        return Connection(self.port)

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def resident_mib(self) -> float:
        return int(Path(f"/proc/{self.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


@dataclass
class CountedServer(Server):
    """One that runs under callgrind, which numbers its dumps from `dumps`.1."""

    dumps: Path
    dumped: int = 0

    def take_instructions(self) -> int:
        """Those of all its threads since the last call."""
        subprocess.run(
            ["vgdb", f"--vgdb-prefix={self.dumps}-pipe", f"--pid={self.pid}", "dump"], capture_output=True, check=True
        )
        self.dumped += 1
        [total] = re.findall(r"^totals: (\d+)", Path(f"{self.dumps}.{self.dumped}").read_text(), re.MULTILINE)
        return int(total)


class Servers(ExitStack):
    """Ends all that it started when its `with` block does."""

    def __init__(self, programs: Programs) -> None:
        super().__init__()
        self.programs = programs
        self._directory = Path(self.enter_context(tempfile.TemporaryDirectory()))

    def redis(self) -> Server:
        port = free_port()
        return self._start(port, *self._redis_command(port))

    def larder(self, redis: Server | None, *flags: str) -> Server:
        port = free_port()
        return self._start(port, *self._larder_command(port, redis), *flags)

    def counted_redis(self) -> CountedServer:
        port = free_port()
        # Redis's housekeeping follows the clock, so under callgrind it would weigh too much.
        return self._start_counted(port, *self._redis_command(port), "--hz", 1)

    def counted_larder(self, redis: Server) -> CountedServer:
        port = free_port()
        return self._start_counted(port, *self._larder_command(port, redis))

    def socket_of(self, port: int) -> Path:
        """The Unix socket of the larder that listens on this port."""
        return self._directory / f"{port}.sock"

    def twemproxy(self, redis: Server) -> Server:
        port = free_port()
        config = f"pool:\n  listen: {HOST}:{port}\n  redis: true\n  servers:\n    - {HOST}:{redis.port}:1\n"
        stats = ["--stats-addr", HOST, "--stats-port", free_port()]
        return self._start(port, "/usr/sbin/nutcracker", "--conf-file", self._file(f"{port}.yml", config), *stats)

    def delayed(self, server: Server, microseconds: int) -> Server:
        """A port at which the server is a round trip of that length away."""
        port = free_port()
        flags = ["--port", port, "--target-port", server.port, "--microseconds", microseconds]
        return self._start(port, self.programs.client, "delay", *flags)

    def _redis_command(self, port: int) -> list[object]:
        return ["redis-server", "--port", port, "--bind", HOST, "--save", ""]

    def _larder_command(self, port: int, redis: Server | None) -> list[object]:
        backend = f"redis://{HOST}:{redis.port}" if redis else "embedded"
        listen = ["--listen", f"unix://{self.socket_of(port)}", "--listen", f"{HOST}:{port}"]
        return [self.programs.larder, *listen, "--backend", backend, "--threads", 1]

    def _start_counted(self, port: int, *command: object) -> CountedServer:
        dumps = self._directory / f"{port}.callgrind"
        # A killed valgrind leaves its pipes behind, so they go in the temporary folder too.
        files = [f"--callgrind-out-file={dumps}", f"--vgdb-prefix={dumps}-pipe"]
        server = self._start(port, "valgrind", "--tool=callgrind", *files, *command)
        return CountedServer(server.port, server.pid, server.seconds_to_start, dumps)

    def _file(self, name: str, text: str) -> Path:
        path = self._directory / name
        path.write_text(text)
        return path

    def _start(self, port: int, *command: object) -> Server:
        log = self._file(f"{port}.log", "")
        began = time.perf_counter()
        with log.open("w") as output:
            words = [str(word) for word in command]
            process = subprocess.Popen(words, cwd=self._directory, stdout=output, stderr=output)
        self.callback(process.wait)
        self.callback(process.kill)
        while process.poll() is None and time.perf_counter() - began < LONGEST_START_SECONDS:
            with suppress(ConnectionError), Connection(port) as connection:
                connection("PING")
                return Server(port, process.pid, time.perf_counter() - began)
            time.sleep(0.001)
        raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
