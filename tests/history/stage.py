"""Two proxies on a back end, and the faults that can be brought on them."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from history.records import Count, Fault, Harm, History, Span
from history.workload import COUNTERS, KEYS, SERIES, Loader, Reader, User
from support.larder import Larder
from support.ports import HOST
from support.redis_server import Redis
from support.relay import Relay
from support.resp import Error
from support.waiting import wait_until

USERS = 6
READS_BETWEEN_FAULTS = 100


def fault(harm):
    def mark(method):
        method.harm = harm
        return method

    return mark


class Stage:
    def __init__(self, start, backend, seed, *flags):
        self.backend, self.seed, self.history = start(backend), seed, History()
        self.chance = random.Random(seed)
        self.proxies = [start(Larder("--threads", 2, *flags, backend=backend)) for _ in range(2)]
        for proxy in self.proxies:
            proxy.wait_for_backend()

    @property
    def primaries(self):
        return [self.backend]

    def users(self):
        return [User(f"u{number}", self.proxies[number % 2], self.history, self.seed) for number in range(USERS)]

    @contextmanager
    def load(self):
        stop = threading.Event()
        users = self.users()
        with ThreadPoolExecutor(len(users)) as pool:
            runs = [pool.submit(user.run, stop) for user in users]
            try:
                self.let_clients_work()
                yield
            finally:
                stop.set()
        for run in runs:
            run.result()

    def play(self, faults, seconds):
        """Brings on each fault once, in an order that the seed decides, and again until the time is up."""
        deadline = time.monotonic() + seconds
        with self.load():
            while not self.history.faults or time.monotonic() < deadline:
                for method in self.chance.sample(faults, len(faults)):
                    began = time.monotonic()
                    method()
                    self.history.faults.append(Fault(method.__name__, Span(began, time.monotonic()), method.harm))
                    self.let_clients_work()

    def let_clients_work(self):
        enough = len(self.history.reads) + READS_BETWEEN_FAULTS
        wait_until(lambda: len(self.history.reads) >= enough, "clients are served", timeout=60)

    @fault(Harm.NONE)
    def flush_scripts(self):
        for server in self.primaries:
            assert server("SCRIPT", "FLUSH") == "OK"

    @fault(Harm.NONE)
    def evict_the_ledger(self):
        for server in self.primaries:
            server("DEL", "larder:tags")

    @fault(Harm.LOST_LEASES)
    def evict_larders_keys(self):
        for server in self.primaries:
            for key in server("KEYS", "larder:{*"):
                server("DEL", key)

    @fault(Harm.NONE)
    def stall_a_server(self):
        server = self.chance.choice(self.primaries)
        server.pause()
        time.sleep(0.25)
        server.resume()

    @fault(Harm.ERRORS)
    def freeze_until_requests_time_out(self):
        before = len(self.history.mishaps)
        self.primaries[0].pause()
        wait_until(lambda: len(self.history.mishaps) > before + USERS, "requests time out")
        self.primaries[0].resume()

    @fault(Harm.ERRORS)
    def freeze_for_an_outage(self):
        self.primaries[0].pause()
        self.let_proxies_grant_leases()
        self.primaries[0].resume()

    @fault(Harm.ERRORS | Harm.LOST_LEASES | Harm.LOST_WRITES)
    def stay_down_for_a_while(self):
        assert self.backend("SAVE") == "OK"
        self.backend.kill()
        self.let_proxies_grant_leases()
        self.backend.start()

    def let_proxies_grant_leases(self):
        def granted():
            return sum("a lease of the proxy's own" in mishap.what for mishap in self.history.mishaps)

        enough = granted() + 2 * USERS
        wait_until(lambda: granted() >= enough, "the proxies grant leases by themselves", timeout=60)

    @fault(Harm.ERRORS)
    def cut_connections(self):
        for server in self.primaries:
            for kind in ("normal", "pubsub"):
                server("CLIENT", "KILL", "TYPE", kind)

    @fault(Harm.DISCONNECTS)
    def kill_a_proxy(self):
        self.chance.choice(self.proxies).restart()

    @fault(Harm.ERRORS | Harm.LOST_LEASES | Harm.LOST_WRITES)
    def restart_from_an_older_snapshot(self):
        assert self.backend("SAVE") == "OK"
        self.let_clients_work()
        self.backend.restart()

    @fault(Harm.LOST_LEASES)
    def swap_in_another_database(self):
        """Its counters are far ahead. They are set well before the swap, so that no notice comes with that."""
        with self.backend.client() as client:
            number = int(client("GET", COUNTERS[0]) or 0) + 1_000_000
            client.pipeline(["SELECT", 1], ["FLUSHDB"], *[["SET", key, number] for key in COUNTERS])
            for _ in range(3):
                self.let_clients_work()
            began = time.monotonic()
            assert client("SWAPDB", 0, 1) == "OK"
        self.history.counts.append(Count(number, Span(began, time.monotonic())))


class ReadMostlyStage(Stage):
    """Only faults change the counters, so the near cache holds them when one comes."""

    def users(self):
        users = [(kind, proxy) for kind in (Loader, Reader) for proxy in self.proxies]
        return [kind(f"u{number}", proxy, self.history, self.seed) for number, (kind, proxy) in enumerate(users)]


class SentinelStage(Stage):
    @property
    def primaries(self):
        return [self.backend.primary]

    @fault(Harm.ERRORS | Harm.LOST_LEASES | Harm.LOST_WRITES)
    def kill_the_primary(self):
        old = self.backend.primary
        old.kill()
        new = self.backend.fail_over()
        old.start()
        self.demote(old, new)

    @fault(Harm.ERRORS | Harm.TWO_PRIMARIES)
    def promote_the_replica(self):
        old = self.backend.primary
        self.demote(old, self.backend.fail_over())

    def demote(self, old, new):
        """Sentinel would do this too, but only after several seconds."""
        for proxy in self.proxies:
            wait_until(lambda proxy=proxy: proxy("CONFIG", "GET", "port") == ["port", str(new.port)], "proxies follow")
        assert not isinstance(old("REPLICAOF", HOST, new.port), Error)
        old.wait_until_replicating()


class MovingNameStage(Stage):
    """The proxies know a primary and its replica only by a name, which a relay stands in for."""

    def __init__(self, start, seed):
        self.primary = start(Redis())
        self.replica = start(Redis(f"replicaof {HOST} {self.primary.port}"))
        self.replica.wait_until_replicating()
        super().__init__(start, Relay(self.primary.port), seed)

    @property
    def primaries(self):
        return [self.primary]

    @fault(Harm.ERRORS | Harm.TWO_PRIMARIES)
    def move_the_name_and_leave_the_old_server_writable(self):
        self.promote()
        self.move_the_name()

    @fault(Harm.ERRORS | Harm.TWO_PRIMARIES)
    def demote_the_old_server_and_move_the_name(self):
        self.promote()
        self.follow_the_primary()
        self.move_the_name()

    def promote(self):
        self.follow_the_primary()
        self.primary, self.replica = self.replica, self.primary
        assert self.primary("REPLICAOF", "NO", "ONE") == "OK"

    def follow_the_primary(self):
        assert not isinstance(self.replica("REPLICAOF", HOST, self.primary.port), Error)
        self.replica.wait_until_replicating()

    def move_the_name(self):
        self.backend.target_port = self.primary.port
        port = ["port", str(self.primary.port)]
        for proxy in self.proxies:
            wait_until(lambda proxy=proxy: proxy("CONFIG", "GET", "port") == port, "proxies follow")


class ClusterStage(Stage):
    @property
    def primaries(self):
        return self.backend.primaries

    @fault(Harm.NONE)
    def migrate_a_slot(self):
        self.migrate(self.chance.choice([*KEYS, *SERIES]))

    @fault(Harm.NONE)
    def migrate_the_ledger(self):
        self.migrate("larder:tags")

    def migrate(self, key):
        migration = self.backend.begin_migration(self.backend.slot(key))
        for name in migration.remaining_keys():
            migration.move(name)
        migration.finish()
        self.backend.wait_until_settled()

    @fault(Harm.ERRORS | Harm.LOST_LEASES | Harm.LOST_WRITES)
    def kill_the_ledgers_primary(self):
        self.replace(self.backend.owner(self.backend.slot("larder:tags")))

    @fault(Harm.ERRORS | Harm.LOST_LEASES | Harm.LOST_WRITES)
    def kill_any_primary(self):
        self.replace(self.chance.choice(self.primaries))

    def replace(self, old):
        nodes = self.backend.nodes
        replica = nodes[(nodes.index(old) + len(nodes) // 2) % len(nodes)]
        old.kill()
        assert replica("CLUSTER", "FAILOVER", "TAKEOVER") == "OK"
        self.backend.wait_until_settled()
        old.start()
        old.wait_until_replicating()
        self.backend.wait_until_settled()
