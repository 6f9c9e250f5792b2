"""Listeners, the log, the health check and the number of threads."""

import json
import os
import re
import signal
import socket
import ssl
import stat
import subprocess
import tomllib

import pytest

from support.client import Client
from support.larder import Larder, binary, run_larder
from support.ports import HOST, free_port
from support.redis_server import Redis


def refusal(*flags):
    """The one line with which larder declines to run."""
    run = run_larder(*flags)
    [line] = run.stderr.splitlines()
    assert (run.returncode, run.stdout) == (1, "")
    return line


@pytest.mark.parametrize("flag", ["--listen", "--admin-listen"])
def test_a_port_in_use_gets_one_plain_line(start, flag):
    taken = f"{HOST}:{start(Larder()).port}"
    line = refusal("--listen", f"{HOST}:0", flag, taken)
    assert re.fullmatch(rf"larder: cannot listen on {taken}.*: Address already in use.*", line)


@pytest.mark.parametrize("flag", ["--tls-cert", "--tls-key", "--tls-client-ca", "--backend-tls-ca"])
@pytest.mark.parametrize("content", [None, "", "not a certificate"], ids=["absent", "empty", "text"])
def test_an_unreadable_certificate_gets_one_plain_line(tmp_path, certificate, flag, content):
    path = tmp_path / "broken.pem"
    if content is not None:
        path.write_text(content)
    settings = ["--listen", f"{HOST}:0", "--backend", f"rediss://{HOST}:{free_port()}", "--tls-cert", certificate]
    line = refusal(*settings, flag, path)
    assert line.startswith(f"larder: {flag}: ")
    assert str(path) in line


@pytest.fixture
def everywhere(start, certificate):
    """A guarded larder without its back end, on a plain, a Unix and a TLS listener."""
    tls_port = free_port()
    flags = ["--listen", f"tls://{HOST}:{tls_port}", "--tls-cert", certificate]
    larder = Larder(*flags, backend=f"redis://{HOST}:{free_port()}", password="sesame")
    larder.path, larder.tls_port = larder.directory / "larder.sock", tls_port
    larder.command += ["--listen", f"unix://{larder.path}"]
    start(larder).wait_for_log("is listening")
    return larder


def test_every_listener_answers(everywhere, certificate, start):
    tls = ssl.create_default_context(cafile=certificate)
    for client in (everywhere.client(), Client(everywhere.path), Client(everywhere.tls_port, tls=tls)):
        assert start(client)("QUIT") == "OK"


@pytest.mark.parametrize("kind", ["plain", "any interface", "unix", "tls"])
def test_the_health_check_needs_only_a_living_process(everywhere, certificate, kind):
    flags = {
        "plain": ["--listen", f"{HOST}:{everywhere.port}"],
        "any interface": ["--listen", f"0.0.0.0:{everywhere.port}"],
        "unix": ["--listen", f"unix://{everywhere.path}"],
        "tls": ["--listen", f"{HOST}:{everywhere.tls_port}", "--tls-cert", certificate],
    }[kind]
    run = run_larder("--health-check", *flags)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    everywhere.kill()
    assert "no answer" in refusal("--health-check", *flags)


def test_the_health_check_fails_on_a_frozen_process(start):
    larder = start(Larder())
    larder.pause()
    assert "timed out" in refusal("--health-check", "--listen", larder.port)


def test_a_socket_left_by_a_crash_is_replaced_and_a_clean_exit_removes_it(everywhere, start):
    everywhere.kill()
    assert everywhere.path.is_socket()
    everywhere.start()
    assert start(everywhere.client())("QUIT") == "OK"
    assert start(Client(everywhere.path))("QUIT") == "OK"
    assert everywhere.stop() == 0
    assert not everywhere.path.exists()


def test_neither_a_socket_in_use_nor_another_file_is_replaced(everywhere, start):
    notes = everywhere.directory / "notes.txt"
    notes.write_text("precious")
    for path in (everywhere.path, notes):
        assert f"cannot listen on unix://{path}" in refusal("--listen", f"unix://{path}")
    assert notes.read_text() == "precious"
    assert start(Client(everywhere.path))("QUIT") == "OK"


