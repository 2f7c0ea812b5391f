"""Renames nodes whose name occurs twice in a tree, as other programs have written such trees."""

import hashlib
from collections.abc import Iterator

from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.format.node import Node

RENAMED = "renamed, since its name occurs twice"
"""The `error` of a node that was given another name."""
_STEM = 100


def new_name(name: bytes, tree: bytes, number: int) -> bytes:
    """Return a valid name that the tree cannot contain, as it derives from the tree's own hash."""
    digest = hashlib.sha256(b"%b %d" % (tree, number)).hexdigest()[:12].encode()
    return b"%b.renamed-%b" % (name[:_STEM].replace(b"/", b"_").replace(b"\0", b"_"), digest)


def with_distinct_names(tree: bytes, nodes: Iterator[Node]) -> Iterator[Node]:
    """Yield the nodes, with duplicates renamed.

    Of two nodes with the same name the first keeps it, unless the first is not a directory and is
    directly followed by a directory of that name.
    """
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
