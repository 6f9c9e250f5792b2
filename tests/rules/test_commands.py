"""[[commands]] turns Lua files into commands."""

import pytest

from support.larder import Larder, run_larder
from support.redis_server import Redis
from support.resp import as_dict, error


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_command_runs_atomically_wherever_its_key_lives(a, b):
    keys = [f"limit:{number}" for number in range(20)]
    for client, allowed in (a, 1), (b, 1), (a, 0):
        assert client.pipeline(*(["rateLimit", key, 2, 60] for key in keys)) == [allowed] * 20
    assert [b("GET", key) for key in keys] == ["3"] * 20


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_the_first_arguments_are_keys_and_the_rest_argv(a):
    assert a("ECHO.TWO", "{k}1", "{k}2", "", b"\xff\r\n") == [["{k}1", "{k}2"], ["", "\udcff\r\n"]]


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_scripts_own_error_is_the_reply(a):
    assert a.pipeline(["FAIL"], ["RATELIMIT", "k", "many", 1]) == [error("SORRY", "today"), error("ERR", "a limit")]


def test_too_few_keys_is_wrong_arity_and_aborts_a_transaction(a):
    replies = a.pipeline(["MULTI"], ["ECHO.TWO", "k"], ["EXEC"])
    assert replies == ["OK", error("ERR", "wrong number of arguments for 'echo.two'"), error("EXECABORT")]


@pytest.mark.parametrize("way", ["pipeline", "transaction"])
@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_command_keeps_its_place_among_others_even_after_script_flush(fleet, a, way):
    for store in fleet.stores:
        store("SCRIPT", "FLUSH")
    commands = [["SET", "k", 4], ["RATELIMIT", "k", 5, 60], ["MTGET", "k", 0], ["RATELIMIT", "k", 5, 60], ["GET", "k"]]
    assert getattr(a, way)(*commands) == ["OK", 1, "5", 0, "6"]


def test_a_write_by_a_command_reaches_other_proxies_readers(a, b):
    for count in "123":
        a("RATELIMIT", "k", 5, 60)
        assert [b("MTGET", "k", 0), b("MTGET", "k", 0)] == [count] * 2


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_command_is_described_like_the_built_in_ones(a):
    assert as_dict(as_dict(a("COMMAND", "DOCS", "RATELIMIT"))["ratelimit"])["summary"] == "Count a call"
    [info] = a("COMMAND", "INFO", "echo.two")
    assert [info[:2], info[3:6]] == [["echo.two", -3], [1, 2, 1]]
    assert a("COMMAND", "GETKEYS", "ECHO.TWO", "x", "y", "z") == ["x", "y"]
    assert {"ratelimit", "fail"} <= set(a("COMMAND", "LIST"))


@pytest.mark.parametrize("flavour", [None, "system", "valkey"])
def test_a_script_as_an_editor_saves_it_runs_in_the_selected_database(start, flavour):
    script = "\ufeff#!lua flags=no-writes\r\nreturn redis.call('GET', KEYS[1]) -- no newline follows"
    config = '[[commands]]\nname = "PEEK"\nscript = "peek.lua"\nkeys = 1'
    larder = start(Larder(backend=flavour and start(Redis(flavour=flavour)), config=config, files={"peek.lua": script}))
    replies = start(larder.client()).pipeline(
        ["SELECT", 2], ["SET", "k", "v"], ["PEEK", "k"], ["SELECT", 0], ["PEEK", "k"]
    )
    assert replies == ["OK", "OK", "v", "OK", None]


@pytest.mark.parametrize(
    ("name", "script", "complaint"),
    [
        ("MINE", "local x = 1\nreturn x +* 2", "mine.lua:2:"),
        ("get", "return 1", "GET is already a command"),
        ("MemoGet", "return 1", "MEMOGET is already a command"),
    ],
    ids=["syntax", "redis", "larder"],
)
def test_a_bad_command_stops_the_start(tmp_path, name, script, complaint):
    (tmp_path / "mine.lua").write_text(script)
    (tmp_path / "larder.toml").write_text(f'[[commands]]\nname = "{name}"\nscript = "mine.lua"')
    run = run_larder("--config", tmp_path / "larder.toml", "--listen", "127.0.0.1:0")
    assert run.returncode != 0
    assert complaint in run.stderr


def test_a_command_cannot_take_the_name_of_one_of_larders(tmp_path):
    (tmp_path / "own.lua").write_text("return ARGV")
    (tmp_path / "larder.toml").write_text('[[commands]]\nname = "OUTDATE"\nscript = "own.lua"\n')
    assert "already a command" in run_larder("--config", tmp_path / "larder.toml", "--check").stderr
