"""Flags, variables and the file, as the binary reads them."""

import re
import subprocess
import tomllib
from operator import itemgetter

import pytest

from support.larder import ROOT, Larder, run_larder

EXAMPLE = ROOT / "config/larder.toml"


def checked(*flags, **options):
    run = run_larder("--check", *flags, **options)
    assert (run.returncode, run.stderr) == (0, "")
    return tomllib.loads(run.stdout)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "larder.toml"


def test_the_defaults_are_those_of_the_manual():
    manual = (ROOT / "docs/configuration.md").read_text()
    documented = dict(re.findall(r"^\| `([a-z-]+)` \| `([^`]+)` \|", manual, re.MULTILINE))
    settings = checked() | {"listen": checked()["listen"][0]}
    del settings["threads"], settings["cache-prefix"]
    assert {name: str(value) for name, value in settings.items()} == documented


def test_a_flag_overrides_a_variable_which_overrides_the_file(path):
    path.write_text('max-tags = 1\nmax-clients = 1\nhot-keys = 1\ncache-prefix = ["file:"]')
    variables = {"LARDER_MAX_TAGS": "2", "LARDER_MAX_CLIENTS": "2", "LARDER_CACHE_PREFIX": "a:,b:"}
    settings = checked("--max-tags", 3, env={"LARDER_CONFIG": str(path), **variables})
    assert [settings[name] for name in ("max-tags", "max-clients", "hot-keys")] == [3, 2, 1]
    assert settings["cache-prefix"] == ["a:", "b:"]


def test_what_check_prints_is_a_file_with_the_same_settings(path):
    path.write_text(run_larder("--check", "--config", EXAMPLE).stdout)
    assert checked("--config", path) == checked("--config", EXAMPLE)


def test_check_prints_no_secret(path):
    path.write_text(
        'backend = "redis+sentinel://app:hunter1@127.0.0.1/main"\n'
        '[[keys]]\nmatch = "a:{b}"\nurl = "http://127.0.0.1/{b}?token=hunter2"\nheaders = { Authorization = "hunter3" }'
    )
    run = run_larder("--check", "--config", path, "--password", "hunter4", env={"LARDER_SENTINEL_PASSWORD": "hunter5"})
    assert run.returncode == 0
    assert "# password is set" in run.stdout
    assert "hunter" not in run.stdout + run.stderr


def test_the_example_file_serves_with_its_rules(start):
    larder = start(Larder(config=EXAMPLE.read_text(), admin=True))
    assert larder("MEMOSET", "profile:7", "*", "Ada") == 1
    assert 3800 < larder("TTL", "profile:7") <= 3900
    larder("INVALIDATE", "user:7")
    assert larder("MEMOGET", "profile:7")[0] == "miss"


SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "cr lf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16 from notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "kubernetes' sizes": lambda text: text.replace("64mb", "64Mi").encode(),
    "underscores": lambda text: text.replace("near-cache", "near_cache").replace("time-unit", "time_unit").encode(),
    "capitals": lambda text: text.replace("64mb", "64MB").replace("strict", "Strict").encode(),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(path, save):
    path.write_bytes(save(EXAMPLE.read_text()))
    assert checked("--config", path) == checked("--config", EXAMPLE)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('# A comment\n\nnear-cash = "off"', 3, "`near-cache`"),
        ('threads = 2\r\nnear-cache = "stricct"', 2, "strict"),
        ("backend-timeout = 10", 1, "10s"),
        ('threads = 2\nmaxmemory = "lots"', 2, "maxmemory"),
        ('threads = 2\nlisten = "6380', 2, '"'),
        ('[[keys]]\nmatch = "a:{b}"\ntll = "5m"', 3, "`ttl`"),
        ('[[keys]]\nmatch = "a:{b}"\nnear-cache = "off"', 3, "near-cache"),
        ('[[keys]]\nmatch = "a:*"\n[[keys]]\nmatch = "a:{b}"', 4, "move it above"),
        ('[[key]]\nmatch = "a:{b}"', 1, "`keys`"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_a_remedy(path, text, line, words):
    path.write_bytes(text.encode())
    run = run_larder("--config", path)
    [message] = run.stderr.splitlines()
    assert run.returncode == 1
    assert message.startswith(f"larder: {path}:{line}: ")
    assert words in message


@pytest.mark.parametrize(
    ("flags", "variables", "words"),
    [
        (["--near-cash", "off"], {}, "--near-cache"),
        (["--threads", "0"], {}, "--threads"),
        (["--config", "nowhere.toml"], {}, "nowhere.toml"),
        ([], {"LARDER_NEAR_CACHE": "of"}, "LARDER_NEAR_CACHE"),
        ([], {"LARDER_PASWORD": "x"}, "the nearest is LARDER_PASSWORD"),
        ([], {"LARDER_BACKEND": ""}, "LARDER_BACKEND: the variable is empty"),
        (["--password", "$(SECRET)"], {}, "a variable's name"),
    ],
)
def test_a_bad_flag_or_variable_is_named(flags, variables, words):
    run = run_larder("--check", *flags, env=variables)
    [message] = run.stderr.splitlines()
    assert (run.returncode, run.stdout) == (1, "")
    assert words in message


def test_the_variables_that_kubernetes_injects_do_no_harm():
    url = "tcp://127.0.0.1:6380"
    injected = {"PORT": url, "SERVICE_HOST": "127.0.0.1", "SERVICE_PORT": "6380", "PORT_6380_TCP": url}
    services = ["LARDER", "LARDER_BACKEND", "LARDER_ADMIN", "LARDER_METRICS"]
    variables = {f"{service}_{name}": value for service in services for name, value in injected.items()}
    assert run_larder("--check", env=variables).stdout == run_larder("--check").stdout != ""


def test_the_images_addresses_yield_to_the_file(path):
    image = dict(re.findall(r"(LARDER_\w+)=(0\.\S+)", (ROOT / "Dockerfile").read_text()))
    path.write_text('listen = "127.0.0.1:7000"\nadmin-listen = "off"')
    addresses = itemgetter("listen", "admin-listen")
    assert addresses(checked(env=image)) == (["0.0.0.0:6380"], "0.0.0.0:9380")
    assert addresses(checked("--config", path, env=image)) == (["127.0.0.1:7000"], "off")


def test_help_has_every_setting_of_the_manual_with_its_variable():
    manual = (ROOT / "docs/configuration.md").read_text().split("## Settings")[1].split("\n## ")[0]
    documented = re.findall(r"^\| `([a-z-]+)` \|", manual, re.MULTILINE)
    text = run_larder("--help").stdout
    actions = {"check", "health-check", "completions"}
    assert set(re.findall(r"^ +--([a-z-]+) ", text, re.MULTILINE)) >= {*documented, *actions}
    variables = [f"LARDER_{name.upper().replace('-', '_')}" for name in documented]
    assert sorted(re.findall(r"LARDER_[A-Z_]+", text)) == sorted(variables)


@pytest.mark.parametrize("shell", ["zsh", "fish", "elvish", "powershell"])
def test_there_are_completions_for(shell):
    assert "near-cache-size" in run_larder("--completions", shell).stdout


@pytest.mark.parametrize(
    ("before", "typed", "offered"), [("larder", "--adm", "--admin-listen"), ("--near-cache", "rel", "relaxed")]
)
def test_bash_completes_flags_and_their_words(before, typed, offered):
    words = ["larder", typed] if before == "larder" else ["larder", before, typed]
    script = f"""{run_larder("--completions", "bash").stdout}
        COMP_WORDS=({" ".join(words)}) COMP_CWORD={len(words) - 1}
        _larder larder {typed} {before}
        echo "${{COMPREPLY[@]}}" """
    assert subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout.split() == [offered]
