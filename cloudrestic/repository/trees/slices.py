"""Cuts a snapshot into slices of about equal size, and reads one slice as if it were the tree."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.format.folders import Piece, first_name
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.runtime.balance import even_cuts
from cloudrestic.runtime.job import Job

Path = tuple[bytes, ...]
"""The names that lead to a node. Paths compare in the order of a walk."""

_MOST_TREES = 4096
_ENTRY_SIZE = 500
_SAMPLES_IN_TREE = 64
_FINE_ENOUGH = 8
"""A shard is opened if it has more than this fraction of a slice."""


class Slice(NamedTuple):
    """The nodes from the path `start` up to, but without, `end`. An empty path is no bound."""

    start: Path = ()
    end: Path = ()

    def has(self, name: bytes) -> bool:
        """Return whether a name is between the bounds. Of adjacent slices, exactly one has it."""
        return self.start[:1] <= (name,) and not (self.end and self.end[0] <= name)

    def touches(self, first: bytes, last: bytes) -> bool:
        """Return whether the slice may have a node with such a name, or something below one."""
        return self.start[:1] <= (last,) and not (self.end and self.end <= (first,))

    def below(self, name: bytes) -> "Slice":
        return Slice(*(bound[1:] if bound[:1] == (name,) else () for bound in self))


WHOLE = Slice()


class SliceReader:
    """Reads only the nodes of one slice. A directory that is cut gets a made-up tree ID."""

    def __init__(self, reader: BlobReader, root: bytes, part: Slice) -> None:
        self._folders = reader.folders
        self._cut: dict[bytes, tuple[bytes, Slice]] = {}
        self.root = self._id_for(root, part)

    def resolve(self, tree_id: bytes) -> tuple[bytes, Slice]:
        """Return the real ID of a directory's tree, and the part of it that is in the slice."""
        return self._cut.get(tree_id, (tree_id, WHOLE))

    def nodes(self, tree_id: bytes) -> Iterator[Node]:
        tree, part = self.resolve(tree_id)
        if part == WHOLE:
            return self._folders.nodes(tree)
        nodes = self._folders.nodes(tree, lambda shard: part.touches(shard.first, shard.last))
        return (self._within(node, part) for node in nodes if part.touches(node.name, node.name))

    def _within(self, node: Node, part: Slice) -> Node:
        if node.subtree and (below := part.below(node.name)) != WHOLE:
            return replace(node, subtree=self._id_for(node.subtree, below))
        return node

    def _id_for(self, tree: bytes, part: Slice) -> bytes:
        if part == WHOLE:
            return tree
        self._cut[id := b"slice %d" % len(self._cut)] = tree, part
        return id


def cut_into_slices(reader: BlobReader, root: bytes, count: int, job: Job) -> list[Path]:
    """Return the paths at which all slices but the first begin. There may be fewer than asked for.

    It reads a limited number of trees, the largest first. The size of a tree that is not read
    follows from the index.
    """

    def weight_of(piece: Piece) -> int:
        if isinstance(piece, Shard):
            return piece.entries
        places = reader.index.find(BlobType.TREE, piece.subtree) if piece.subtree else ()
        return 1 + (places[0].size // _ENTRY_SIZE if places else 0)

    weights: list[tuple[Path, float]] = []
    unread: list[tuple[int, int, Path, bytes | Shard]] = [(0, 0, (), root)]
    for _ in range(_MOST_TREES):
        if not unread:
            break
        job.check()
        *_, folder, where = heapq.heappop(unread)
        with suppress(DamageError):  # The worker whose slice it is in reports that.
            pieces = list(reader.folders.pieces(where))
            step, files = 1 + len(pieces) // _SAMPLES_IN_TREE, 0
            share = sum(map(weight_of, pieces)) / count / _FINE_ENOUGH
            for piece in pieces:
                path, weight = (*folder, first_name(piece)), weight_of(piece)
                if isinstance(piece, Shard) and weight > share:
                    heapq.heappush(unread, (-1, -weight, folder, piece))
                elif isinstance(piece, Shard):
                    weights.append((path, weight))
                elif piece.type == "dir" and piece.subtree:
                    heapq.heappush(unread, (len(path), -weight, path, piece.subtree))
                else:
                    weights += [] if files % step else [(path, step)]
                    files += 1
    for _, weight, path, where in unread:
        weights.append(((*path, where.first) if isinstance(where, Shard) else path, -weight))
    return even_cuts(weights, count)
