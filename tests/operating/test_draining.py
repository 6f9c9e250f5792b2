"""Stopping on SIGTERM or Ctrl-C."""

import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from contract.steps import BUSY, LONG, MISS, hit, outlast, take_lease
from support.cluster import Cluster
from support.larder import Larder
from support.ports import HOST, free_port
from support.redis_server import Redis
from support.relay import Relay
from support.waiting import wait_until

# Longer than any test waits, so that an exit shows that the work was finished.
PATIENT = ("--drain-timeout", "10m", "--backend-timeout", "10m", "--threads", 2)


@pytest.fixture
def redis(start):
    return start(Redis())


@pytest.fixture
def in_flight(start, redis):
    """Starts a larder with a client whose INCR has run, and whose reply a relay holds back."""

    def begin(*flags):
        relay = start(Relay(redis.port))
        larder = start(Larder(*PATIENT, *flags, backend=relay, admin=True))
        client = start(larder.client())
        assert client("INCR", "n") == 1
        relay.hold(requests=False)
        client.send("INCR", "n")
        wait_until(lambda: redis("GET", "n") == "2", "the command has run")
        return larder, client, relay

    return begin


def begin_draining(larder, number=signal.SIGTERM):
    larder.signal(number)
    larder.wait_for_log("draining")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_larder_fails_readyz_stops_accepting_and_finishes_what_is_in_flight(in_flight, number):
    larder, client, relay = in_flight()
    begin_draining(larder, number)
    assert larder.http_get("/readyz") == (503, "larder is draining\n")
    assert larder.http_get("/healthz")[0] == 200
    with pytest.raises(ConnectionRefusedError):
        larder.client()
    relay.release()
    assert client.read() == 2
    assert client.is_closed()
    assert larder.wait() == 0
    assert "WARN" not in larder.log


def test_drain_timeout_ends_the_wait(in_flight):
    larder, client, _ = in_flight("--drain-timeout", "100ms")
    assert larder.stop() == 0
    assert "drain-timeout passed" in larder.log
    assert client.is_closed()


def test_a_second_signal_ends_the_wait(in_flight):
    larder, _, _ = in_flight()
    begin_draining(larder)
    larder.signal(signal.SIGINT)
    assert larder.wait() == 0
    assert "second signal" in larder.log


@pytest.mark.parametrize("embedded", [False, True], ids=["redis", "embedded"])
def test_waiters_get_busy(start, redis, embedded):
    larder = start(Larder(*PATIENT, backend=None if embedded else redis))
    take_lease(start(larder.client()), "k")
    assert larder("BUCKETGET", "s", 0, 10, "10s", "LEASE", LONG)[0] == "miss"
    memo, bucket = start(larder.client()), start(larder.client())
    memo.send_all(["MEMOGET", "k", "WAIT", LONG], ["ECHO", "behind"])
    bucket.send("BUCKETGET", "s", 0, 10, "10s", "WAIT", LONG)
    wait_until(lambda: larder.waiters == 2, "both wait")
    assert larder.stop() == 0
    assert [memo.read(), memo.read(), bucket.read()] == [BUSY, "behind", ["busy", [], [[0, 10, None]]]]


def test_a_token_outlives_the_proxy_that_granted_it(start, redis):
    leaving, staying = (start(Larder(*PATIENT, backend=redis)) for _ in range(2))
    token = take_lease(start(leaving.client()), "k")
    assert leaving.stop() == 0
    assert staying("MEMOSET", "k", token, "v") == 1


@pytest.mark.parametrize("backend", [Redis, Cluster])
def test_blocked_commands_end_as_on_a_timeout(start, backend):
    backend = start(backend())
    larder = start(Larder(*PATIENT, backend=backend))
    larder.wait_for_backend()

    def blocked():
        return sum(int(node.info("clients")["blocked_clients"]) for node in getattr(backend, "primaries", [backend]))

    popper, reader, waiter = (start(larder.client()) for _ in range(3))
    popper.send_all(["BLPOP", "list", 0], ["BLPOP", "list", 0], ["ECHO", "behind"])
    reader.send("XREAD", "BLOCK", 0, "STREAMS", "stream", "$")
    wait_until(lambda: blocked() == 2, "two clients block")
    waiter.send_all(["SET", "k", "v"], ["WAIT", 1, 0])
    wait_until(lambda: blocked() > 2, "the third blocks")
    assert larder.stop() == 0
    assert [popper.read() for _ in range(3)] == [None, None, "behind"]
    assert [reader.read(), waiter.read(), waiter.read()] == [None, "OK", 0]


