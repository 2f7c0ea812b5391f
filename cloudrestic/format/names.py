"""Giving each node of a tree a name of its own. Other programs have repeated names."""

import hashlib
from collections.abc import Iterator

from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.format.node import Node

RENAMED = "renamed, since its name occurs twice"
"""The `error` of a node that was given another name."""
_STEM = 100


def new_name(name: bytes, tree: bytes, number: int) -> bytes:
    """A legal name that the tree cannot have, since it is made from the tree's own hash."""
    digest = hashlib.sha256(b"%b %d" % (tree, number)).hexdigest()[:12].encode()
    return b"%b.renamed-%b" % (name[:_STEM].replace(b"/", b"_").replace(b"\0", b"_"), digest)


def with_distinct_names(tree: bytes, nodes: Iterator[Node]) -> Iterator[Node]:
    """Of two with one name the first keeps it, unless the one right after it is a directory."""
    names, renamed = set(), 0
    for node, following in _with_next(nodes):
        gives_way = following and following.name == node.name and following.type == "dir"
        if node.name in names or (gives_way and node.type != "dir"):
            renamed += 1
            yield replace(node, name=new_name(node.name, tree, renamed), error=RENAMED)
        else:
            names.add(node.name)
            yield node


def _with_next(nodes: Iterator[Node]) -> Iterator[tuple[Node, Node | None]]:
    node = next(nodes, None)
    while node:
        try:
            following = next(nodes, None)
        except DamageError:
            yield node, None
            raise
        yield node, following
        node = following
