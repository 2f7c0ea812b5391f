"""Rewrites the trees of snapshots, without recursion. Unedited nodes keep their exact bytes."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress

from msgspec import Raw

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import edit
from cloudrestic.format.node import Node
from cloudrestic.format.shards import shard_of
from cloudrestic.format.tree import decode_node, join_entries
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.trees.walk import check_depth
from cloudrestic.runtime.job import Job

Entry = bytes | Raw
"""The JSON of a node: `Raw` as it was stored, or bytes after it was edited."""

_Task = Generator[tuple[bytes, bytes], bytes | None, bytes | None]
"""A generator that rewrites one tree. It yields each (subtree, path), and is sent the new ID."""


class TreeRewriter(ABC):
    """The base class for editing trees. A tree is rewritten once, under the first path it has."""

    goes_by_path = False
    """Set this to rewrite a tree separately under each of its paths."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._unchanged = BlobSet()
        self._changed: dict[bytes, bytes | None] = {}

    def rewrite(self, root: bytes) -> bytes | None:
        """Return the new tree's ID, which may be unchanged, or None if it is lost or dropped."""
        stack = [self._tree(root, b"")]
        outcome = None
        while stack:
            try:
                stack.append(self._tree(*stack[-1].send(outcome)))
                outcome = None
            except StopIteration as done:
                stack.pop()
                outcome = done.value
        return outcome

    @abstractmethod
    def load(self, id: bytes) -> list[Raw] | None:
        """Return a tree's entries, or None if the tree is lost."""

    @abstractmethod
    def save(self, tree: bytes) -> bytes:
        """Store a new tree, and return its ID."""

    @abstractmethod
    def file(self, entry: Raw, node: Node, path: bytes) -> Entry:
        """Return the entry to store for a regular file."""

    def node(self, entry: Raw, folder: bytes) -> Node | None:
        """Decode an entry of the directory `folder`. Return None to leave the entry out."""
        return decode_node(entry)

    def lost_subtree(self, path: bytes, node: Node) -> bytes | None:
        """Return a tree for a directory or shard whose own is lost, or None to leave it so."""
        return None

    def drops_if_empty(self, path: bytes) -> bool:
        """Return whether to drop this directory if nothing is left in it."""
        return False

    def keep(self, id: bytes) -> None:  # noqa: B027
        """Take note of a tree that stays unchanged."""

    def _tree(self, id: bytes, path: bytes) -> _Task:
        self._job.check()
        if self.goes_by_path:
            check_depth(path.count(b"/"))
        elif id in self._unchanged or id in self._changed:
            return self._changed.get(id, id)
        if (entries := self.load(id)) is None:
            self._changed[id] = None
            return None
        new: list[Entry] = []
        is_sharded = bool(entries) and all(map(_is_shard, entries))
        for entry in entries:
            if is_sharded:  # A shard has its folder's path.
                node: Node | None = decode_node(entry)
            else:
                node = self.node(entry, path)
            if node:
                place = path if is_sharded else b"%b/%b" % (path, node.name)
                if node.type == "dir":
                    subtree = (yield node.subtree, place) if node.subtree else None
                    if subtree or not self.drops_if_empty(place):
                        subtree = subtree or self.lost_subtree(place, node)
                        new.append(_with_subtree(entry, node, subtree))
                else:
                    new.append(self.file(entry, node, place) if node.type == "file" else entry)
        if not new and self.drops_if_empty(path):
            return None
        if len(new) == len(entries) and all(isinstance(entry, Raw) for entry in new):
            self._unchanged.add(id)
            self.keep(id)
            return id
        self._changed[id] = self.save(join_entries(new))
        return self._changed[id]


def _with_subtree(entry: Raw, node: Node, subtree: bytes | None) -> Entry:
    return edit(entry, subtree=subtree.hex()) if subtree and subtree != node.subtree else entry


def _is_shard(entry: Raw) -> bool:
    with suppress(DamageError):
        return shard_of(decode_node(entry)) is not None
    return False
