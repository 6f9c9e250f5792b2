"""The compose file and the Kubernetes manifest are valid, and larder runs with exactly their settings."""

import json
import re
import stat
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from support.client import Client
from support.container import Container, Network, dockerfile
from support.larder import ROOT
from support.process import Process
from support.redis_server import system_binary
from support.waiting import wait_until

MANIFESTS = list(yaml.safe_load_all((ROOT / "config/kubernetes.yaml").read_text()))
SOCKET_VOLUME = "larder-socket"


@pytest.fixture(scope="module")
def services():
    """As docker-compose reads them, which fails on an invalid file."""
    printed = subprocess.check_output(["docker-compose", "--profile", "example", "config"], cwd=ROOT)
    return yaml.safe_load(printed)["services"]


@pytest.fixture
def network(start):
    return start(Network())


def start_redis(start, network, services, *flags):
    _, *arguments = services["redis"]["command"]
    redis = start(Process("redis", network.enter(system_binary("redis-server"), *arguments, *flags)))
    network.wait_for(*services["redis"]["healthcheck"]["test"][1:])
    return redis


def empty_folder(path):
    return {f"{path}/.empty": ""}


def socket_client(container, url):
    """The application runs as some other user, so the socket must admit everyone."""
    path = Path(f"/proc/{container.pid}/root{url.removeprefix('unix://')}")
    assert stat.S_IMODE(path.stat().st_mode) == 0o666
    return Client(path)


def start_service(start, network, services, name):
    service, files = services[name], {}
    for volume in service.get("volumes", []):
        source, target, _ = volume.split(":")
        if source == SOCKET_VOLUME:
            files |= empty_folder(target)
        else:
            files |= {f"{target}/{path.name}": path.read_text() for path in (ROOT / source).iterdir()}
    return start(Container(network, service["environment"], service.get("command", []), files, hosts=services))


def inner_ports(service):
    return [port.removesuffix("/tcp").rsplit(":", 1)[1] for port in service["ports"]]


def test_compose_publishes_ports_on_loopback_only_and_mounts_files_that_exist(services):
    assert {port.split(":")[0] for service in services.values() for port in service.get("ports", [])} == {"127.0.0.1"}
    sources = [volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])]
    assert sources and all((ROOT / source).exists() for source in sources if source != SOCKET_VOLUME)
    assert {name for name, service in services.items() if "profiles" not in service} == {"larder", "redis"}


def test_composes_larder_serves_its_published_ports_from_redis(start, network, services):
    start_redis(start, network, services)
    larder = start_service(start, network, services, "larder")
    port, admin_port = inner_ports(services["larder"])
    assert dockerfile("EXPOSE") == [f"{port} {admin_port}"]
    assert network.run("redis-cli", "-h", network.OUTSIDE, "-p", port, "MTSET", "k", "v", 1) == "OK"
    assert network.run("redis-cli", "GET", "k") == "v"
    [advertised] = re.findall(r'REDIS_URL: "(.+?)"', (ROOT / "docker-compose.yml").read_text())
    assert start(socket_client(larder, advertised))("MTGET", "k", 0) == "v"
    assert network.http_get(admin_port, "/readyz") == "ok"
    [job] = yaml.safe_load((ROOT / "config/prometheus.yml").read_text())["scrape_configs"]
    assert f"larder:{admin_port}" in job["static_configs"][0]["targets"]
    assert larder.stop() == 0
    assert "WARN" not in larder.log


def test_composes_example_loads_a_wallet_from_its_origin(start, network, services):
    start_redis(start, network, services)
    origin = services["wallet-origin"]
    source, target, _ = origin["volumes"][0].split(":")
    _, *arguments = (argument.replace(target, source) for argument in origin["command"])
    start(Process("origin", network.enter(sys.executable, *arguments)))
    network.wait_for(sys.executable, *origin["healthcheck"]["test"][2:])
    start_service(start, network, services, "wallet")
    port, admin_port = inner_ports(origin)
    command = ["redis-cli", "-h", network.OUTSIDE, "-p", port, "BUCKETGET", "tx:1BoatS", "now-30d", "now", "1w"]
    status, *records = network.run(*command).splitlines()
    assert status == "hit" and records

    def warmed():
        [job] = json.loads(network.http_get(admin_port, "/status.json"))["warm_jobs"]
        return job["seconds_ago"] is not None and not job["failed"]

    wait_until(warmed, "the warm job has succeeded")


def test_the_bare_image_refuses_other_hosts_and_says_why(start, network):
    start(Container(network, {}))
    assert network.run("redis-cli", "-h", network.OUTSIDE, "-p", 6380, "PING").startswith("DENIED")


@pytest.mark.parametrize("version", ["1.29", "1.37"])
def test_the_manifest_fits_kubernetes_schema(version):
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, version, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(MANIFESTS[1] | {"sepc": {}}, version, strict=True)


def test_the_sidecar_serves_only_its_pod_and_passes_its_probes_with_or_without_redis(start, network, services):
    config_map, deployment = MANIFESTS
    pod = deployment["spec"]["template"]["spec"]
    [sidecar], [application] = pod["initContainers"], pod["containers"]
    assert sidecar["restartPolicy"] == "Always"
    mount, socket_mount = sidecar["volumeMounts"]
    assert application["volumeMounts"] == [socket_mount]
    files = {f"{mount['mountPath']}/{name}": text for name, text in config_map["data"].items()}
    files |= empty_folder(socket_mount["mountPath"])
    environment = {variable["name"]: variable.get("value", "from-a-secret") for variable in sidecar["env"]}

    redis = start_redis(start, network, services, "--requirepass", "from-a-secret")
    larder = start(Container(network, environment, sidecar.get("args", []), files, hosts=["redis"]))
    assert start(socket_client(larder, application["env"][0]["value"]))("MEMOSET", "profile:1", "*", "Ada") == 1
    assert 0 < int(network.run("redis-cli", "-p", 6380, "TTL", "profile:1")) <= 300
    assert network.run("redis-cli", "-h", network.OUTSIDE, "-p", 6380, "PING") is None
    assert {json.loads(line)["level"] for line in larder.log.splitlines()} == {"INFO"}

    probes = [probe["httpGet"] for name, probe in sidecar.items() if name.endswith("Probe")]
    assert [network.http_get(**probe) for probe in probes] == ["ok"] * 2
    redis.kill()
    assert network.http_get(9380, "/readyz") is None
    assert [network.http_get(**probe) for probe in probes] == ["ok"] * 2
    assert larder.stop() == 0
