"""Input that is not RESP gets Redis's protocol error, and no other client notices."""

from contextlib import suppress

import pytest

from support.resp import encode, error

MALFORMED = {
    "count is no number": b"*two\r\n",
    "count is too large": b"*99999999999999999999\r\n",
    "count never ends": b"*" + b"1" * 70_000,
    "length is no number": b"*1\r\n$four\r\n",
    "length is negative": b"*2\r\n$3\r\nGET\r\n$-1\r\n",
    "length is too large": b"*2\r\n$3\r\nGET\r\n$536870913\r\n",
    "length never ends": b"*1\r\n$" + b"1" * 70_000,
    "argument is an integer": b"*2\r\n$3\r\nGET\r\n:1\r\n",
    "arrays are nested": b"*1\r\n" * 100_000,
    "quotes are unbalanced": b'GET "key\r\n',
    "inline never ends": b"x" * 70_000,
}


def last_words(client, data):
    # The server may hang up before it has read everything.
    with suppress(ConnectionError):
        client.send_bytes(encode("ECHO", "before") + data)
    assert client.read() == "before"
    reply = client.read()
    assert client.is_closed()
    return reply


@pytest.mark.parametrize("mistake", MALFORMED)
def test_malformed_input_gets_the_error_that_redis_gives(deployments, start, site, a, mistake):
    expected = last_words(start(deployments("redis").backend.client()), MALFORMED[mistake])
    assert expected == error("ERR", "Protocol error")
    a.send_all(*[["INCR", "count"]] * 100)
    assert last_words(site.connect(0), MALFORMED[mistake]).message.startswith(expected.message)
    assert [a.read() for _ in range(100)] == list(range(1, 101))


def test_a_request_cut_off_at_any_byte_runs_nothing_and_disturbs_nobody(site, a):
    request = encode("MTSET", "k", "value", 5)
    for length in range(1, len(request)):
        with site.connect(0) as leaver:
            leaver.send_bytes(request[:length])
            assert a("ECHO", length) == str(length)
        assert a("MTGET", "k", 0) is None


def test_a_request_that_arrives_a_byte_at_a_time_runs_once(site, a):
    slow = site.connect(0)
    for byte in encode("MTSET", "k", "value", 5):
        assert a("EXISTS", "k") == 0
        slow.send_bytes(bytes([byte]))
    assert [slow.read(), slow("MTGET", "k", 4)] == ["OK", "value"]


def test_empty_requests_are_ignored(a):
    a.send_bytes(b"\r\n*0\r\n*-1\r\n  \r\n")
    assert a("ECHO", "first") == "first"
