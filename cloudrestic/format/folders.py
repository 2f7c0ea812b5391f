"""Reads directories as flat lists of nodes, whether they are stored as one tree or as shards."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import TypeVar

from msgspec import Raw

from cloudrestic.errors import REPAIR_HINT, DamageError
from cloudrestic.format.duplicate_names import with_distinct_names
from cloudrestic.format.ids import short
from cloudrestic.format.node import Node, is_safe_name
from cloudrestic.format.shards import Shard, shards_in
from cloudrestic.format.tree import decode_node, decode_tree, name_in, split_entries
from cloudrestic.format.tree_runs import StoredRun, decode_in_runs

T = TypeVar("T")

Piece = Node | Shard
Enter = Callable[[Shard], bool]
"""Decides whether a shard is read."""

_SHARDS_KEPT = 16


def damaged_tree(id: bytes, cause: DamageError) -> DamageError:
    return DamageError(f"tree {short(id)} is damaged: {cause}", REPAIR_HINT)


def first_name(piece: Piece) -> bytes:
    return piece.name if isinstance(piece, Node) else piece.first


def holding(names: Iterable[bytes]) -> Enter:
    """Return a test for the shards in which any of these names would be."""
    ordered = sorted(names)

    def enter(shard: Shard) -> bool:
        position = bisect_left(ordered, shard.first)
        return position < len(ordered) and ordered[position] <= shard.last

    return enter


class Folders:
    """Reads directories through a function that returns the verified text of a tree."""

    def __init__(self, load: Callable[[bytes], bytes]) -> None:
        self.load = load

    def open(self, where: bytes | Shard) -> bytes | list[Shard]:
        """Load a directory's tree or a shard. Return its shards, or its text if it has entries."""
        id = _id_of(where)
        text = self.load(id)
        try:
            if not isinstance(where, Shard):
                return shards_in(text) or text
            if where.level == 1:
                return text
            if (shards := shards_in(text)) is None and not split_entries(text):
                return []  # A repair or a rewrite has emptied it.
            if not shards or shards[0].level != where.level - 1:
                raise DamageError("it is not a shard of its level")
            _expect_within(where, shards[0].first, shards[-1].last)
            return shards
        except DamageError as error:
            raise damaged_tree(id, error) from None

    def nodes(self, tree: bytes, enter: Enter = lambda shard: True) -> Iterator[Node]:
        """Return a directory's nodes, with distinct names.

        A malformed node raises when it is reached. Damage in a shard raises after the other shards.
        """
        if isinstance(opened := self.open(tree), bytes):
            return _nodes_in(tree, opened)
        return (piece for piece in self._pieces(opened, enter) if isinstance(piece, Node))

    def nodes_and_runs(
        self, tree: bytes, enter: Enter = lambda shard: True
    ) -> Iterator[Node | StoredRun]:
        """Do as `nodes`, with runs in place of plain files."""
        if isinstance(opened := self.open(tree), bytes):
            return naming_tree(tree, decode_in_runs(tree, opened))
        return (piece for piece in self._pieces(opened, enter) if isinstance(piece, Node))

    def pieces(self, where: bytes | Shard, enter: Enter = lambda shard: False) -> Iterator[Piece]:
        """Do as `nodes`, but also yield the shards that are not read."""
        if isinstance(opened := self.open(where), bytes):
            return _nodes_in(where, opened)
        return self._pieces(opened, enter)

    def entries(self, where: bytes | Shard) -> Sequence[Raw] | Sequence[Shard]:
        """Do as `open`, but split the text into the JSON of each node."""
        if not isinstance(opened := self.open(where), bytes):
            return opened
        try:
            return split_entries(opened)
        except DamageError as error:
            raise damaged_tree(_id_of(where), error) from None

    def find(self, tree: bytes, name: bytes) -> Node | None:
        return next((n for n in self.nodes(tree, holding([name])) if n.name == name), None)

    def by_name(self, tree: bytes) -> Mapping[bytes, Node]:
        """Return a directory's nodes, without those whose name would lead outside it."""
        if isinstance(opened := self.open(tree), bytes):
            return {node.name: node for node in _nodes_in(tree, opened) if is_safe_name(node.name)}
        return ShardedFolder(self, opened)

    def shards(self, where: bytes | Shard) -> Iterator[Shard]:
        """Yield a directory's shards of all levels."""
        opened = self.open(where)
        for shard in () if isinstance(opened, bytes) else opened:
            yield shard
            yield from self.shards(shard) if shard.level > 1 else ()

    def pairs(
        self, old: bytes | None, new: bytes | None
    ) -> Iterator[tuple[Node | None, Node | None]]:
        """Yield the nodes of two directories side by side, by name. Equal shards are skipped."""
        sides = left, right = self.stack(old), self.stack(new)
        while left or right:
            name = min(first_name(side[-1]) for side in sides if side)
            a, b = (side.pop() if side and first_name(side[-1]) == name else None for side in sides)
            if not (isinstance(a, Shard) or isinstance(b, Shard)):
                yield a, b
            elif a != b:
                level = max(piece.level for piece in (a, b) if isinstance(piece, Shard))
                for side, piece in ((left, a), (right, b)):
                    if isinstance(piece, Shard) and piece.level == level:
                        side += self.stack(piece)
                    elif piece:
                        side.append(piece)

    def stack(self, where: bytes | Shard | None) -> list[Piece]:
        """Return the nodes or the shards of one tree, with the first name at the end."""
        return sorted(self.pieces(where), key=first_name, reverse=True) if where else []

    def _pieces(self, shards: Sequence[Shard], enter: Enter) -> Iterator[Piece]:
        damage = None
        for shard in shards:
            try:
                yield from self.pieces(shard, enter) if enter(shard) else (shard,)
            except DamageError as error:
                damage = damage or error
        if damage:
            raise damage


