"""Putting finished nodes together into trees, in the order in which the source was walked."""

import time
from dataclasses import dataclass, field

from msgspec.structs import replace

from cloudrestic.errors import SourceError
from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.format.tree import TreeBuilder
from cloudrestic.operations.backup.contents import Content
from cloudrestic.operations.backup.tally import Added, Tally
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.runtime.events import Action, ItemDone
from cloudrestic.runtime.job import Job

_BATCH_BYTES = 512 << 10
_NOTHING = Added()


@dataclass
class _Directory:
    path: bytes
    tree: TreeBuilder = field(default_factory=TreeBuilder)
    started: float = field(default_factory=time.monotonic)
    data: Added = field(default_factory=Added)


class Assembly:
    """`before` is always the node of the same path in the parent snapshot, if there is one."""

    def __init__(self, writer: BlobWriter, tally: Tally, job: Job, *, report_items: bool) -> None:
        self._writer = writer
        self._tally = tally
        self._job = job
        self._report_items = report_items
        self._open = [_Directory(b"/")]
        self._trees: list[bytearray] = []
        self._tree_bytes = 0

    def enter(self, node: Node) -> None:
        self._open.append(_Directory(self._open[-1].path + node.name + b"/"))

    def leave(self, node: Node, before: Node | None) -> None:
        directory = self._open.pop()
        id, tree = self._save_tree(directory)
        node = replace(node, subtree=id)
        self._open[-1].tree.add(node)
        action = _action(node, before)
        self._tally.dirs[action] += 1
        if self._report_items:
            self._open[-1].data.include(directory.data)
            seconds = time.monotonic() - directory.started
            self._report(action, directory.path, 0, seconds, directory.data, tree)

    def add_special(self, node: Node) -> None:
        self._open[-1].tree.add(node)

    def add_unchanged(self, node: Node) -> None:
        self._add_file(node, "unchanged", 0.0, _NOTHING)

    def add_read(self, content: Content, before: Node | None) -> None:
        self._tally.data.include(content.added)
        if content.error is None:
            node = replace(content.entry.node, content=bytes(content.ids), size=content.size)
            self._add_file(node, _action(node, before), content.batch.seconds, content.added)
        elif not isinstance(content.error, FileNotFoundError):
            location = content.entry.location
            self._job.problem(f"cannot read {shown(location)}: {content.error.strerror}", location)

    def finish(self) -> bytes:
        """The ID of the root tree."""
        root = self._open.pop()
        if root.tree.is_empty:
            raise SourceError(
                "the snapshot would be empty",
                "check the paths, their permissions and the exclusions",
            )
        return self._save_tree(root)[0]

    def _add_file(self, node: Node, action: Action, seconds: float, data: Added) -> None:
        directory = self._open[-1]
        directory.tree.add(node)
        self._tally.files[action] += 1
        self._tally.size += node.size
        if self._report_items:
            directory.data.include(data)
            self._report(action, directory.path + node.name, node.size, seconds, data, _NOTHING)

    def _save_tree(self, directory: _Directory) -> tuple[bytes, Added]:
        """Trees are stored in batches, unless the report on each needs to know what it added."""
        tree = directory.tree.finish()
        self._trees.append(tree)
        self._tree_bytes += len(tree)
        if self._report_items or self._tree_bytes >= _BATCH_BYTES or not self._open:
            return self._store_trees()
        return blob_id(tree), _NOTHING

    def _store_trees(self) -> tuple[bytes, Added]:
        """Returns the last one's ID, and what they added."""
        trees, self._trees, self._tree_bytes = self._trees, [], 0
        results = self._writer.save(BlobType.TREE, trees)
        added = Added()
        for tree, (_, packed_size) in zip(trees, results, strict=True):
            added.count(len(tree), packed_size)
        self._tally.trees.include(added)
        return results[-1][0], added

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
    return "unchanged" if replace(before, utc_offsets=None) == node else "modified"
