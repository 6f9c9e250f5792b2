"""The docs' redis-cli sessions show what really happens, and their links lead somewhere.

A `console` block that has a `127.0.0.1:6380>` prompt is played from that prompt on, against a new embedded larder.

- `<name>` in the output stands for any text, and in later commands for the text that it last stood for.
- A line such as `# 2 seconds later` lets that time pass.
"""

import os
import re
import select
import subprocess
import time
from dataclasses import dataclass, field
from urllib.parse import unquote

import pytest

from support.larder import ROOT, Larder

PAGES = sorted([*ROOT.glob("README.md"), ROOT / "SECURITY.md", ROOT / "tests/README.md", *ROOT.glob("docs/*.md")])
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PROMPT = re.compile(r"127\.0\.0\.1:6380(?:\[\d+\])?(?:\(TX\))?> (.*)")
PAUSE = re.compile(r"# ([\d.]+) seconds? later")
PLACEHOLDER = re.compile(r"<([a-z][\w-]*)>")
# redis-cli adds this line after a slow reply.
ELAPSED = re.compile(r"\(\d+\.\d+s\)")
END = "the end of the session"


@dataclass
class Step:
    command: str
    output: list = field(default_factory=list)
    pause_after: float = 0


def parse_session(block):
    steps = []
    for line in block.splitlines():
        if prompt := PROMPT.fullmatch(line):
            steps.append(Step(prompt[1]))
        elif steps and (pause := PAUSE.fullmatch(line)):
            steps[-1].pause_after = float(pause[1]) + 0.01
        elif steps and line.strip():
            steps[-1].output.append(line.rstrip())
    return steps


def sessions():
    for page in PAGES:
        text = page.read_text()
        for block in FENCE.finditer(text):
            if block[1] == "console" and (steps := parse_session(block[2])):
                yield pytest.param(steps, id=f"{page.name}:{len(text[: block.start()].splitlines()) + 1}")


def next_line(cli):
    """The next line of output that is worth comparing."""
    # Unlike select, poll takes descriptors past 1024, which a long run reaches.
    output = select.poll()
    output.register(cli.stdout)
    while True:
        assert output.poll(15_000), "redis-cli printed fewer lines than the docs show"
        line = cli.stdout.readline()
        assert line, "redis-cli exited"
        text = line.decode().rstrip()
        if text and not ELAPSED.fullmatch(text):
            return text


def play(steps, port):
    values = {}
    command = ["redis-cli", "--no-raw", "-p", str(port)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, bufsize=0, env={"PATH": os.environ["PATH"]}, **pipes) as cli:
        try:
            # The last step shows up any output that the docs leave out.
            for step in [*steps, Step(f'ECHO "{END}"', [f'"{END}"'])]:
                typed = PLACEHOLDER.sub(lambda name: values.get(name[1], name[0]), step.command)
                cli.stdin.write(typed.encode() + b"\n")
                for expected in step.output:
                    parts, printed = PLACEHOLDER.split(expected), next_line(cli)
                    match = re.fullmatch("(.+?)".join(map(re.escape, parts[::2])), printed)
                    assert match, f"after {typed}: the docs show {expected!r}, and redis-cli printed {printed!r}"
                    values.update(zip(parts[1::2], match.groups(), strict=True))
                time.sleep(step.pause_after)
        finally:
            cli.kill()


@pytest.mark.parametrize("steps", list(sessions()))
def test_a_session_plays_as_shown(start, steps):
    play(steps, start(Larder()).port)


@pytest.mark.parametrize("output", ['1) "x"\n2) "y"', "1) (nil)"], ids=["different", "incomplete"])
def test_a_session_that_shows_the_wrong_output_fails(start, output):
    with pytest.raises(AssertionError, match="the docs show"):
        play(parse_session(f"127.0.0.1:6380> MGET a b\n{output}"), start(Larder()).port)


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / unquote(path) if path else page
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    links = re.findall(r"\]\(([^)\s]+)", prose(page))
    assert [link for link in links if not re.match(r"[a-z]+:", link) and not resolves(page, link)] == []
