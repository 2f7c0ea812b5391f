"""Merges the trees that workers have made of a bucket's ranges of keys."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from cloudrestic.files.bucket.nodes import has_marker, name_for, named, part_of
from cloudrestic.files.bucket.source import ObjectSource
from cloudrestic.files.source import Entry, finished
from cloudrestic.format.folders import Folders, Piece, first_name, holding
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard


class _Parts(NamedTuple):
    """The trees that the workers have for one folder, and the cuts that lie in it."""

    prefix: str
    trees: Sequence[bytes]
    cuts: Sequence[str]


class JoinedRanges(ObjectSource):
    """A `Source` that reads no object. It opens only the folders and shards that a cut lies in."""

    def join(self, folders: Folders, trees: Sequence[bytes], cuts: Sequence[str]) -> None:
        """Take the root tree of each range. Call this before any other method."""
        self._folders = folders
        self._root = _Parts("", trees, cuts)

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        prefix, trees, cuts = cast(_Parts, directory.handle) if directory else self._root
        rests = (cut[len(prefix) :].partition("/") for cut in cuts)
        cut_folders = {name_for(part, "dir") for part, _, below in rests if below}
        for pieces in self._merged(trees, cut_folders):
            nodes = [piece for piece in pieces if isinstance(piece, Node)]
            if nodes and nodes[0].type == "dir" and (nodes[1:] or nodes[0].name in cut_folders):
                node = next(filter(has_marker, nodes), nodes[0])
                below = f"{prefix}{part_of(node)}/"
                subtrees = [each.subtree for each in nodes if each.subtree]
                parts = _Parts(below, subtrees, [cut for cut in cuts if cut.startswith(below)])
                yield Entry(node, self._location(below[:-1]), parts)
            else:
                yield finished(pieces[0])

    def _merged(self, trees: Sequence[bytes], opened: set[bytes]) -> Iterator[list[Piece]]:
        """Yield in order each node with those of the same name, and each shard that can stay."""
        heap: list[tuple[bytes, int, Iterator[Piece], Piece]] = []
        numbers, must_open = itertools.count(), holding(opened)

        def push(pieces: Iterator[Piece]) -> None:
            if piece := next(pieces, None):
                heapq.heappush(heap, (first_name(piece), next(numbers), pieces, piece))

        def pop() -> Piece:
            *_, rest, piece = heapq.heappop(heap)
            push(rest)
            return piece

        for tree in trees:
            push(self._folders.pieces(tree))
        while heap:
            name, same = heap[0][0], list[Piece]()
            while heap and heap[0][0] == name:
                piece = pop()
                if isinstance(piece, Shard) and (
                    same or must_open(piece) or (heap and heap[0][0] <= piece.last)
                ):
                    push(self._folders.pieces(piece))
                else:
                    same.append(piece)
            if same[1:]:
                # An object's worker did not see the folder of that name, which appeared later.
                for file in [n for n in same if isinstance(n, Node) and n.type != "dir"]:
                    same.remove(file)
                    push(iter([named(file, part_of(file), has_twin=True)]))
            if same:
                yield same
