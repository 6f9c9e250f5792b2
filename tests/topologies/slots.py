"""Choosing keys by where a Cluster puts them."""

import binascii
import itertools

from support.cluster import SLOTS

LEDGER = "larder:tags"


def slot_of(key):
    """For a key without braces."""
    return binascii.crc_hqx(key.encode(), 0) % SLOTS


def key_on(node, stem="key"):
    """A key that `node` owns now."""
    ranges = [
        range(first, last + 1) for first, last, primary, *_ in node("CLUSTER", "SLOTS") if primary[1] == node.port
    ]
    names = (f"{stem}{number}" for number in itertools.count())
    return next(name for name in names if any(slot_of(name) in owned for owned in ranges))