class ShardedFolder(Mapping[bytes, Node]):
    """The nodes of a sharded directory by name. Only the last few shards stay in memory."""

    def __init__(self, folders: Folders, shards: Sequence[Shard]) -> None:
        self._folders = folders
        self._shards = shards
        self._inner = lru_cache(_SHARDS_KEPT)(folders.open)
        self._leaf = lru_cache(_SHARDS_KEPT)(self._entries_by_name)

    def __getitem__(self, name: bytes) -> Node:
        shards = self._shards
        while (position := bisect_left(shards, name, key=attrgetter("last"))) < len(shards):
            if (shard := shards[position]).first > name:
                break
            if shard.level == 1:
                return decode_node(self._leaf(shard)[name])
            shards = [each for each in self._inner(shard) if isinstance(each, Shard)]
        raise KeyError(name)

    def __iter__(self) -> Iterator[bytes]:
        for shard in self._shards:
            for leaf in [shard] if shard.level == 1 else self._folders.shards(shard):
                yield from self._leaf(leaf) if leaf.level == 1 else ()

    def __len__(self) -> int:
        """Return an upper bound, which is exact unless the snapshot was rewritten."""
        return min(sum(shard.entries for shard in self._shards), 1 << 24)

    def _entries_by_name(self, shard: Shard) -> dict[bytes, Raw]:
        entries = split_entries(self._folders.load(shard.tree))
        named = {name_in(entry): entry for entry in reversed(entries)}
        _expect_within(shard, min(named, default=shard.first), max(named, default=shard.last))
        return {name: named[name] for name in sorted(named) if is_safe_name(name)}


def naming_tree(id: bytes, items: Iterator[T]) -> Iterator[T]:
    """Pass on what is decoded from a tree, and name the tree if that meets damage."""
    try:
        yield from items
    except DamageError as error:
        raise damaged_tree(id, error) from None


def _nodes_in(where: bytes | Shard, text: bytes) -> Iterator[Node]:
    nodes = decode_tree(text)
    if isinstance(where, Shard):
        nodes = (node for node in nodes if _expect_within(where, node.name, node.name))
    return naming_tree(_id_of(where), with_distinct_names(_id_of(where), nodes))


def _expect_within(shard: Shard, first: bytes, last: bytes) -> bool:
    """Raise unless the names belong in the shard. Otherwise a name could occur in two shards."""
    if first < shard.first or last > shard.last:
        raise DamageError("it has a name that belongs in another shard")
    return True


def _id_of(where: bytes | Shard) -> bytes:
    return where.tree if isinstance(where, Shard) else where
