"""tests/README.md names the tests of the guarantees."""

import re

from support.larder import ROOT


def test_every_test_that_the_guarantees_name_exists():
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "tests/README.md").read_text()))
    sources = "\n".join(path.read_text() for path in (ROOT / "tests").glob("*/test_*.py"))
    assert cited
    assert cited - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE)) == set()
