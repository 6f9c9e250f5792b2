"""docs/commands.md agrees with what `COMMAND DOCS` says."""

import re

import pytest

from support.larder import ROOT, Larder
from support.resp import as_dict

SECTIONS = dict(re.findall(r"^## (\w+)\n(.*?)(?=^## |\Z)", (ROOT / "docs/commands.md").read_text(), re.M | re.S))


@pytest.fixture(scope="module")
def documented():
    with Larder() as larder:
        everything = {name.upper(): as_dict(docs) for name, docs in as_dict(larder("COMMAND", "DOCS")).items()}
    return {name: docs for name, docs in everything.items() if docs.get("group") == "larder"}


def spell(argument):
    """One of `COMMAND DOCS`'s arguments, as a line of syntax has it."""
    argument = as_dict(argument)
    flags = argument.get("flags", [])
    parts = [spell(part) for part in argument.get("arguments", [])]
    body = {"oneof": " | ".join(parts), "block": " ".join(parts), "pure-token": ""}.get(
        argument["type"], argument["name"]
    )
    text = f"{argument.get('token', '')} {body}".strip()
    if "multiple" in flags and "multiple_token" not in flags:
        text += "..."
    if "optional" in flags:
        text = f"[{text}]"
    return f"{text}..." if "multiple_token" in flags else text


def test_each_of_larders_commands_has_a_section(documented):
    assert set(SECTIONS) == set(documented)


@pytest.mark.parametrize("name", SECTIONS)
def test_a_section_opens_with_the_commands_syntax_and_summary(documented, name):
    _, syntax, rest = SECTIONS[name].split("```", 2)
    assert syntax.split() == " ".join([name, *map(spell, documented[name]["arguments"])]).split()
    assert rest.strip().splitlines()[0].replace("`", "") == f"{documented[name]['summary']}."
    assert "**Reply:**" in rest
