"""Finds the files that a backup need not read, because the parent or a checkpoint has them."""

from binascii import unhexlify
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, filterfalse, takewhile
from typing import NamedTuple

from msgspec import Raw

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.nodes import class_of, has_same_content
from cloudrestic.files.source import Entry, LocalRun, ObjectRun
from cloudrestic.format.file_run import FileRun
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.format.tree import content_if_same
from cloudrestic.operations.backup.archived import EarlierCopies
from cloudrestic.operations.backup.lost_data import LostDataReport
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.operations.backup.parent import EarlierEntries, is_unchanged
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.job import Job
from cloudrestic_backends.bucket import Item


class Beginning(NamedTuple):
    """The part of a file that is already stored. It ends at a chunk boundary.

    Chunking continues from there as if it had never stopped.
    """

    ids: bytes
    size: int
    lacks_metadata: bool = False
    """Whether the node needs a request even if no content is left to read."""


class Reuse:
    """Takes the content of unchanged files from earlier trees, if their blobs still exist."""

    def __init__(
        self,
        reader: BlobReader,
        writer: BlobWriter,
        losses: LostDataReport,
        options: BackupOptions,
        job: Job,
        take_begun: Callable[[bytes], Node | None],
        holders: Sequence[bytes],
    ) -> None:
        """`take_begun` returns the node of a partly read file, given its location.

        `holders` are the root trees from which archived objects are kept.
        """
        self._copies = EarlierCopies(reader, holders)
        self.restarted = b""
        """The location of the first partly read file that has changed since."""
        self._take_begun = take_begun
        self._reader = reader
        self._writer = writer
        self._losses = losses
        self._options = options
        self._job = job

    def in_parent(self, tree: bytes | None, location: bytes) -> EarlierEntries | None:
        """Open a tree of the parent snapshot for comparison. Damage in it is reported."""
        if tree is None:
            return None

        def on_damage(damaged: bytes, error: DamageError) -> None:
            # Otherwise the new snapshot would deduplicate against the very tree that is damaged.
            self._writer.distrust(BlobType.TREE, damaged)
            message = f"reading all of {shown(location)} again: in the parent snapshot, {error}"
            self._losses.report(message, location)

        return EarlierEntries(self._reader, tree, on_damage)

    def in_other(self, tree: bytes) -> EarlierEntries:
        """Open a tree that no snapshot needs. A prune may have removed it, which is no loss."""
        return EarlierEntries(
            self._reader, tree, lambda damaged, _: self._writer.distrust(BlobType.TREE, damaged)
        )

    def same_entry(self, file: Node, parent: EarlierEntries) -> bytes | None:
        """Return the parent's encoded entry if nothing at all has changed.

        This is the fast path.
        """
        entry = parent.upcoming()
        content = content_if_same(entry, file)
        if content is None or bool(content) != bool(file.size):
            return None
        for start in range(0, len(content), ID_SIZE):
            if not self._writer.has(BlobType.DATA, content[start : start + ID_SIZE]):
                return None
        parent.skip(1)
        return entry

    def same_run(self, run: LocalRun, parent: EarlierEntries) -> bytes | None:
        """Do as `same_entry` for plain files, and return their entries."""
        found = parent.match(run.files, run.owner)
        if not (found and self._writer.has_all(BlobType.DATA, b"".join(found[0].blob_ids()))):
            return None
        parent.skip_text(found[1])
        return bytes(found[1])

    def same_objects(self, run: ObjectRun, start: int, parent: EarlierEntries) -> list[Raw]:
        """Do as `same_entry` for the objects from `start` on, up to the first that differs."""
        same, ids = [], []
        upcoming = parent.upcoming_from(run.names[start])
        for name, item, entry in zip(run.names[start:], run.items[start:], upcoming, strict=False):
            if not (id := run.blob_of(name, item, entry)):
                break
            same.append(entry)
            ids.append(id)
        if not (same and self._writer.has_all(BlobType.DATA, unhexlify(b"".join(ids)))):
            return []
        parent.skip(len(same))
        return same

    def compare_run(self, run: FileRun, parent: EarlierEntries) -> int | None:
        """Do as `of_parent` for the leading files of a run, and return how many that were.

        Return None if a blob is missing. The files must then be taken one by one.
        """
        files, entries = parent.compare(run, self._options)
        if not self._writer.has_all(BlobType.DATA, b"".join(run.blob_ids())):
            return None
        parent.skip(entries)
        return files

    def of_parent(self, entry: Entry, before: Node | None) -> Node | None:
        """Return the parent's node if it has the file unchanged, with all its blobs."""
        if before is None or not is_unchanged(entry.node, before, self._options):
            return None
        lacking = next(filterfalse(self._has, before.blob_ids()), None)
        if lacking is None:
            return before
        index = self._reader.index
        if not any(map(index.is_condemned, index.find(BlobType.DATA, lacking))):
            message = f"the repository has lost parts of {shown(entry.location)}"
            self._losses.report(f"{message}; storing it again", entry.location)
        return None

    def of_others(self, entry: Entry, earlier: Iterable[Node]) -> Node | None:
        """Return the first of `earlier` that is unchanged and complete."""
        return self._complete(n for n in earlier if is_unchanged(entry.node, n, self._options))

    def of_other_class(self, entry: Entry, before: Node | None) -> Node | None:
        """Return an earlier node of an object that has moved to another storage class.

        Such a move is often a copy, which changes the object's time. An archived object cannot be
        read, so older snapshots are searched for it too.
        """
        if not isinstance(entry.handle, Item):
            return None
        earlier = chain(
            [before] if before and class_of(before) != class_of(entry.node) else [],
            self._copies.of(entry) if entry.may_be_archived else [],
        )
        return self._complete(node for node in earlier if has_same_content(entry.node, node))

    def beginning(self, entry: Entry) -> Beginning | None:
        """Return the part of this file that an earlier run has stored, if the file is unchanged."""
        begun = self._take_begun(entry.location)
        # An object's name and attributes change when a folder of that name appears or disappears.
        if begun is None or begun.name != entry.node.name:
            return None
        if not is_unchanged(entry.node, begun, self._options):
            self.restarted = self.restarted or entry.location
            return None
        ids = list(takewhile(self._has, begun.blob_ids()))
        size = sum(self._reader.index.find(BlobType.DATA, id)[0].size for id in ids)
        if size > begun.size:
            return None
        lacks_metadata = bool(entry.inherit and not entry.inherit(entry, begun))
        return Beginning(b"".join(ids), size, lacks_metadata)

    def of_marker(self, directory: Entry, earlier: Sequence[Node | None]) -> Node | None:
        """Return an earlier node of a directory whose own metadata is unchanged."""
        now = directory.node
        for node in filter(None, earlier):
            if (node.type, node.inode, node.mtime_ns) == (now.type, now.inode, now.mtime_ns):
                return node
        return None

    def is_whole(self, root: bytes) -> bool:
        """Tell whether the repository has every blob that a tree needs."""
        has = self._writer.has
        try:
            return all(has(*blob) for blob in NeededBlobs(self._reader, self._job).add(root))
        except DamageError:
            return False

    def _complete(self, nodes: Iterable[Node]) -> Node | None:
        """Return the first file that has content, and whose blobs all exist."""
        sound = (n for n in nodes if n.content is not None and bool(n.content) == bool(n.size))
        return next((node for node in sound if all(map(self._has, node.blob_ids()))), None)

    def _has(self, id: bytes) -> bool:
        """Tell whether a data blob exists. The reader's look-up waits for late index files."""
        has = self._writer.has
        return has(BlobType.DATA, id) or (
            bool(self._reader.find(BlobType.DATA, id)) and has(BlobType.DATA, id)
        )
