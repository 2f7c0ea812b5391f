"""Defines shards, the subdirectories into which a bucket's huge folder is cut.

A tree is one blob, so it cannot hold millions of entries. The cuts depend on the names alone, so a
change to one entry rewrites one shard. The format is in docs/internals/stored-formats.md.
"""

import hashlib
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.tree import decode_tree, encode_tree

THRESHOLD = 100_000
"""A folder with more entries than this is sharded."""
FAN_OUT = 1024
"""The average number of entries in a shard, and of shards in a shard of the next level."""
MOST_LEVELS = 6

_START = b'{"nodes":[{"name":"shard%key-'
_NAME = re.compile(rb"shard%key-[0-9a-f]{16}")
_XATTR = b"user.cloudrestic.shard"
_FACTS = re.compile(rb"([1-%d])/([0-9]{1,18})/([^/]+)/([^/]+)" % MOST_LEVELS)
_TYPE, _MODE = type_and_mode(0o040755)


class Shard(NamedTuple):
    """A part of a folder. It has all of the folder's entries from `first` to `last`."""

    first: bytes
    last: bytes
    level: int
    """A shard of level 1 holds entries. Any other holds shards of the level below its own."""
    entries: int
    """How many of the folder's entries it had when it was made."""
    tree: bytes


def levels_ended_by(name: bytes) -> int:
    """Return up to which level the shards end with the entry of this name. It is mostly 0."""
    number, levels = int.from_bytes(hashlib.sha256(name).digest()[:8]), 0
    while not number % FAN_OUT and levels < MOST_LEVELS:
        number, levels = number // FAN_OUT, levels + 1
    return levels


def encode_shards(shards: Sequence[Shard]) -> bytes:
    return encode_tree(
        Node(
            name=b"shard%%key-%016x" % number,
            type=_TYPE,
            mode=_MODE,
            utc_offsets=(0, 0, 0),
            xattrs=((_XATTR, b"%d/%d/%b/%b" % (each.level, each.entries, each.first, each.last)),),
            subtree=each.tree,
        )
        for number, each in enumerate(shards)
    )


def shard_of(node: Node) -> Shard | None:
    """Return the shard that a node stands for, if any.

    No key gets such a name. A directory on a disk may have it, but has an inode and a time too.
    """
    if node.inode or node.mtime_ns or node.type != "dir" or not _NAME.fullmatch(node.name):
        return None
    facts = _FACTS.fullmatch(dict(node.xattrs).get(_XATTR, b""))
    if not (facts and node.subtree):
        return None
    return Shard(facts[3], facts[4], int(facts[1]), int(facts[2]), node.subtree)


def shards_in(tree: bytes) -> list[Shard] | None:
    """Return a tree's shards, or None if it is an ordinary tree."""
    if not tree.startswith(_START):
        return None
    shards = []
    for node in decode_tree(tree):
        if not (shard := shard_of(node)):
            return None
        shards.append(shard)
    if any(each.first > each.last for each in shards) or any(
        a.last >= b.first or a.level != b.level for a, b in pairwise(shards)
    ):
        raise DamageError("its shards are not in order")
    return shards
