"""Loopback ports that no other test run on this machine is given."""

import random
import socket

HOST = "127.0.0.1"
CLUSTER_BUS_OFFSET = 10_000

# Below the kernel's ephemeral range, so that no outgoing connection takes the port of a stopped server.
_PORTS = range(12_000, 22_000)
_claims = []


def _claim(port):
    """The claim is an abstract Unix socket's name, which the kernel frees when this process ends."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0larder-test-port-{port}")
        with socket.socket() as probe:
            probe.bind((HOST, port))
    except OSError:
        claim.close()
        return False
    _claims.append(claim)
    return True


def free_port(cluster_bus=False):
    """A port that is ours for the rest of the run, and with `cluster_bus` its bus port too."""
    for port in random.SystemRandom().sample(_PORTS, 500):
        if _claim(port) and (not cluster_bus or _claim(port + CLUSTER_BUS_OFFSET)):
            return port
    raise RuntimeError(f"found no free port in {_PORTS}")
