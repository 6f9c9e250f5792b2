"""A private network, in which a test can be a client that is not on loopback."""

import ctypes
import os
import subprocess
from contextlib import contextmanager

# Addresses reserved for documentation.
ELSEWHERE, ELSEWHERE_V6 = "192.0.2.1", "2001:db8::1"

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


@contextmanager
def private_network():
    """Moves this thread, and the processes that it starts, into a new network namespace. Needs root."""
    original = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    try:
        assert _libc.unshare(_CLONE_NEWNET) == 0, f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}"
        try:
            commands = f"link set lo up\naddress add {ELSEWHERE} dev lo\naddress add {ELSEWHERE_V6} dev lo nodad\n"
            subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)
            yield
        finally:
            assert _libc.setns(original, _CLONE_NEWNET) == 0
    finally:
        os.close(original)
