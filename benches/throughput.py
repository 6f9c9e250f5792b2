"""Runs a comparison: every route on a Redis of its own, in interleaved rounds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from comparisons import Comparison, Route, Through
from load import Load, Sample, Shape, median
from servers import Programs, Server, Servers

FIRST_WARM_UP_SECONDS = 0.7
WARM_UP_SECONDS = 0.2
RUN_SECONDS = 0.55


@dataclass
class Result:
    comparison: Comparison
    # By the name of the route. Each has a sample for every round, or a failure.
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def median(self, route: Route) -> Sample | None:
        return median(self.samples[route.name]) if route.name in self.samples else None

    def ratio(self, route: Route, figure: str) -> float | None:
        """A route's figure over the first route's."""
        ours = self.median(route)
        first = self.median(self.comparison.routes[0])
        return float(getattr(ours, figure) / getattr(first, figure)) if ours and first else None

    @contextmanager
    def noting_failure(self, route: Route) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.samples.pop(route.name, None)
            self.failures[route.name] = str(error) or type(error).__name__


def preload(server: Server, store: str, shape: Shape) -> None:
    words = store.split()
    value = "v" * shape.size
    with server.connect() as connection:
        connection.run_all(
            [word.format(key=f"{key:012}", group=f"{key % 100:012}", value=value) for word in words]
            for key in range(shape.keys if "{key}" in store else 1)
        )


def deploy(servers: Servers, comparison: Comparison, route: Route) -> Load:
    redis = servers.redis()
    if route.commands.store.startswith("SET "):
        preload(redis, route.commands.store, comparison.shape)
    else:
        with Servers(servers.programs) as briefly:
            preload(briefly.larder(redis), route.commands.store, comparison.shape)
    backend = servers.delayed(redis, comparison.delay_us) if comparison.delay_us else redis
    match route.through:
        case Through.NOTHING:
            proxy = None
        case Through.LARDER | Through.LARDERS_SOCKET:
            proxy = servers.larder(backend, *route.flags)
        case Through.TWEMPROXY:
            proxy = servers.twemproxy(backend)
    port = (proxy or backend).port
    address = servers.socket_of(port) if route.through == Through.LARDERS_SOCKET else port
    return Load(servers.programs.client, route.commands, address, redis, proxy, route.keys_per_read)


def run(programs: Programs, comparison: Comparison, rounds: int) -> Result:
    result = Result(comparison)
    routes = comparison.routes
    with Servers(programs) as servers:
        loads = {}
        for route in routes:
            with result.noting_failure(route):
                loads[route.name] = deploy(servers, comparison, route)
        for number in range(rounds):
            # No route always runs first.
            for route in routes if number % 2 else reversed(routes):
                if route.name not in result.failures:
                    with result.noting_failure(route):
                        sample = _warm_up_and_run(loads[route.name], comparison, is_first=number == 0)
                        result.samples.setdefault(route.name, []).append(sample)
    return result


def _warm_up_and_run(load: Load, comparison: Comparison, *, is_first: bool) -> Sample:
    shape = comparison.shape if load.keys_per_read == 1 else replace(comparison.shape, pipeline=1)
    # A near cache takes only keys that are read again, which takes long for a few clients that do not pipeline.
    warming = replace(shape, clients=max(shape.clients, min(50, shape.keys)))
    if shape.writes == 0 and shape.keys > 1000 and load.keys_per_read == 1:
        warming = replace(warming, pipeline=max(16, shape.pipeline))
    if load.proxy or load.commands.fill:
        load.run(warming, FIRST_WARM_UP_SECONDS if is_first else WARM_UP_SECONDS)
    return load.run(shape, RUN_SECONDS)
