"""The worked example does what the docs say."""

import json
import re
import subprocess
import sys
import urllib.request

from support.larder import ROOT, binary
from support.ports import HOST, free_port
from support.process import Server

EXAMPLE = ROOT / "examples/wallet"


def test_a_month_then_two_then_the_same_month_cost_five_four_and_no_requests():
    command = [sys.executable, EXAMPLE / "demo.py", "--larder", binary()]
    demo = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert demo.returncode == 0, demo.stderr
    rows = re.findall(r"^(.+?) +BUCKETGET .* 1w +(\d+) +(\d+) +\d+ ms$", demo.stdout, re.MULTILINE)
    assert rows[:3] == [("a month", "90", "5"), ("two months", "180", "4"), ("the same month again", "90", "0")]
    assert rows[3][::2] == ("a warmed wallet", "0")
    assert int(rows[3][1]) >= 29


def test_the_origin_runs_by_itself_and_agrees_with_itself_about_any_range(start):
    port = free_port()
    origin = Server("origin", [sys.executable, EXAMPLE / "origin.py", "--listen", f"{HOST}:{port}", "--delay", 0])
    origin.port = port
    start(origin)

    def fetch(begin, end):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{HOST}:{port}/tx?wallet=w&from={begin}&to={end}") as response:
            return json.load(response)["data"]

    assert fetch(0, 300_000) + fetch(300_000, 900_000) == fetch(0, 900_000) != []
