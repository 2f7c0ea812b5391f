"""Rewrites trees so that they no longer refer to data that the repository has lost."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import cast

from msgspec import Raw

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format.documents import edit
from cloudrestic.format.duplicate_names import new_name, with_distinct_names
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.index import IndexedPack
from cloudrestic.format.node import Node, is_safe_name
from cloudrestic.format.shards import shard_of
from cloudrestic.format.strings import encode_name, shown
from cloudrestic.format.tree import decode_node, join_entries, split_entries
from cloudrestic.operations.repair.good_copies import cached_copy
from cloudrestic.operations.repair.salvage import read_headers, unreadable
from cloudrestic.repository.index.blob_index import BlobIndex, BlobLocation
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.rewriter import Entry, TreeRewriter


class TreeRepair(TreeRewriter):
    """A tree rewriter that removes lost content and fixes invalid entries.

    It raises if the index is out of date, because a blob that the index lacks may still exist.
    """

    def __init__(
        self, repo: Session, index: BlobIndex, writer: BlobWriter, report: Callable[[str], None]
    ) -> None:
        super().__init__(repo.job)
        self._repo = repo
        self._reader = BlobReader(repo, index)
        self._inventory = Inventory(repo, index)
        self._writer = writer
        self._report = report

    def load(self, id: bytes) -> list[Raw] | None:
        if location := self._locate(BlobType.TREE, id):
            try:
                return self._with_legal_names(
                    id, split_entries(self._reader.load(BlobType.TREE, id))
                )
            except MissingFileError as error:
                raise unreadable(error) from None
            except DamageError as error:
                self._expect_no_cached_copy(self._reader.index.packs[location.pack].id, error)
                self._writer.distrust(BlobType.TREE, id)
        return None

    def save(self, tree: bytes) -> bytes:
        return self._writer.save(BlobType.TREE, [tree])[0][0]

    def node(self, entry: Raw, folder: bytes) -> Node | None:
        try:
            node = decode_node(entry)
        except DamageError as error:
            self._report(f"dir {shown(folder or b'/')}: removed an entry, as {error}")
            return None
        if node.type in ("", "irregular"):
            self._report(f"file {shown(folder + b'/' + node.name)}: removed, as it has no type")
            return None
        return node

    def lost_subtree(self, path: bytes, node: Node) -> bytes:
        if shard := shard_of(node):
            outcome = f"removed the entries from {shown(shard.first)} to {shown(shard.last)}"
        else:
            outcome = "replaced with an empty directory"
        self._report(f"dir {shown(path or b'/')}: {outcome}")
        return self.save(join_entries([]))

    def file(self, entry: Raw, node: Node, path: bytes) -> Entry:
        found = [
            (id, location)
            for id in node.blob_ids()
            if (location := self._locate(BlobType.DATA, id))
        ]
        size = sum(location.size for _, location in found)
        if len(found) < node.blob_count:
            self._report(f"file {shown(path)}: removed missing content")
        elif size != node.size or node.content is None:
            self._report(f"file {shown(path)}: corrected its size")
        else:
            return entry
        return edit(entry, size=size or None, content=[id.hex() for id, _ in found])

    def _with_legal_names(self, tree: bytes, entries: list[Raw]) -> list[Raw]:
        """Rename the entries that no reader can reach: duplicate names, and names such as `..`."""
        readable = []
        for entry in entries:
            with suppress(DamageError):  # The `node` method reports this.
                readable.append((entry, decode_node(entry)))
        distinct = with_distinct_names(tree, (node for _, node in readable))
        named = []
        for number, ((entry, old), new) in enumerate(zip(readable, distinct, strict=True)):
            name = new.name if is_safe_name(new.name) else new_name(new.name, tree, -number)
            if name != old.name:
                self._report(f"entry {shown(old.name)!r}: renamed to {shown(name)!r}")
                entry = cast(Raw, edit(entry, name=Raw(encode_name(name))))
            named.append((name, entry))
        if all(isinstance(entry, Raw) for _, entry in named):
            return entries
        return [entry for _, entry in sorted(named, key=lambda pair: pair[0])]

    def _expect_no_cached_copy(self, pack: str, error: DamageError) -> None:
        """Raise if the cache has a good copy of the damaged pack, so nothing need be lost."""
        if cached_copy(self._repo, FileType.PACK, pack) and self._repo.storage.fault_of(
            FileType.PACK, pack
        ):
            hint = f"the cache has a good copy: run `cloudrestic repair packs {pack}` first"
            raise DamageError(str(error), hint)

    def _locate(self, type: BlobType, id: bytes) -> BlobLocation | None:
        """Find an intact copy of a blob, or return None if it is lost.

        Raise if the index is wrong.
        """
        hint = "run `cloudrestic repair index` first"
        if locations := self._reader.find(type, id):
            try:
                return self._inventory.sound(locations)[0]
            except DamageError as error:
                raise DamageError(str(error), f"put it back from another copy, or {hint}") from None
        if self._strays.find(type, id):
            raise DamageError(f"{type} blob {short(id)} is stored, but in no index", hint)
        return None

    @cached_property
    def _strays(self) -> BlobIndex:
        """An index of the packs that no index file lists, read from their headers."""
        index = BlobIndex()
        for _, header in read_headers(self._repo, self._inventory.strays):
            if isinstance(header, IndexedPack):
                index.add(header)
        return index
