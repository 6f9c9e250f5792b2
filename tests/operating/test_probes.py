"""`/healthz` follows the process, and `/readyz` the back end."""

import pytest

from support.cluster import Cluster
from support.larder import Larder
from support.prometheus import samples
from support.redis_server import Redis
from support.sentinel import Sentinel
from support.waiting import wait_until


def wait_for_readyz(larder, status, words="ok"):
    def answered():
        actual, body = larder.http_get("/readyz")
        return actual == status and words in body

    wait_until(answered, f"/readyz answers {status} with {words!r}")


@pytest.mark.parametrize("backend", [None, Redis, Sentinel, Cluster])
def test_larder_is_ready_before_any_client_has_come(start, backend):
    larder = start(Larder(backend=backend and start(backend()), admin=True))
    wait_for_readyz(larder, 200)
    assert samples(larder)["larder_commands_total"] == 0


def test_readiness_follows_a_back_end_that_starts_late_and_dies(start):
    redis = start(Redis())
    redis.kill()
    larder = start(Larder(backend=redis, admin=True))
    for _ in range(2):
        wait_for_readyz(larder, 503, redis.address)
        assert larder.http_get("/healthz") == (200, "ok\n")
        assert samples(larder)["larder_backend_up"] == 0
        redis.start()
        wait_for_readyz(larder, 200)
        assert samples(larder)["larder_backend_up"] == 1
        redis.kill()
    assert samples(larder)["larder_backend_errors_total"] > 0


def test_a_frozen_back_end_fails_readyz_and_nothing_else(start):
    redis = start(Redis())
    larder = start(Larder("--backend-timeout", "10m", backend=redis, admin=True))
    wait_for_readyz(larder, 200)
    redis.pause()
    assert larder.http_get("/readyz") == (503, "the back end did not answer within 2s\n")
    assert larder.http_get("/healthz")[0] == 200
    assert samples(larder)["larder_backend_up"] == 0
    assert larder.info()["backend_topology"] == "standalone"
    redis.resume()
    wait_for_readyz(larder, 200)


def test_a_wrong_password_is_not_ready_and_is_shown_nowhere(start):
    redis = start(Redis(password="right"))
    larder = start(Larder(backend=f"redis://:sesame@{redis.address}", admin=True))
    wait_for_readyz(larder, 503, "password")
    shown = [larder.http_get(path)[1] for path in ("/readyz", "/metrics", "/status.json")]
    assert "sesame" not in "".join(shown) + larder.log


def test_a_back_end_that_leaves_signing_in_to_the_clients_is_ready(start):
    wait_for_readyz(start(Larder(backend=start(Redis(password="right")), admin=True)), 200)
