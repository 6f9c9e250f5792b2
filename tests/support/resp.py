"""RESP2 and RESP3 as Python values.

Strings are `str`; bytes that are not UTF-8 survive as surrogates, so a reply can always be sent back unchanged.
"""

from dataclasses import dataclass


class Status(str):
    """A simple string. It equals the bulk string of the same text; `type()` tells them apart."""


class Push(list):
    """A RESP3 push."""


@dataclass(frozen=True)
class Error:
    message: str


class error:
    """Equals any `Error` with this code whose message holds all of `words`, in any case."""

    def __init__(self, code, *words):
        self.code, self.words = code, words

    def __eq__(self, reply):
        if not isinstance(reply, Error) or reply.message.split(" ", 1)[0] != self.code:
            return False
        return all(word.lower() in reply.message.lower() for word in self.words)

    def __repr__(self):
        return f"error{(self.code, *self.words)!r}"


def to_text(data):
    return data.decode(errors="surrogateescape")


def to_bytes(argument):
    return argument if isinstance(argument, bytes) else str(argument).encode(errors="surrogateescape")


def encode(*command):
    return b"*%d\r\n" % len(command) + b"".join(b"$%d\r\n%s\r\n" % (len(p), p) for p in map(to_bytes, command))


_LINES = {
    b"+": lambda line: Status(to_text(line)),
    b"-": lambda line: Error(to_text(line)),
    b":": int,
    b"(": int,
    b",": float,
    b"#": lambda line: line == b"t",
    b"_": lambda line: None,
}
_BLOBS = {b"$": to_text, b"=": lambda blob: to_text(blob[4:]), b"!": lambda blob: Error(to_text(blob))}
_SEQUENCES = {b"*": list, b"~": list, b">": Push}


def decode(source):
    """Reads one frame from `source`, which has `line()` and `take(count)`."""
    header = source.line()
    kind, line = header[:1], header[1:]
    if kind in _LINES:
        return _LINES[kind](line)
    assert kind in (*_BLOBS, *_SEQUENCES, b"%", b"|"), f"not a frame: {header!r}"
    length = int(line)
    if length < 0:
        return None
    if kind in _BLOBS:
        blob = source.take(length + 2)
        assert blob.endswith(b"\r\n"), f"a string of {length} bytes ends in {blob[-2:]!r}"
        return _BLOBS[kind](blob[:-2])
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](decode(source) for _ in range(length))
    pairs = {decode(source): decode(source) for _ in range(length)}
    return pairs if kind == b"%" else decode(source)


def as_dict(reply):
    """A map, whichever protocol spelled it."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


def parse_info(text):
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line and not line.startswith("#"))
