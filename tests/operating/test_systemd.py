"""systemd accepts the unit and rates it as hardened, and its commands work."""

import re
import subprocess

import pytest

from support.larder import ROOT, binary, run_larder

UNIT = (ROOT / "config/larder.service").read_text()
INSTALLED = "/usr/local/bin/larder"


def analyze(folder, text, *command):
    unit = folder / "larder.service"
    unit.write_text(text.replace(INSTALLED, str(binary())))
    return subprocess.run(["systemd-analyze", *command, unit], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("text", [UNIT, re.sub(r"(?m)^#(?=\w+=)", "", UNIT)], ids=["as shipped", "with a credential"])
def test_systemd_finds_no_fault_in_the_unit(tmp_path, text):
    verified = analyze(tmp_path, text, "verify")
    assert (verified.returncode, verified.stderr) == (0, "")


def test_a_misspelled_directive_would_be_found(tmp_path):
    assert "ProtectHouse" in analyze(tmp_path, UNIT.replace("ProtectHome", "ProtectHouse"), "verify").stderr


def test_the_units_exposure_is_two_out_of_ten_at_most(tmp_path):
    rated = analyze(tmp_path, UNIT, "security", "--offline=true", "--threshold=20")
    assert rated.returncode == 0, rated.stdout + rated.stderr


def test_larder_knows_the_units_variables_and_flags(tmp_path):
    (tmp_path / "larder.toml").write_text('backend = "redis://127.0.0.1"')
    (tmp_path / "backend-password").write_text("sesame")
    variables = re.findall(r"Environment=(\w+)=(?:/etc/larder|%d)/(.+)", UNIT)
    [flag] = re.findall(rf"ExecReload={INSTALLED} (.+)", UNIT)
    checked = run_larder(flag, env={name: str(tmp_path / file) for name, file in variables})
    assert checked.returncode == 0, checked.stderr
    assert "redis://127.0.0.1" in checked.stdout and str(tmp_path / "backend-password") in checked.stdout