def test_clients_with_nothing_in_flight_do_not_hold_up_the_exit(start, redis):
    larder = start(Larder(*PATIENT, backend=redis))
    clients = idle, subscriber, monitor, queuing, halfway = [start(larder.client()) for _ in range(5)]
    assert idle("PING") == halfway("PING") == "PONG"
    assert subscriber("SUBSCRIBE", "news") == ["subscribe", "news", 1]
    assert queuing.pipeline(["MULTI"], ["SET", "k", "v"]) == ["OK", "QUEUED"]
    assert monitor("MONITOR") == "OK"
    halfway.send_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100\r\nhalf")
    assert larder.stop() == 0
    assert all(client.is_closed() for client in clients if client is not monitor)
    assert redis("DBSIZE") == 0


def test_a_client_stuck_in_a_tls_handshake_does_not_hold_up_the_exit(start, certificate):
    port = free_port()
    # The handshake's own limit is longer than this.
    larder = start(Larder("--drain-timeout", "8s", "--listen", f"tls://{HOST}:{port}", "--tls-cert", certificate))
    larder.wait_for_backend()
    start(socket.create_connection((HOST, port))).sendall(b"\x16\x03\x01")
    wait_until(lambda: larder.info()["connected_clients"] == "2", "the client is accepted")
    assert larder.stop() == 0
    assert "drain-timeout" not in larder.log


@pytest.mark.parametrize("reads", [True, False], ids=["reads late", "never reads"])
def test_unread_replies_are_kept_until_drain_timeout(start, redis, reads):
    value, count = "v" * (1 << 20), 20
    redis("SET", "k", value)
    larder = start(Larder(*PATIENT, "--drain-timeout", "10m" if reads else "300ms", backend=redis))
    client = start(larder.client())
    client.send_all(*[["GET", "k"]] * count)
    wait_until(lambda: redis.command_counts().get("get") == count, "every command has run")
    begin_draining(larder)
    if reads:
        assert all(client.read() == value for _ in range(count))
    assert larder.wait() == 0
    assert ("drain-timeout passed" in larder.log) != reads


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_a_slow_reader_that_writes_again_still_gets_its_replies(start, redis, certificate, tls):
    # These fit in the sockets' buffers, so larder has written them all long before they are read.
    value, count = "v" * 50_000, 20
    redis("SET", "k", value)
    larder = start(Larder(*PATIENT, *(["--tls-cert", certificate] if tls else []), backend=redis))
    client = start(larder.client(tls=tls and ssl.create_default_context(cafile=certificate)))
    client.send_all(*[["GET", "k"]] * count)
    wait_until(lambda: redis.command_counts().get("get") == count, "every command has run")
    begin_draining(larder)
    outlast(600)
    client.send("PING")
    assert all(client.read() == value for _ in range(count))
    assert larder.wait() == 0


def test_a_load_from_an_origin_is_finished_and_stored(start, redis, origin):
    larder = start(Larder(*PATIENT, backend=redis, config=origin.rule))
    client = start(larder.client())
    client.send("MEMOGET", "page:held", "WAIT", LONG)
    wait_until(lambda: origin.asked, "the load has begun")
    begin_draining(larder)
    assert client.read() == BUSY
    origin.gate.set()
    assert larder.wait() == 0
    other = start(Larder(backend=redis))
    assert [other("MEMOGET", "page:held"), other("MEMOGET", "page:other")] == [hit("held"), MISS]


def last_count_heard(client, key, transactional, going):
    """Pipelines increments, always with more on the way, until larder hangs up."""
    increment = [["MULTI"], ["INCR", key], ["EXEC"]] if transactional else [["INCR", key], ["MTGET", "hot", 0]]
    batch, heard = increment * 10, 0
    with suppress(ConnectionError):
        client.send_all(*batch)
        for _ in range(100_000):
            with suppress(ConnectionError):
                client.send_all(*batch)
            for _ in batch:
                reply = client.read()
                if reply not in ("OK", "QUEUED", "value"):
                    assert reply == ([heard + 1] if transactional else heard + 1)
                    heard += 1
            if heard >= 50:
                going.set()
    return heard


@pytest.mark.parametrize("backend", [Redis, Cluster])
def test_under_load_no_reply_to_a_forwarded_command_is_lost(start, backend):
    backend = start(backend())
    larder = start(Larder(*PATIENT, backend=backend))
    larder.wait_for_backend()
    assert larder("MTSET", "hot", "value", 1) == "OK"
    going = {f"count:{number}": threading.Event() for number in range(12)}
    with ThreadPoolExecutor(len(going)) as pool:
        heard = {
            key: pool.submit(last_count_heard, start(larder.client()), key, number % 3 == 0, event)
            for number, (key, event) in enumerate(going.items())
        }
        all_going = all(event.wait(30) for event in going.values())
        assert larder.stop() == 0
    assert {key: count.result() for key, count in heard.items()} == {key: int(backend("GET", key)) for key in going}
    assert all_going
