"""Decodes a tree into runs of plain files, and nodes for its other entries."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence

from msgspec import Raw

from cloudrestic.errors import DamageError
from cloudrestic.format.duplicate_names import with_distinct_names
from cloudrestic.format.file_run import FileRun
from cloudrestic.format.node import Node
from cloudrestic.format.tree import decode_node, decode_tree, split_entries
from cloudrestic.native import decode_files

_AT_A_TIME = 512
_RUN_OR_ODD = re.compile(rb"n+|\?")


class StoredRun(FileRun):
    """A run from a tree. Its names are safe, and differ from all others in the tree."""

    __slots__ = ("_entries", "all_names")

    def __init__(self, records: bytes | bytearray, entries: Sequence[Raw]) -> None:
        super().__init__(records)
        self.all_names = self.names()
        self._entries = entries

    def node(self, number: int) -> Node:
        return decode_node(self._entries[number])


def decode_in_runs(id: bytes, tree: bytes) -> Iterator[Node | StoredRun]:
    """Yield what `with_distinct_names` does, with runs in place of plain files.

    Names that ascend are distinct. At the first that does not, and at any damage, the reference
    takes over. Each piece is held back until the next is seen, as that one may repeat its name.
    """
    held: Node | StoredRun | None = None
    last, count = b"", 0
    try:
        for piece in _pieces(split_entries(tree)):
            names = [piece.name] if isinstance(piece, Node) else piece.all_names
            if not all(map(operator.lt, [last, *names], names)):
                break
            if held is not None:
                yield held
                count += 1 if isinstance(held, Node) else len(held)
            held, last = piece, names[-1]
        else:
            yield from () if held is None else (held,)
            return
    except DamageError:
        pass
    yield from itertools.islice(with_distinct_names(id, decode_tree(tree)), count, None)


def _pieces(entries: list[Raw]) -> Iterator[Node | StoredRun]:
    for first in range(0, len(entries), _AT_A_TIME):
        some = entries[first : first + _AT_A_TIME]
        files = FileRun(decode_files(some))
        for match in _RUN_OR_ODD.finditer(files.states()):
            start, end = match.span()
            if match[0] == b"?":
                yield decode_node(some[start])
            else:
                yield StoredRun(files.part(start, end).records, some[start:end])
