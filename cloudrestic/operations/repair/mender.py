"""Rewriting trees without what the repository has lost. All else stays as it is, to the byte."""

from collections.abc import Callable, Generator
from functools import cached_property

from msgspec import Raw

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format.documents import edit
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.index import IndexedPack
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.format.tree import decode_node, join_entries, split_entries
from cloudrestic.operations.repair.salvage import read_headers, unreadable
from cloudrestic.repository.blob_index import BlobIndex, BlobSet, Place
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.inventory import Inventory
from cloudrestic.repository.repository import Repository

_Task = Generator[tuple[bytes, bytes], bytes | None, bytes | None]
"""Mends one tree. It asks for each (subtree, path) and is sent the outcome, as it gives its own:
a tree's ID, or None if it cannot be read."""


class Mender:
    """Refuses where the index is out of date: a blob that it lacks may well be there."""

    def __init__(
        self, repo: Repository, index: BlobIndex, writer: BlobWriter, report: Callable[[str], None]
    ) -> None:
        self._repo = repo
        self._reader = BlobReader(repo, index)
        self._inventory = Inventory(repo, index)
        self._writer = writer
        self._report = report
        self._intact = BlobSet()
        self._mended: dict[bytes, bytes | None] = {}

    def mend(self, root: bytes) -> bytes | None:
        """The same ID if all is well, and None if not even the root can be read."""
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

    def _tree(self, id: bytes, path: bytes) -> _Task:
        self._repo.job.check()
        if id in self._intact or id in self._mended:
            return self._mended.get(id, id)
        if (entries := self._entries(id)) is None:
            self._mended[id] = None
            return None
        mended: list[bytes | Raw] = []
        for entry in entries:
            if node := self._node(entry, path):
                place = b"%b/%b" % (path, node.name)
                if node.type == "dir":
                    subtree = (yield node.subtree, place) if node.subtree else None
                    mended.append(self._directory(entry, node, subtree, place))
                else:
                    mended.append(self._file(entry, node, place) if node.type == "file" else entry)
        if len(mended) == len(entries) and all(isinstance(entry, Raw) for entry in mended):
            self._intact.add(id)
            return id
        self._mended[id] = self._save(mended)
        return self._mended[id]

    def _entries(self, id: bytes) -> list[Raw] | None:
        if self._place(BlobType.TREE, id):
            try:
                return split_entries(self._reader.load(BlobType.TREE, id))
            except MissingFileError as error:
                raise unreadable(error) from None
            except DamageError:
                self._writer.distrust(BlobType.TREE, id)
        return None

    def _node(self, entry: Raw, folder: bytes) -> Node | None:
        try:
            node = decode_node(entry)
        except DamageError as error:
            self._report(f"dir {shown(folder or b'/')}: removed an entry, as {error}")
            return None
        if node.type in ("", "irregular"):
            self._report(f"file {shown(folder + b'/' + node.name)}: removed, as it has no type")
            return None
        return node

    def _directory(self, entry: Raw, node: Node, subtree: bytes | None, path: bytes) -> bytes | Raw:
        if subtree is None:
            self._report(f"dir {shown(path)}: replaced with an empty directory")
            subtree = self._save([])
        return entry if subtree == node.subtree else edit(entry, subtree=subtree.hex())

    def _file(self, entry: Raw, node: Node, path: bytes) -> bytes | Raw:
        found = [(id, place) for id in node.blob_ids() if (place := self._place(BlobType.DATA, id))]
        size = sum(place.size for _, place in found)
        if len(found) < node.blob_count:
            self._report(f"file {shown(path)}: removed missing content")
        elif size != node.size or node.content is None:
            self._report(f"file {shown(path)}: corrected its size")
        else:
            return entry
        return edit(entry, size=size or None, content=[id.hex() for id, _ in found])

    def _place(self, type: BlobType, id: bytes) -> Place | None:
        hint = "run `cloudrestic repair index` first"
        if places := self._reader.find(type, id):
            try:
                return self._inventory.sound(places)[0]
            except DamageError as error:
                raise DamageError(str(error), f"put it back from another copy, or {hint}") from None
        if self._strays.find(type, id):
            raise DamageError(f"{type} blob {short(id)} is stored, but in no index", hint)
        return None

    @cached_property
    def _strays(self) -> BlobIndex:
        index = BlobIndex()
        for _, header in read_headers(self._repo, self._inventory.strays):
            if isinstance(header, IndexedPack):
                index.add(header)
        return index

    def _save(self, entries: list[bytes | Raw]) -> bytes:
        return self._writer.save(BlobType.TREE, [join_entries(entries)])[0][0]
