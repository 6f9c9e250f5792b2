import re
import subprocess
import sys

from support.larder import ROOT, binary


def test_fifty_requests_for_a_cold_view_compute_it_twice_at_most_with_a_guard_and_often_without():
    command = [sys.executable, ROOT / "examples/django/demo.py", "--larder", binary()]
    demo = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert demo.returncode == 0, demo.stderr
    counts = dict(re.findall(r"^(with\w*) a guard +requests: 50 +computed: (\d+)$", demo.stdout, re.MULTILINE))
    assert counts["with"] in ("1", "2")
    assert int(counts["without"]) > 5
