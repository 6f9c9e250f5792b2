"""The bad week runs, and tells a wrong answer from a right one."""

import os
import re
import subprocess
import sys

from support.larder import ROOT, binary


def test_a_change_by_psql_gives_wrong_answers_unless_larder_follows_postgres():
    part = ["--only", "week", "--day", "psql", "--setup", "larder"]
    command = [sys.executable, "-B", ROOT / "benches/libraries/main.py", "--larder", binary(), *part]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    report = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    by_default, following = (int(count.replace(",", "")) for count in re.findall(r" / ([\d,]+) \|", report))
    assert by_default > 100 and following < by_default / 2
