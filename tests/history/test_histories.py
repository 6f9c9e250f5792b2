"""Clients on two proxies work through faults, and the checker finds nothing wrong in what they saw.

TEST_HISTORY_SECONDS=600 TEST_HISTORY_SEED=7 tests/run -k histories    repeats the faults for longer, in another order
"""

import os

import pytest

from history.checker import overlapping_leases, violations, wrong_reads
from history.records import Harm
from history.stage import ClusterStage, MovingNameStage, ReadMostlyStage, SentinelStage, Stage
from history.workload import TAGS
from support.cluster import SAFE_TO_RESHARD_REPEATEDLY, Cluster
from support.redis_server import Redis
from support.sentinel import Sentinel
from support.waiting import wait_until

SEED = int(os.environ.get("TEST_HISTORY_SEED", 1))
SECONDS = float(os.environ.get("TEST_HISTORY_SECONDS", 0))
# The stage orders every failover itself, so that a busy machine causes none that the history lacks.
NEVER_DOWN_MS = 600_000

pytestmark = pytest.mark.timeout(SECONDS + 120)


def check(stage, *faults):
    stage.play([stage.flush_scripts, stage.evict_the_ledger, stage.stall_a_server, *faults], SECONDS)
    history = stage.history
    print({name: len(records) for name, records in vars(history).items()})
    assert history.invalidations and history.leases
    assert violations(history)[:5] == []


def test_the_guarantees_hold_on_one_server(start):
    stage = Stage(start, Redis(), SEED)
    check(stage, *[stage.evict_larders_keys, stage.cut_connections, stage.restart_from_an_older_snapshot] * 2)


def test_the_guarantees_hold_through_swapped_databases(start):
    stage = ReadMostlyStage(start, Redis(), SEED, "--cache-prefix", "k")
    check(stage, *[stage.swap_in_another_database] * 3)
    assert all(int(proxy.info()["near_cache_hits"]) > 0 for proxy in stage.proxies)


def test_the_guarantees_hold_through_timeouts_and_dying_proxies(start):
    stage = Stage(start, Redis(), SEED, "--backend-timeout", "300ms")
    stage.play([stage.freeze_until_requests_time_out, stage.kill_a_proxy] * 2, SECONDS)
    # With so short a timeout, a busy machine causes errors too.
    stage.history.mishaps = [mishap for mishap in stage.history.mishaps if mishap.harm != Harm.ERRORS]
    assert violations(stage.history)[:5] == []


def test_the_guarantees_hold_through_outages(start):
    stage = Stage(start, Redis(), SEED, "--outage-after", "300ms", "--backend-timeout", "600ms")
    stage.play([stage.freeze_for_an_outage, stage.stay_down_for_a_while] * 2, SECONDS)
    stage.history.mishaps = [mishap for mishap in stage.history.mishaps if mishap.harm != Harm.ERRORS]
    assert violations(stage.history)[:5] == []


def test_the_guarantees_hold_through_sentinel_failovers(start):
    stage = SentinelStage(start, Sentinel(watchers=1, down_after_ms=NEVER_DOWN_MS), SEED)
    check(stage, stage.kill_the_primary, stage.promote_the_replica, stage.cut_connections)


def test_the_guarantees_hold_while_a_name_moves(start):
    stage = MovingNameStage(start, SEED)
    check(
        stage,
        *[stage.move_the_name_and_leave_the_old_server_writable, stage.demote_the_old_server_and_move_the_name] * 2,
    )


@pytest.mark.parametrize("flavour", SAFE_TO_RESHARD_REPEATEDLY)
def test_the_guarantees_hold_through_resharding_without_a_single_error(start, flavour):
    stage = ClusterStage(start, Cluster(node_timeout_ms=NEVER_DOWN_MS, flavour=flavour), SEED)
    check(stage, *[stage.migrate_a_slot] * 6, *[stage.migrate_the_ledger] * 2, stage.evict_larders_keys)


def test_the_guarantees_hold_through_cluster_failovers(start):
    config = ["cluster-replica-no-failover yes", "cluster-allow-replica-migration no"]
    stage = ClusterStage(start, Cluster(*config, replicas=True, node_timeout_ms=5000), SEED)
    check(stage, stage.kill_the_ledgers_primary, stage.kill_any_primary, stage.migrate_a_slot, stage.kill_a_proxy)


@pytest.mark.parametrize(
    ("sabotage", "finder", "complaint"),
    [
        (lambda redis: redis("ZREM", "larder:tags", *[f"#{tag}" for tag in TAGS]), wrong_reads, "an invalidated value"),
        (lambda redis: redis("COPY", "k0", "k1", "REPLACE"), wrong_reads, "another request's reply"),
        (lambda redis: redis("DEL", "none", *redis("KEYS", "larder:{????}l:*")), overlapping_leases, "two live leases"),
    ],
    ids=["undone invalidations", "swapped values", "stolen leases"],
)
def test_a_back_end_that_is_tampered_with_is_found_out(start, sabotage, finder, complaint):
    stage = Stage(start, Redis(), SEED)

    def is_found_out():
        with stage.load():
            for _ in range(200):
                sabotage(stage.backend)
        return any(finding.startswith(complaint) for finding in finder(stage.history))

    wait_until(is_found_out, f"the checker finds {complaint}", timeout=90)
