import ssl
import subprocess

import pytest


class Authority:
    """A certificate authority in a folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.path, self._key = self._certify("authority", "-addext", "keyUsage=keyCertSign")

    def issue(self, names="DNS:localhost,IP:127.0.0.1,IP:::1"):
        """The paths of a certificate and its key."""
        extensions = ["-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
        return self._certify(
            f"leaf{len(list(self.folder.iterdir()))}", "-CA", self.path, "-CAkey", self._key, *extensions
        )

    def context(self, identity=None):
        """For a client that trusts this authority."""
        context = ssl.create_default_context(cafile=self.path)
        if identity:
            context.load_cert_chain(*identity)
        return context

    def _certify(self, name, *options):
        certificate, key = self.folder / f"{name}.crt", self.folder / f"{name}.key"
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-subj", f"/CN={self.folder.name} {name}", "-days", "2", "-keyout", key, "-out", certificate]
        subprocess.run([*command, *options], check=True, capture_output=True)
        return certificate, key


@pytest.fixture(scope="package")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"))


@pytest.fixture(scope="package")
def stranger(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("theirs"))


@pytest.fixture
def exercise():
    """Checks every kind of connection that larder makes: shared, pinned, tracking and subscribing."""

    def check(first, second):
        big = "0123456789" * 300_000
        assert first.pipeline(["SET", "big", big], ["GET", "big"], ["DEL", "big"]) == ["OK", big, 1]
        assert first.transaction(["MTSET", "k", "v", 1], ["MTGET", "k", 0]) == ["OK", "v"]
        token = first("MEMOGET", "cold")[2]
        second.send("MEMOGET", "cold")
        assert [first("MEMOSET", "cold", token, "v"), second.read()] == [1, ["hit", "v", None]]
        assert [second("SUBSCRIBE", "c"), first("PUBLISH", "c", "hi")] == [["subscribe", "c", 1], 1]
        assert second.read() == ["message", "c", "hi"]

    return check
