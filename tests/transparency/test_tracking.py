"""Clients' own `CLIENT TRACKING`, redirected to another client."""

import pytest

from support.resp import as_dict, error

CHANNEL = "__redis__:invalidate"


@pytest.mark.parametrize("flavour", ["system", "valkey", "redis6"])
@pytest.mark.parametrize("between", [0, 1], ids=["another thread", "the same thread"])
@pytest.mark.parametrize("subscribes_first", [True, False])
def test_invalidations_reach_the_client_that_they_are_redirected_to(connect, between, subscribes_first):
    listener, *_, reader = (connect() for _ in range(2 + between))
    number = listener("CLIENT", "ID")
    steps = [(listener, ["SUBSCRIBE", CHANNEL]), (reader, ["CLIENT", "TRACKING", "ON", "REDIRECT", number])]
    for client, command in steps if subscribes_first else reversed(steps):
        assert client(*command) in ("OK", ["subscribe", CHANNEL, 1])
    assert reader("CLIENT", "GETREDIR") == as_dict(reader("CLIENT", "TRACKINGINFO"))["redirect"] == number
    assert reader("GET", "k") is None
    assert connect()("SET", "k", 1) == "OK"
    assert listener.read() == ["message", CHANNEL, ["k"]]


@pytest.mark.parametrize("ending", [["CLIENT", "TRACKING", "OFF"], ["RESET"], ["QUIT"]], ids=lambda words: words[-1])
def test_the_target_is_released_when_nothing_is_redirected_to_it(twins, connect, ending):
    listener, first, second = connect(3), connect(3), connect(3)
    redirect = ["CLIENT", "TRACKING", "ON", "REDIRECT", listener("CLIENT", "ID")]
    assert [first(*redirect), second(*redirect), second("GET", "k")] == ["OK", "OK", None]
    first(*ending)
    twins.wait_for_pins(2)
    twins.backend("SET", "k", 1)
    assert listener.read() == ["invalidate", ["k"]]
    second(*ending)
    twins.wait_for_pins(0)


def test_a_refused_redirection_pins_nobody(twins, connect):
    listener, reader = connect(), connect()
    assert reader("CLIENT", "TRACKING", "ON", "REDIRECT", listener("CLIENT", "ID"), "OPTIN", "OPTOUT") == error("ERR")
    twins.wait_for_pins(0)


def test_two_clients_can_redirect_to_each_other_at_once(connect):
    first, second = connect(3), connect(3)
    ids = first("CLIENT", "ID"), second("CLIENT", "ID")
    first.send("CLIENT", "TRACKING", "ON", "REDIRECT", ids[1])
    second.send("CLIENT", "TRACKING", "ON", "REDIRECT", ids[0])
    assert [first.read(), second.read(), first("GET", "k"), first("SET", "k", 1)] == ["OK", "OK", None, "OK"]
    assert second.read() == ["invalidate", ["k"]]


def test_a_target_that_resets_goes_on_hearing(twins, connect):
    listener, reader = connect(), connect()
    assert reader("CLIENT", "TRACKING", "ON", "REDIRECT", listener("CLIENT", "ID")) == "OK"
    assert listener.pipeline(["RESET"], ["SUBSCRIBE", CHANNEL]) == ["RESET", ["subscribe", CHANNEL, 1]]
    assert reader("GET", "k") is None
    twins.backend("SET", "k", 1)
    assert listener.read() == ["message", CHANNEL, ["k"]]


def test_a_reader_is_told_which_target_has_gone(twins, connect):
    listener, reader = connect(3), connect(3)
    number = listener("CLIENT", "ID")
    assert reader.pipeline(["CLIENT", "TRACKING", "ON", "REDIRECT", number], ["GET", "k"]) == ["OK", None]
    assert connect()("CLIENT", "KILL", "ID", number) == 1
    twins.backend("SET", "k", 1)
    assert reader.read() == ["tracking-redir-broken", number]


def test_a_write_by_one_of_larders_commands_invalidates(connect):
    reader = connect(3)
    assert reader.pipeline(["CLIENT", "TRACKING", "ON"], ["GET", "k"]) == ["OK", None]
    assert connect()("MTSET", "k", "v", 1) == "OK"
    assert reader.read() == ["invalidate", ["k"]]
