"""The programs in examples/ run, each with its language's stock client."""

import os
import subprocess
import sys

import pytest

from support.larder import ROOT

EXAMPLES = ROOT / "examples"
RECIPES = {
    "python": [sys.executable, EXAMPLES / "python/tour.py"],
    "node": ["node", EXAMPLES / "node/tour.js"],
    "php": ["php", EXAMPLES / "php/tour.php"],
    "ruby": ["ruby", EXAMPLES / "ruby/tour.rb"],
    # cargo build --examples
    "rust": [ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/examples/rust"],
}
TOUR = """\
page: modified hello
page: unchanged
counting likes
likes: 7
likes: 7
counting likes
likes: 7
news: old news
weather: the database is down
loading sales from 1704067200 to 1704240000
sales: 2
loading sales from 1704240000 to 1704412800
sales: 4
"""


def run(*command):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_a_recipe_shows_all_four_patterns(larder, recipe):
    assert run(*recipe, larder.port) == TOUR
