"""SIGHUP re-reads rules, scripts and certificates, and drops no client."""

import shutil
import signal
import ssl
import subprocess

import pytest

from contract.steps import hit
from support.http_origin import Origin
from support.larder import Larder
from support.ports import HOST, free_port
from support.redis_server import Redis
from support.resp import error
from support.waiting import wait_until

COMMAND = '[[commands]]\nname = "VERSION"\nscript = "version.lua"\n'
DONE, FAILED = "reloaded rules", "the old settings stay"


def rule(origin, path):
    return f'[[keys]]\nmatch = "k:{{name}}"\nurl = "{origin.url}/{path}/{{name}}"\n'


def reload(larder, outcome=DONE):
    before = larder.log.count(outcome)
    larder.signal(signal.SIGHUP)
    wait_until(lambda: larder.log.count(outcome) > before, f"the log says {outcome!r}")


@pytest.fixture(params=["embedded", "redis"])
def larder(request, start, origin):
    backend = start(Redis()) if request.param == "redis" else None
    config, files = rule(origin, "old") + COMMAND, {"version.lua": "return 1"}
    return start(Larder("--threads", 2, backend=backend, config=config, files=files))


def test_new_rules_and_scripts_reach_connected_clients_and_work_in_flight_finishes(start, origin, larder):
    waiter, transaction, *clients = (start(larder.client()) for _ in range(4))
    origin.hold()
    waiter.send("MEMOGET", "k:1")
    origin.wait_for_requests(1)
    assert transaction.pipeline(["MULTI"], ["VERSION"]) == ["OK", "QUEUED"]
    larder.config_path.write_text(rule(origin, "new") + COMMAND.replace("VERSION", "FIRST") + COMMAND)
    (larder.directory / "version.lua").write_text("return 2")
    reload(larder)
    wait_until(lambda: [client("VERSION") for client in clients] == [2, 2], "both threads have the new script")
    origin.release()
    assert [waiter.read(), transaction("EXEC"), clients[0]("MEMOGET", "k:2")] == [hit("value"), [1], hit("value")]
    assert origin.targets == ["/old/1", "/new/2"]


def test_what_the_file_no_longer_has_is_gone(start, larder):
    client = start(larder.client())
    larder.config_path.write_text("")
    reload(larder)
    wait_until(lambda: client("VERSION") == error("ERR", "unknown command"), "the command is gone")
    assert [client("COMMAND", "INFO", "VERSION"), client("MEMOGET", "k:1")[0]] == [[None], "miss"]


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("larder.toml", '[[keys]]\nmatch = "a"\nttl = 5', "larder.toml:3"),
        ("larder.toml", None, "larder.toml"),
        ("version.lua", "\nreturn 2 +", "version.lua:2"),
    ],
    ids=["rule", "missing", "script"],
)
def test_a_bad_file_is_reported_and_the_old_settings_stay(start, origin, larder, name, text, complaint):
    client, path = start(larder.client()), larder.directory / name
    path.unlink()
    if text:
        path.write_text(text)
    reload(larder, FAILED)
    assert complaint in larder.log.partition(FAILED)[2]
    assert [client("VERSION"), client("MEMOGET", "k:1"), origin.targets] == [1, hit("value"), ["/old/1"]]


def test_a_new_warm_job_runs_at_once_and_a_removed_one_is_forgotten(origin, larder):
    larder.config_path.write_text(rule(origin, "new") + '[[warm]]\nkeys = ["k:1"]\nevery = "1h"')
    reload(larder)
    wait_until(lambda: larder("GET", "k:1") == "value", "the key is warm")
    larder.config_path.write_text("")
    reload(larder)
    wait_until(lambda: larder.info()["warm_jobs"] == "0", "the job is gone")


def certificate(folder, name):
    """Writes NAME.crt, self-signed, and NAME.key, and gives their paths."""
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", paths[1]]
    about = ["-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:localhost,IP:{HOST}"]
    about += ["-addext", "basicConstraints=critical,CA:FALSE"]
    subprocess.run(["openssl", "req", "-x509", *key, *about, "-out", paths[0]], check=True, capture_output=True)
    return paths


def test_new_clients_get_a_renewed_certificate_but_never_half_of_one(start, tmp_path):
    (cert, key), (new_cert, new_key) = certificate(tmp_path, "old"), certificate(tmp_path, "new")
    old, new = (ssl.create_default_context(cafile=path) for path in (cert, new_cert))
    larder = start(Larder("--tls-cert", cert, "--tls-key", key))
    connected = start(larder.client(tls=old))
    shutil.copy(new_cert, cert)
    reload(larder, FAILED)
    assert start(larder.client(tls=old))("PING") == "PONG"
    shutil.copy(new_key, key)
    reload(larder)
    assert [connected("PING"), start(larder.client(tls=new))("PING")] == ["PONG", "PONG"]


def test_the_back_ends_authority_is_read_again(start, tmp_path):
    (cert, key), (trusted, _), port = certificate(tmp_path, "redis"), certificate(tmp_path, "other"), free_port()
    start(Redis(f"tls-port {port}", f"tls-cert-file {cert}", f"tls-key-file {key}", "tls-auth-clients no"))
    larder = start(Larder("--backend-tls-ca", trusted, backend=f"rediss://{HOST}:{port}"))
    assert "certificate" in larder("DBSIZE").message
    shutil.copy(cert, trusted)
    reload(larder)
    larder.wait_for_backend()


def test_an_https_origin_is_used_only_if_its_certificate_is_trusted(start, tmp_path):
    (cert, key), (other, _) = certificate(tmp_path, "origin"), certificate(tmp_path, "other")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    config = rule(start(Origin(tls=context)), "secure")
    assert start(Larder(config=config, env={"SSL_CERT_FILE": str(cert)}))("MEMOGET", "k:1") == hit("value")
    doubter = start(Larder(config=config, env={"SSL_CERT_FILE": str(other)}))
    assert doubter("MEMOGET", "k:1") == error("LOADFAILED", "certificate")
