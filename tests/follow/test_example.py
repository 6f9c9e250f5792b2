"""The demo does what the docs say."""

import re
import subprocess

from support.larder import ROOT, binary


def test_the_demo_shows_a_hit_become_a_miss():
    demo = subprocess.run([ROOT / "examples/postgres/run", binary()], capture_output=True, text=True, timeout=100)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    reads = re.findall(r"MEMOGET (\S+)\n1\) \"?(\w+)", demo.stdout)
    assert reads == [("price:1", "hit"), ("price:1", "miss"), ("price:2", "hit")]
