"""Assembles finished nodes into trees, in the order in which the source was walked."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

from msgspec import Raw
from msgspec.structs import replace

from cloudrestic.files.bucket.nodes import describing
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, LocalRun
from cloudrestic.format.batch import Batch, Blob
from cloudrestic.format.file_run import MODIFIED, NEW, UNCHANGED, FileRun
from cloudrestic.format.folder_builder import FolderBuilder
from cloudrestic.format.folders import Folders
from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard
from cloudrestic.format.tree import TreeBuilder
from cloudrestic.native import encode_files
from cloudrestic.operations.backup.counts import Added, BackupCounts
from cloudrestic.operations.backup.pending import Content, RunContent
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.runtime.events import Action, ItemDone
from cloudrestic.runtime.job import Job

Position = list[tuple[bytes, bool]]
"""A position in the walk: the names that lead to it, each with whether it is finished.

Positions compare in the order of the walk.
"""

_BATCH_BYTES = 512 << 10
_NOTHING = Added()
_ACTIONS: dict[int, Action] = {NEW: "new", MODIFIED: "modified", UNCHANGED: "unchanged"}


@dataclass
class _Directory:
    """A directory whose tree is still being built."""

    path: bytes
    entry: Entry | None
    tree: TreeBuilder
    started: float = field(default_factory=time.monotonic)
    data: Added = field(default_factory=Added)


class Assembly:
    """Builds and stores the trees of a backup, and counts their entries.

    In every method, `before` is the node at the same path in the parent snapshot, if there is one.
    """

    def __init__(
        self,
        writer: BlobWriter,
        omissions: Omissions,
        counts: BackupCounts,
        job: Job,
        *,
        report_items: bool,
        folders: Folders | None = None,
        is_partial: bool = False,
    ) -> None:
        """With `folders`, huge directories are sharded. `is_partial` applies to the root."""
        self._folders = folders
        self._omissions = omissions
        self._writer = writer
        self._counts = counts
        self._job = job
        self._report_items = report_items
        self._open = [_Directory(b"/", None, self._new_tree(is_partial))]
        self._trees: list[Blob] = []
        self._tree_bytes = 0

    def enter(self, entry: Entry, marker: Content | None) -> None:
        """Begin a directory. `marker` is the read that fetched its metadata, if it needed one."""
        if marker and marker.error:
            self._omissions.unread_entry(marker.entry, marker.error)
            if isinstance(marker.error, FileNotFoundError):
                entry.node, entry.is_implied = describing(entry.node, None), True
            else:
                # The next backup then tries it again.
                entry.node = replace(entry.node, inode=0, mtime_ns=0)
        path = self._open[-1].path + entry.node.name + b"/"
        self._open.append(_Directory(path, entry, self._new_tree(entry.is_partial)))

    def leave(self, entry: Entry, before: Node | None) -> None:
        """Finish the current directory, and add it to its parent."""
        directory = self._open.pop()
        if entry.is_implied and directory.tree.is_empty:
            return
        id, tree = self._save_tree(directory)
        node = replace(entry.node, subtree=id)
        self._open[-1].tree.add(node)
        action = _action(node, before)
        self._counts.dirs[action] += not entry.is_partial  # The join counts it.
        if self._report_items:
            self._open[-1].data.include(directory.data)
            seconds = time.monotonic() - directory.started
            self._report(action, directory.path, 0, seconds, directory.data, tree)

    def add_special(self, node: Node) -> None:
        self._open[-1].tree.add(node)

    def add_unchanged(self, node: Node) -> None:
        self._add_file(node, "unchanged", 0.0, _NOTHING)

    def add_same(self, node: Node, entry: bytes) -> None:
        """Add an unchanged file, reusing its encoded entry."""
        self._open[-1].tree.add_entry(node.name, entry)
        self._count_file(node, "unchanged", 0.0, _NOTHING)

    def add_known(self, node: Node, before: Node | None) -> None:
        """Add a file whose content was not read, but which may differ from the parent's."""
        self._add_file(node, _action(node, before), 0.0, _NOTHING)

    def add_encoded(self, entries: Sequence[Raw]) -> None:
        self._open[-1].tree.add_entries(entries)

    def add_shard(self, shard: Shard) -> None:
        cast(FolderBuilder, self._open[-1].tree).add_shard(shard)

    def add_read(self, content: Content, before: Node | None) -> None:
        """Add a file that was read, or report why it could not be read."""
        self._counts.data.include(content.added)
        if node := self._node_of(content):
            self._add_file(node, _action(node, before), content.errand.seconds, content.added)

    def add_same_run(self, files: FileRun, entries: bytes, size: int) -> None:
        """Add unchanged plain files of this total size, reusing their encoded entries."""
        self._open[-1].tree.add_run(files, entries)
        self._counts.files["unchanged"] += len(files)
        self._counts.size += size

    def add_same_objects(self, names: Sequence[bytes], entries: Sequence[Raw], size: int) -> None:
        """Add unchanged objects of this total size, reusing their encoded entries."""
        add = cast(FolderBuilder, self._open[-1].tree).add_entry
        for name, entry in zip(names, entries, strict=True):
            add(name, entry)
        self._counts.files["unchanged"] += len(names)
        self._counts.size += size

    def add_run(self, run: LocalRun, content: RunContent | None) -> None:
        """Add plain files. `content` is given unless all of them are unchanged."""
        start = 0
        if content:
            self._counts.data.include(content.added)
            for number, odd in content.odd.items():
                self._add_plain(run.part(start, number))
                self._counts.data.include(odd.added)
                if node := self._node_of(odd):
                    self._add_file(node, _ACTIONS[content.states[number]], 0.0, odd.added)
                start = number + 1
        self._add_plain(run.part(start, len(run.files)) if start else run)

    def finish(self) -> bytes:
        """Store the remaining trees, and return the ID of the root tree."""
        return self._save_tree(self._open.pop())[0]

    def open_directories(self) -> list[Entry | None]:
        """Return the unfinished directories, starting with None for the root."""
        return [directory.entry for directory in self._open]

    def position(self) -> Position:
        """Return the position of the last entry that was added."""
        if not self._open:
            return []
        names = [(directory.entry.node.name, False) for directory in self._open if directory.entry]
        last = self._open[-1].tree.last_name
        return names if last is None else [*names, (last, True)]

    def store_unfinished(self) -> bytes | None:
        """Store the trees as they are now. Return the root's ID, or None if it is finished."""
        if not self._open:
            return None
        below = None
        for directory in reversed(self._open):
            tree = directory.tree.copy()
            if below:
                tree.add(below)
            ((id, _),) = self._writer.save(BlobType.TREE, [tree.finish()])
            if directory.entry:
                below = replace(directory.entry.node, subtree=id, error="not finished")
        if self._trees:
            self._store_trees()
        return id

    def _node_of(self, content: Content) -> Node | None:
        """Return the node of a file that was read, or report why there is none."""
        if content.error is not None:
            self._omissions.unread_entry(content.entry, content.error)
            return None
        return replace(content.entry.node, content=bytes(content.ids), size=content.size)

    def _add_plain(self, run: LocalRun) -> None:
        if states := run.files.states():
            self._open[-1].tree.add_run(
                run.files, encode_files(run.files.records, run.owner.encode())
            )
            self._counts.size += sum(run.files.sizes())
            for state in set(states):
                self._counts.files[_ACTIONS[state]] += states.count(state)

    def _add_file(self, node: Node, action: Action, seconds: float, data: Added) -> None:
        self._open[-1].tree.add(node)
        self._count_file(node, action, seconds, data)

    def _count_file(self, node: Node, action: Action, seconds: float, data: Added) -> None:
        self._counts.files[action] += 1
        self._counts.size += node.size
        if self._report_items:
            directory = self._open[-1]
            directory.data.include(data)
            self._report(action, directory.path + node.name, node.size, seconds, data, _NOTHING)

    def _new_tree(self, is_partial: bool) -> TreeBuilder:
        if self._folders is None:
            return TreeBuilder()
        return FolderBuilder(self._save_shard, self._folders, is_partial=is_partial)

    def _save_tree(self, directory: _Directory) -> tuple[bytes, Added]:
        """Queue a tree for the next batch.

        Store it at once if its report must say what it added.
        """
        id = self._queue_tree(directory.tree.finish())
        is_due = self._report_items or self._tree_bytes >= _BATCH_BYTES or not self._open
        return id, self._store_trees() if is_due else _NOTHING

    def _save_shard(self, tree: bytes) -> bytes:
        id = self._queue_tree(tree)
        if self._tree_bytes >= _BATCH_BYTES:
            self._store_trees()
        return id

    def _queue_tree(self, tree: bytes | bytearray) -> bytes:
        id = blob_id(tree)
        if not self._writer.has(BlobType.TREE, id):
            if len(tree) >= _BATCH_BYTES and self._trees:  # A batch of one needs no copy.
                self._store_trees()
            self._trees.append(Blob(id, tree))
            self._tree_bytes += len(tree)
        return id

    def _store_trees(self) -> Added:
        trees, self._trees, self._tree_bytes = self._trees, [], 0
        added = Added()
        added.count_all(self._writer.store(BlobType.TREE, Batch.of(trees)))
        self._counts.trees.include(added)
        return added

    def _report(
        self, action: Action, path: bytes, size: int, seconds: float, data: Added, tree: Added
    ) -> None:
        self._job.emit(
            ItemDone(
                action,
                path,
                size,
                seconds,
                data.size,
                data.packed_size,
                tree.size,
                tree.packed_size,
            )
        )


def _action(node: Node, before: Node | None) -> Action:
    if before is None:
        return "new"
    return "unchanged" if replace(before, utc_offsets=node.utc_offsets) == node else "modified"