def test_a_json_log_has_one_object_a_line(start):
    larder = start(Larder("--log-format", "json", backend=f"redis://:sesame@{HOST}:{free_port()}"))
    larder.wait_for_log('"WARN"')
    assert larder.stop() == 0
    events = [json.loads(line) for line in larder.log.splitlines()]
    assert all({"timestamp", "level", "message"} <= event.keys() for event in events)
    assert events[-1]["message"] == "stopped"
    assert "sesame" not in larder.log


def test_the_log_is_quiet_when_all_is_well(start):
    larder = start(Larder(backend=start(Redis()), admin=True))
    larder.wait_for_backend()
    before = larder.log
    for protocol in (2, 3):
        with larder.client(protocol) as client:
            client.pipeline(["MTSET", "k", "v", 1], ["MTGET", "k", 0], ["MEMOGET", protocol], ["MTGET"], ["LPOP", "k"])
            client.send("BLPOP", "list", 0)
    socket.create_connection((HOST, larder.port)).close()
    assert run_larder("--health-check", "--listen", larder.port).returncode == 0
    assert [larder.http_get(path)[0] for path in ("/", "/metrics", "/readyz", "/other")] == [200, 200, 200, 404]
    assert larder.log == before
    assert {line.split()[1] for line in before.splitlines()} == {"INFO"}
    assert "\x1b" not in before


def test_sighup_reloads_the_rules_unless_the_file_is_broken(start):
    rule = '[[keys]]\nmatch = "a:{b}"\n'
    larder = start(Larder(config=rule + 'ttl = "100s"'))
    for text, logged in (('ttl = "1000s"', "reloaded"), ("ttl = soon", "larder.toml:3")):
        larder.config_path.write_text(rule + text)
        assert larder("PING") == "PONG"
        larder.signal(signal.SIGHUP)
        larder.wait_for_log(logged)
    assert larder("MEMOSET", "a:1", "*", "v") == 1
    assert larder("TTL", "a:1") > 100


# The limit is a pair of files on a tmpfs that only this process sees, laid out for both versions of cgroups.
UNDER_A_CPU_LIMIT = """
    mount -t tmpfs limits /sys/fs/cgroup && cd /sys/fs/cgroup && mkdir cpu
    echo cpu > cgroup.controllers && echo "$1 100000" > cpu.max
    echo "$1" > cpu/cpu.cfs_quota_us && echo 100000 > cpu/cpu.cfs_period_us
    exec "$2" --check
"""


@pytest.mark.parametrize(("cpus", "threads"), [(0.25, 1), (1, 1), (2, 2), (64, 8)])
def test_the_number_of_threads_follows_a_cpu_limit(cpus, threads):
    command = ["unshare", "--map-root-user", "--mount", "--cgroup", "sh", "-ec", UNDER_A_CPU_LIMIT, "sh"]
    printed = subprocess.check_output([*command, str(int(cpus * 100_000)), binary()], env={"PATH": os.defpath})
    assert tomllib.loads(printed.decode())["threads"] == min(threads, len(os.sched_getaffinity(0)))


def test_larder_runs_as_many_workers_as_it_is_told(start):
    larder = start(Larder("--threads", 3))
    assert [larder.info()["threads"] for _ in range(3)] == ["3"] * 3
    names = subprocess.check_output(f"cat /proc/{larder.pid}/task/*/comm", shell=True, text=True)
    assert names.count("worker-") == 3


@pytest.mark.parametrize(
    ("access", "mode"), [("owner", "srw-------"), ("group", "srw-rw----"), ("everyone", "srw-rw-rw-")]
)
def test_socket_access_decides_who_may_connect(start, access, mode):
    larder = start(Larder("--listen", "unix://larder.sock", "--socket-access", access))
    larder.wait_for_log("larder.sock")
    assert stat.filemode((larder.directory / "larder.sock").stat().st_mode) == mode
