"""Each limit is a setting, and passing it gives an error that names it."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from contract.steps import LONG, tag_options, take_lease
from faults.steps import proxy_for
from support.larder import Larder
from support.ports import HOST
from support.redis_server import Redis
from support.resp import encode, error
from support.waiting import wait_until

MIB = 1 << 20


@pytest.fixture
def redis(start):
    return start(Redis())


def test_an_argument_past_the_limit_is_refused_before_it_is_sent(start, redis):
    client = start(proxy_for(start, redis, "--max-argument-size", "1mb").client())
    assert client("SET", "k", b"x" * MIB) == "OK"
    client.send_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (MIB + 1))
    assert client.read() == error("ERR", "max-argument-size")
    assert client.is_closed()


def test_memory_follows_the_bytes_received_and_not_the_length_declared(start, redis):
    proxy = proxy_for(start, redis)
    before, clients = proxy.memory("VmSize"), [start(proxy.client()) for _ in range(20)]
    for number, client in enumerate(clients):
        declaration = b"*2\r\n$4\r\nECHO\r\n$%d\r\n" % (512 * MIB) if number % 2 else b"*1000000\r\n$1\r\nx\r\n"
        client.send_bytes(encode("PING") + declaration)
        assert client.read() == "PONG"
    assert proxy.memory("VmSize") - before < 400 * MIB
    assert all(client.is_silent(0) for client in clients)
    client = start(proxy.client())
    client.send_bytes(b"*2\r\n$4\r\nECHO\r\n$%d\r\n" % (512 * MIB + 1))
    assert client.read() == error("ERR", "invalid bulk length")


@pytest.mark.parametrize("whose", ["larder", "redis"])
@pytest.mark.parametrize("command", [["DEL", *range(10)], ["ECHO", "x" * (16 * 1024 + 1)]], ids=["many", "long"])
def test_a_request_is_small_until_its_client_has_signed_in(start, whose, command):
    redis = start(Redis(password="secret" if whose == "redis" else None))
    proxy = start(Larder(backend=redis, password="secret" if whose == "larder" else None))
    assert start(proxy.client())("PING") == error("NOAUTH")
    stranger, friend = start(proxy.client()), start(proxy.client())
    assert stranger.pipeline(["DEL", *range(9)], ["ECHO", "x" * 16 * 1024]) == [error("NOAUTH")] * 2
    assert stranger(*command) == error("ERR", "unauthenticated")
    assert stranger.is_closed()
    assert friend.pipeline(["AUTH", "secret"], command) in (["OK", 0], ["OK", command[1]])


def test_requests_that_pile_up_past_the_limit_end_their_connection(start, redis):
    proxy = proxy_for(start, redis, "--max-pending-requests-size", "1mb", "--max-argument-size", "512kb")
    client = start(proxy.client())
    client.send_bytes(b"*100\r\n" + (b"$65536\r\n" + b"x" * 65536 + b"\r\n") * 20)
    assert client.read() == error("ERR", "max-pending-requests-size")
    assert client.is_closed()


def test_waiting_requests_count_towards_that_limit(start, redis):
    proxy = proxy_for(start, redis, "--max-pending-requests-size", "1mb", "--max-argument-size", "512kb")
    holder, client, key = start(proxy.client()), start(proxy.client()), "k" * 200_000
    take_lease(holder, key)
    for count in range(1, 6):
        client.send("MEMOGET", key, "WAIT", LONG)
        wait_until(lambda count=count: proxy.waiters == count, "it waits")
    client.send("MEMOGET", key, "WAIT", LONG)
    assert [client.read() for _ in range(6)][-1] == error("ERR", "max-pending-requests-size")


@pytest.mark.parametrize(("read", "count"), [(["GET", "big"], 2000), (["MTGET", "big", 0], 600)], ids=["GET", "MTGET"])
def test_a_client_that_reads_no_replies_costs_little_and_gets_them_all_later(start, redis, read, count):
    proxy = proxy_for(start, redis)
    greedy, other = start(proxy.client()), start(proxy.client())
    reply = b"$%d\r\n%s\r\n" % (MIB, b"x" * MIB)
    assert other("SET", "big", b"x" * MIB) == "OK"
    # Small replies first, so that larder has come to expect them.
    assert greedy.pipeline(*[["PING"]] * 1000) == ["PONG"] * 1000
    greedy.send_all(*[read] * count, ["SET", "done", 1])
    for number in range(1, 300):
        assert other.pipeline(["INCR", "n"], ["GET", "done"]) == [number, None]
    with greedy.socket.makefile("rb") as replies:
        assert sum(replies.read(len(reply)) == reply for _ in range(count)) == count
        assert replies.readline() == b"+OK\r\n"
    assert proxy.memory() < 512 * MIB


def test_many_readers_of_large_values_do_not_fill_the_shared_connections_buffer_in_redis(start):
    redis = start(Redis("client-output-buffer-limit normal 16mb 0 0"))
    proxy, value = proxy_for(start, redis), "x" * (MIB // 2)
    clients = [start(proxy.client()) for _ in range(100)]
    # larder sends ahead by the quickest round trip that it has seen, and by the size of recent replies.
    assert [clients[0]("PING") for _ in range(500)] == ["PONG"] * 500
    assert clients[0].pipeline(["SET", "big", value], *[["GET", "big"]] * 20) == ["OK", *[value] * 20]
    # Frozen, Redis would find every request waiting that larder had sent.
    redis.pause()
    for number, client in enumerate(clients):
        client.send_all(["GET", "big"], ["INCR", number], ["GET", "big"], ["INCR", number])
    redis.resume()
    for client in clients:
        assert [client.read() for _ in range(4)] == [value, 1, value, 2]


def test_a_client_may_write_its_whole_pipeline_before_it_reads(start, redis):
    client = start(proxy_for(start, redis, "--max-unread-replies-size", "64kb").client())
    # Far more than the sockets' buffers hold, in both directions.
    words = [f"{number:04}" * 16_000 for number in range(800)]
    assert client.pipeline(*[["ECHO", word] for word in words]) == words


def test_a_subscriber_that_falls_too_far_behind_is_disconnected(start):
    redis = start(Redis("client-output-buffer-limit pubsub 0 0 0"))
    proxy = proxy_for(start, redis, "--max-unread-messages-size", "1mb")
    deaf, attentive, publisher = (start(proxy.client()) for _ in range(3))
    assert [deaf("SUBSCRIBE", "news"), attentive("SUBSCRIBE", "news")] == [["subscribe", "news", 1]] * 2
    message = "x" * 100_000

    def only_one_hears():
        heard = publisher("PUBLISH", "news", message)
        assert attentive.read() == ["message", "news", message]
        return heard == 1

    wait_until(lambda: any(only_one_hears() for _ in range(50)), "the subscriber is dropped")
    assert "max-unread-messages-size" in proxy.log
    with pytest.raises(ConnectionError):
        while True:
            deaf.read()


def served(client):
    with suppress(ConnectionError):
        return client("PING") == "PONG"
    return False


def test_a_client_past_the_limit_is_turned_away_until_another_leaves(start):
    proxy = start(Larder("--max-clients", 3))
    clients = [
        wait_until(lambda: served(client := start(proxy.client())) and client, "there is room") for _ in range(3)
    ]
    assert start(proxy.client()).read() == error("ERR", "max number of clients reached", "max-clients")
    clients[0].close()
    wait_until(lambda: served(start(proxy.client())), "there is room again")


def test_a_low_file_limit_lowers_the_limit_on_clients(start, redis):
    proxy = Larder("--threads", 1, backend=redis)
    proxy.command[:0] = ["prlimit", "--nofile=256:256"]
    first = start(start(proxy).client())
    most = int(first.info("larder")["max_clients"])
    assert 50 < most < 256
    clients = [start(proxy.client()) for _ in range(300)]
    assert clients[-1].read() == error("ERR", "max number of clients reached", str(most))
    assert clients[0]("MTSET", "k", "v", 1) == "OK"


@pytest.mark.parametrize(("flags", "most"), [((), 1000), (("--max-tags", 3), 3)], ids=["default", "set"])
def test_an_entry_has_a_limited_number_of_tags(start, redis, flags, most):
    client = start(proxy_for(start, redis, *flags).client())
    for store in (["MTSET", "k", "v", 1], ["MEMOSET", "k", "*", "v"], ["BUCKETSET", "s", 0, 10, "10s", "*"]):
        assert client(*store, *tag_options(*range(most + 1))) == error("ERR", "max-tags")
        assert client(*store, *tag_options(*range(most))) in ("OK", 1)


class _Origin(BaseHTTPRequestHandler):
    """Sends as many bytes as the path says, without announcing them, or stalls until the caller gives up."""

    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        with suppress(ConnectionError):
            self.rfile.read(1) if self.path == "/stall" else self.wfile.write(b"x" * int(self.path[1:]))

    def log_message(self, *_):
        pass


def test_an_origins_response_is_limited_in_size_and_time(start, redis):
    origin = start(HTTPServer((HOST, 0), _Origin))
    threading.Thread(target=origin.serve_forever, args=[0.01], daemon=True).start()
    url = f"http://{HOST}:{origin.server_port}"
    config = f'[[keys]]\nmatch = "stall"\nurl = "{url}/stall"\ntimeout = "100ms"\n'
    config += f'[[keys]]\nmatch = "{{size}}"\nurl = "{url}/{{size}}"\n'
    client = start(proxy_for(start, redis, "--max-origin-response-size", "1mb", config=config).client())
    try:
        assert client("MEMOGET", MIB) == ["hit", "x" * MIB, None]
        assert client("MEMOGET", MIB + 1) == error("LOADFAILED", "max-origin-response-size")
        assert client("MEMOGET", "stall") == error("LOADFAILED", "timeout")
    finally:
        origin.shutdown()
