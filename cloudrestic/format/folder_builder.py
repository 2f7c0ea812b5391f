"""Builds the tree of a bucket's folder, and cuts it into shards if it has too many entries."""

import copy
from collections.abc import Callable, Iterator, Sequence

from msgspec import Raw

from cloudrestic.format import shards
from cloudrestic.format.folders import Folders
from cloudrestic.format.shards import MOST_LEVELS, Shard, encode_shards, levels_ended_by
from cloudrestic.format.tree import TreeBuilder, join_entries, name_in

_Named = tuple[bytes, bytes | Raw]
"""An entry's name and its JSON."""


class FolderBuilder(TreeBuilder):
    """Builds a folder from entries and whole shards, which are added in order of name.

    The result depends only on the entries, and not on the shards in which they arrived.
    """

    def __init__(
        self, save: Callable[[bytes], bytes], folders: Folders, *, is_partial: bool = False
    ) -> None:
        """`save` stores a tree and returns its ID.

        With `is_partial`, any folder is sharded, so that a join can take most of it unread.
        """
        super().__init__()
        self._save = save
        self._folders = folders
        self._room = 0 if is_partial else shards.THRESHOLD
        """How many more entries fit into one tree. It is negative once the folder is sharded."""
        self._held: list[_Named | Shard] = []
        self._leaf: list[_Named] = []
        self._levels: list[list[Shard]] = [[] for _ in range(MOST_LEVELS + 1)]
        """The shards of each level that are not yet in a shard of the next."""
        self._ending = MOST_LEVELS
        """Up to which level the shards end before the next entry."""

    def add_entry(self, name: bytes, entry: bytes | Raw) -> None:
        if self.last_name is not None and name <= self.last_name:
            raise ValueError(f"node {name!r} is out of order")
        self.last_name = name
        if self._room < 0:
            self._place_entry(name, entry)
        else:
            self._hold((name, entry), 1)

    def add_entries(self, entries: Sequence[Raw]) -> None:
        for entry in entries:
            self.add_entry(name_in(entry), entry)

    def add_shard(self, shard: Shard) -> None:
        """Add all entries of a shard. It is read only if the cuts around it have moved."""
        if self.last_name is not None and shard.first <= self.last_name:
            raise ValueError(f"shard {shard.first!r} is out of order")
        self.last_name = shard.last
        if self._room < 0:
            self._place(shard)
        else:
            self._hold(shard, shard.entries)

    def copy(self) -> "FolderBuilder":
        other = copy.copy(self)
        other._held, other._leaf = self._held.copy(), self._leaf.copy()
        other._levels = [level.copy() for level in self._levels]
        return other

    def finish(self) -> bytes:
        if self._room >= 0:
            return join_entries(entry for _, entry in self._flat(self._held))
        top = max((level for level, each in enumerate(self._levels) if each), default=0)
        if not top:
            return join_entries(entry for _, entry in self._leaf)
        self._close(top)
        root: Sequence[Shard] | bytes = self._levels[top]
        while not isinstance(root, bytes) and len(root) == 1:
            root = self._folders.open(root[0])
        return root if isinstance(root, bytes) else encode_shards(root)

    def _hold(self, piece: _Named | Shard, entries: int) -> None:
        self._held.append(piece)
        self._room -= entries
        if self._room < 0:
            self._held.reverse()
            while self._held:
                self._place(self._held.pop())

    def _place(self, piece: _Named | Shard) -> None:
        if not isinstance(piece, Shard):
            self._place_entry(*piece)
            return
        ending = levels_ended_by(piece.last)
        if min(self._ending, ending) < piece.level:
            for below in self._opened(piece):
                self._place(below)
        else:
            self._close(self._ending)
            self._levels[piece.level].append(piece)
            self._ending = ending

    def _place_entry(self, name: bytes, entry: bytes | Raw) -> None:
        if self._ending:
            self._close(self._ending)
        self._leaf.append((name, entry))
        self._ending = levels_ended_by(name)

    def _close(self, top: int) -> None:
        """Store the unfinished shards up to this level."""
        if top and (leaf := self._leaf):
            tree = self._save(join_entries(entry for _, entry in leaf))
            self._levels[1].append(Shard(leaf[0][0], leaf[-1][0], 1, len(leaf), tree))
            self._leaf = []
        for level in range(2, top + 1):
            if group := self._levels[level - 1]:
                tree, entries = self._save(encode_shards(group)), sum(s.entries for s in group)
                shard = Shard(group[0].first, group[-1].last, level, entries, tree)
                self._levels[level].append(shard)
                self._levels[level - 1] = []

    def _opened(self, shard: Shard) -> list[_Named | Shard]:
        found = self._folders.entries(shard)
        return [each if isinstance(each, Shard) else (name_in(each), each) for each in found]

    def _flat(self, pieces: Sequence[_Named | Shard]) -> Iterator[_Named]:
        for piece in pieces:
            yield from self._flat(self._opened(piece)) if isinstance(piece, Shard) else (piece,)
