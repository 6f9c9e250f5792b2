"""Prints what each command costs Redis, in microseconds, for docs/guarantees.md.

PYTHONPATH=tests target/venv/bin/python -m faults.measure_costs

`INFO commandstats` counts time by the clock on the wall, so a pause of the process inflates it. Each figure is
therefore that of the least disturbed of many batches.
"""

from contextlib import ExitStack

from faults.steps import proxy_for
from support.cluster import Cluster
from support.redis_server import Redis

BATCHES, BATCH = 100, 50
VALUE = "x" * 256


def spent(server, counted):
    stats = server.info("commandstats")
    lines = [stats.get(f"cmdstat_{name}", "calls=0,usec=0") for name in counted]
    return sum(int(line.split(",")[1].removeprefix("usec=")) for line in lines)


def measure(label, client, servers, commands, counted=("eval", "evalsha")):
    """A script's time includes that of the commands which it runs."""
    replies, samples = [], []
    for at in range(0, len(commands), BATCH):
        before = [spent(server, counted) for server in servers]
        replies += client.pipeline(*commands[at : at + BATCH])
        samples.append([(spent(server, counted) - then) / BATCH for server, then in zip(servers, before, strict=True)])
    print(f"  {label:28}", *(f"{min(column):6.1f}" for column in zip(*samples, strict=True)))
    return replies


def measure_all(client, servers):
    keys = [f"{{b}}{number}" for number in range(BATCHES * BATCH)]
    for first in range(0, 100_000, 1000):
        client("INVALIDATE", *range(first, first + 1000))
    measure("INVALIDATE, ledger full", client, servers, [["INVALIDATE", key] for key in keys])
    misses = measure("MEMOGET miss", client, servers, [["MEMOGET", key] for key in keys])
    stores = [["MEMOSET", k, miss[2], VALUE, "TAG", "all", "TAG", k] for k, miss in zip(keys, misses, strict=True)]
    measure("MEMOSET, two tags", client, servers, stores)
    measure("MTGET, two tags", client, servers, [["MTGET", key, 0] for key in keys])
    measure("MTSET, no tags", client, servers, [["MTSET", key, VALUE, "*"] for key in keys])
    measure("MTGET, no tags", client, servers, [["MTGET", key, 0] for key in keys], counted=["mget", "pttl"])
    measure("GET", client, servers, [["GET", key] for key in keys], counted=["get"])


def measure_catching_up(writer, reader, server):
    reader("MEMOSET", "hot", "*", VALUE, "TAG", "hot")
    samples = []
    for number in range(BATCHES):
        writer("INVALIDATE", f"cold{number}")
        before = spent(server, ["eval", "evalsha"])
        reader("MTGET", "hot", 0)
        samples.append(spent(server, ["eval", "evalsha"]) - before)
    print(f"  {'a near cache catching up':28} {min(samples):6.1f}")


def main():
    with ExitStack() as started:
        start = started.enter_context
        redis, cluster = start(Redis()), start(Cluster(node_timeout_ms=60_000))
        print("One server")
        direct, client = start(redis.client()), start(proxy_for(start, redis, "--near-cache", "off").client())
        measure_all(client, [direct])
        measure_catching_up(client, start(proxy_for(start, redis).client()), direct)
        print("Cluster: the ledger's shard, and the key's")
        shards = [start(cluster.owner(cluster.slot(key)).client()) for key in ("larder:tags", "b")]
        measure_all(start(proxy_for(start, cluster, "--near-cache", "off").client()), shards)


if __name__ == "__main__":
    main()
