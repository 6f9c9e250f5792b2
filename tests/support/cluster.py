"""A Redis Cluster of three primaries, and slot migrations that a test drives step by step."""

import time
from contextlib import ExitStack

from support.ports import HOST, free_port
from support.redis_server import Redis
from support.resp import error, parse_info
from support.waiting import wait_until

SLOTS = 16384
PRIMARIES = 3
# A busy Redis 7.0.15 can orphan a slot that moves more than once: https://github.com/redis/redis/pull/12564
SAFE_TO_RESHARD_REPEATEDLY = ["redis6", "valkey"]


class Cluster(ExitStack):
    """With `replicas`, `nodes[3 + n]` starts as the replica of `nodes[n]`. Calling it runs a command on its key."""

    def __init__(self, *config, replicas=False, node_timeout_ms=2000, flavour="system", password=None):
        super().__init__()
        config = ["cluster-enabled yes", f"cluster-node-timeout {node_timeout_ms}", *config]
        self.nodes = [
            Redis(*config, flavour=flavour, password=password, port=free_port(cluster_bus=True))
            for _ in range(PRIMARIES * (2 if replicas else 1))
        ]

    def __enter__(self):
        with ExitStack() as started:
            for node in self.nodes:
                started.enter_context(node)
            self._assign_slots()
            self._attach_replicas()
            self.push(started.pop_all())
        return self

    @property
    def url(self):
        return self.nodes[0].url

    @property
    def running(self):
        return [node for node in self.nodes if node.is_running]

    @property
    def primaries(self):
        return [node for node in self.running if node("ROLE")[0] == "master"]

    def __call__(self, *command):
        reply = self.running[0](*command)
        if reply == error("MOVED"):
            return self._node_on(int(reply.message.rsplit(":", 1)[1]))(*command)
        return reply

    def slot(self, key):
        return self.running[0]("CLUSTER", "KEYSLOT", key)

    def owner(self, slot):
        ranges = self.running[0]("CLUSTER", "SLOTS")
        return next(self._node_on(primary[1]) for first, last, primary, *_ in ranges if first <= slot <= last)

    def begin_migration(self, slot, target=None):
        """Marks the slot as migrating, by default to any other primary. No key has moved yet."""
        source = self.owner(slot)
        return Migration(self, slot, source, target or next(node for node in self.primaries if node is not source))

    def fail_over(self, replica):
        assert replica("CLUSTER", "FAILOVER") == "OK"
        wait_until(lambda: replica("ROLE")[0] == "master", f"{replica.name} is promoted")
        self.wait_until_settled()

    def wait_until_settled(self):
        """Until every running node serves, and they agree on who owns what."""

        def settled():
            states = {parse_info(node("CLUSTER", "INFO"))["cluster_state"] for node in self.running}
            owners = {tuple(sorted((r[0], r[1], r[2][1]) for r in node("CLUSTER", "SLOTS"))) for node in self.running}
            return states == {"ok"} and len(owners) == 1

        wait_until(settled, "the Cluster has settled", timeout=60)

    def _node_on(self, port):
        return next(node for node in self.nodes if node.port == port)

    def _assign_slots(self):
        for index, node in enumerate(self.nodes):
            assert node("CLUSTER", "SET-CONFIG-EPOCH", index + 1) == "OK"
        for index, node in enumerate(self.nodes[:PRIMARIES]):
            share = range(SLOTS * index // PRIMARIES, SLOTS * (index + 1) // PRIMARIES)
            assert node("CLUSTER", "ADDSLOTS", *share) == "OK"
        for index, node in enumerate(self.nodes):
            for other in self.nodes[:index]:
                assert node("CLUSTER", "MEET", HOST, other.port) == "OK"
        self.wait_until_settled()

    def _attach_replicas(self):
        replicas = self.nodes[PRIMARIES:]
        for primary, replica in zip(self.nodes, replicas, strict=False):
            assert replica("CLUSTER", "REPLICATE", primary("CLUSTER", "MYID")) == "OK"
        for replica in replicas:
            replica.wait_until_replicating()
        wait_until(
            lambda: all(node("CLUSTER", "NODES").count("slave") == len(replicas) for node in self.nodes),
            "every node knows the replicas",
            timeout=60,
        )


class Migration:
    """One slot on its way from `source` to `target`. It stays half done until `finish`."""

    def __init__(self, cluster, slot, source, target):
        self.cluster, self.slot, self.source, self.target = cluster, slot, source, target
        assert target("CLUSTER", "SETSLOT", slot, "IMPORTING", source("CLUSTER", "MYID")) == "OK"
        assert source("CLUSTER", "SETSLOT", slot, "MIGRATING", target("CLUSTER", "MYID")) == "OK"

    def remaining_keys(self):
        return self.source("CLUSTER", "GETKEYSINSLOT", self.slot, 1_000_000)

    def move(self, *keys):
        auth = ["AUTH", self.target.password] if self.target.password else []
        # A promoted replica keeps the keys of a slot that had just moved away, if it missed their removal.
        options = ["REPLACE", *auth, "KEYS", *keys]
        assert self.source("MIGRATE", HOST, self.target.port, "", 0, 10_000, *options) in ("OK", "NOKEY")

    def finish(self):
        while keys := self.remaining_keys():
            self.move(*keys)
        new_owner = self.target("CLUSTER", "MYID")
        others = [node for node in self.cluster.primaries if node not in (self.target, self.source)]
        for node in (self.target, self.source, *others):
            assert node("CLUSTER", "SETSLOT", self.slot, "NODE", new_owner) == "OK"
        # Redis can lose track of a slot that moves on before gossip has spread its owner's new epoch.
        overdue = time.monotonic() + 3

        def all_know():
            claim = _claim_of(new_owner, self.target)
            behind = [node for node in (self.source, *others) if _claim_of(new_owner, node) != claim]
            # Gossip on a stalled link resumes only after half the node timeout. A greeting takes a new link.
            if time.monotonic() > overdue:
                for node in behind:
                    self.target("CLUSTER", "MEET", HOST, node.port)
            return not behind

        wait_until(all_know, "all know the slot's new owner")


def _claim_of(owner_id, node):
    """A primary's epoch and slots, as `node` knows them."""
    fields = next(line for line in node("CLUSTER", "NODES").splitlines() if line.startswith(owner_id)).split()
    return fields[6], *(slots for slots in fields[8:] if not slots.startswith("["))
