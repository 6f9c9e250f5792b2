"""The crate and the image's build stage hold every file that the build reads."""

import re
import subprocess
from pathlib import Path

import pytest

from support.container import dockerfile
from support.larder import ROOT, binary


@pytest.fixture(scope="module")
def sources():
    """From the list that cargo leaves beside the binary, which includes the compiled-in scripts and pages."""
    _, listed = binary().with_suffix(".d").read_text().split(": ", 1)
    paths = [Path(path.replace("\\ ", " ")).resolve() for path in re.findall(r"(?:\\ |\S)+", listed)]
    found = {str(path.relative_to(ROOT)) for path in paths}
    assert {"src/main.rs", "lua/lib/ledger.lua", "src/admin/page/index.html"} <= found
    return found | {"Cargo.toml", "Cargo.lock"}


def test_the_crate_holds_every_source(sources):
    listed = subprocess.check_output(["cargo", "package", "--list", "--allow-dirty", "--quiet"], cwd=ROOT, text=True)
    assert sources - set(listed.splitlines()) == set()


def test_the_image_is_built_from_every_source(sources, tmp_path):
    copied = {name for line in dockerfile("COPY") if "--from" not in line for name in line.split()[:-1]}
    admitted = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert {Path(source).parts[0] for source in sources} <= copied <= admitted
    # The manifest must not need what is left out, such as an example that it names.
    for name in copied:
        (tmp_path / name).symlink_to(ROOT / name)
    subprocess.run(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=tmp_path, check=True)
