"""Putting load on a server with the client in client/, and measuring what it costs."""

import json
import statistics
import subprocess
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

from servers import Server


@dataclass(frozen=True)
class Shape:
    """How an application behaves. `writes` is a percentage, and `skew` the exponent of Zipf's law."""

    clients: int = 50
    pipeline: int = 1
    writes: int = 0
    skew: float = 0
    size: int = 256
    keys: int = 10_000


@dataclass(frozen=True)
class Commands:
    """What it sends, with the blanks of client/template.rs. `store` fills the cache beforehand."""

    read: str
    store: str
    write: str | None = None
    fill: str | None = None


@dataclass(frozen=True)
class Sample:
    per_second: float
    p50_ms: float
    p99_ms: float
    miss_share: float
    redis_cpu_us: float
    proxy_cpu_us: float
    client_cpu_us: float


def median(samples: Sequence[Sample]) -> Sample:
    return Sample(*map(statistics.median, zip(*map(astuple, samples), strict=True)))


@dataclass
class Load:
    client: Path
    commands: Commands
    # A loopback port, or a Unix socket.
    address: int | Path
    redis: Server
    proxy: Server | None
    keys_per_read: int = 1

    def run(self, shape: Shape, seconds: float) -> Sample:
        """An error reply, or a server that falls silent, fails the run."""
        options = asdict(shape) | {"socket" if isinstance(self.address, Path) else "port": self.address}
        options |= {"seconds": seconds, "read": self.commands.read}
        options |= {"write": self.commands.write, "fill": self.commands.fill}
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
        before = self._cpu_seconds()
        done = subprocess.run([self.client, "load", *flags], capture_output=True, text=True, timeout=seconds + 10)
        if done.returncode:
            raise RuntimeError(done.stderr.strip())
        report = json.loads(done.stdout)
        count = report["operations"] * self.keys_per_read
        redis, proxy = ((now - then) / count * 1e6 for now, then in zip(self._cpu_seconds(), before, strict=True))
        return Sample(
            per_second=count / report["seconds"],
            p50_ms=report["p50_ms"],
            p99_ms=report["p99_ms"],
            miss_share=report["misses"] / count,
            redis_cpu_us=redis,
            proxy_cpu_us=proxy,
            client_cpu_us=report["cpu_seconds"] / count * 1e6,
        )

    def _cpu_seconds(self) -> tuple[float, float]:
        return self.redis.cpu_seconds(), self.proxy.cpu_seconds() if self.proxy else 0
