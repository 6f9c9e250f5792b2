"""What the proxy answers itself is the same in front of every kind of back end."""

from support.resp import error


def test_connection_commands_keep_their_places_in_a_transaction(a):
    commands = [["CLIENT", "SETNAME", "n"], ["SET", "k", 1], ["INFO", "server"], ["CLIENT", "GETNAME"], ["DEL", "k"]]
    named, stored, server, name, deleted, ours, count = a.transaction(
        *commands, ["INFO", "larder"], ["COMMAND", "COUNT"]
    )
    assert [named, stored, name, deleted] == ["OK", "OK", "n", 1]
    assert "redis_version:" in server
    assert "larder_version:" in ours
    assert count == a("COMMAND", "COUNT")


def test_a_large_value_keeps_its_place_in_a_pipeline(a):
    large = "x" * 1_500_000
    commands = [["SET", "k", "small"], ["MTSET", "k", large, 1], ["STRLEN", "k"], ["MEMOSET", "k", "*", large + "y"]]
    assert a.pipeline(*commands, ["MTGET", "k", 0]) == ["OK", "OK", len(large), 1, large + "y"]


def test_killing_a_script_when_none_runs_is_an_error(a):
    assert a("SCRIPT", "KILL") in (error("NOTBUSY"), error("ERR", "--backend"))
