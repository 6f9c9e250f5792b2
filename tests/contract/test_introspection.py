"""COMMAND and INFO know larder's commands as well as the back end's."""

import subprocess
import tomllib

from support.larder import ROOT
from support.resp import as_dict, error

# Each command's arity, and a call whose only key, if it has one, is `k`.
COMMANDS = {
    "mtset": (-4, "k v 1 TAG t"),
    "mtget": (-3, "k 0"),
    "memoget": (-2, "k WAIT 1s"),
    "memoset": (-4, "k * v"),
    "leaserenew": (-3, "k token"),
    "leaseabort": (-3, "k token"),
    "invalidate": (-2, None),
    "tagstamp": (2, None),
    "bucketget": (-5, "k 0 10 10s"),
    "bucketset": (-6, "k 0 10 10s *"),
    "outdate": (-2, None),
    "bucketdel": (-5, "k 0 10 10s"),
}
EXPECTED = {*COMMANDS, "get", "set"}


def test_command_lists_each_command_once_and_count_agrees(a):
    names = [entry[0] for entry in a("COMMAND")]
    assert set(names) >= EXPECTED
    assert len(names) == len(set(names)) == a("COMMAND", "COUNT")


def test_command_info_gives_arity_and_key_positions_in_the_order_asked(a):
    *ours, unknown, get = a("COMMAND", "INFO", *map(str.upper, COMMANDS), "nosuch", "get")
    expected = [[name, arity, *[1 if call else 0] * 3] for name, (arity, call) in COMMANDS.items()]
    assert [entry[:2] + entry[3:6] for entry in ours] == expected
    assert [unknown, get[:2]] == [None, ["get", 2]]


def has_command_docs(site):
    """For a server without it redis-cli uses help of its own, which larder's few entries must not replace."""
    return site.plan.flavour != "redis6"


def test_command_docs_describes_each_command(site, a):
    docs = as_dict(a("COMMAND", "DOCS", *COMMANDS))
    assert list(docs) == list(COMMANDS)
    for name, doc in docs.items():
        assert as_dict(doc)["summary"] and as_dict(doc)["arguments"], name
    arguments = [as_dict(argument)["name"].lower() for argument in as_dict(docs["mtget"])["arguments"]]
    assert arguments == ["key", "since", "withmtime"]
    everything = a("COMMAND", "DOCS")
    assert set(as_dict(everything)) >= set(COMMANDS) if has_command_docs(site) else everything == error("ERR")


def test_command_list_names_them_and_filters_by_pattern(a):
    assert set(a("COMMAND", "LIST")) >= set(COMMANDS)
    assert sorted(a("COMMAND", "LIST", "FILTERBY", "PATTERN", "mt*")) == ["mtget", "mtset"]


def test_command_getkeys_finds_the_key(a):
    for name, (_, call) in COMMANDS.items():
        if call:
            assert a("COMMAND", "GETKEYS", name, *call.split()) == ["k"], name
    assert a("COMMAND", "GETKEYS", "MSET", "x", 1, "y", 2) == ["x", "y"]


def test_redis_cli_has_help_for_them(site):
    command = ["redis-cli", f"-{site.protocol}", "-p", str(site.proxies[0].port), "help", "MTGET"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20).stdout
    assert ("key since [WITHMTIME]" if has_command_docs(site) else "key arg") in output


def test_info_larder_starts_with_the_version(a):
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    for section in ("larder", "LARDER"):
        assert next(iter(a.info(section).items())) == ("larder_version", version)
    assert "redis_version" not in a.info("larder")
    assert "redis_version" in a.info("server")
