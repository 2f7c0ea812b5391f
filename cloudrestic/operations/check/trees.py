"""Checks that every tree of the snapshots is readable and refers only to indexed blobs."""

from collections.abc import Iterator, Sequence
from functools import partial

from cloudrestic.errors import RefusedPackError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.tree_runs import StoredRun
from cloudrestic.operations.check.findings import Findings
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.trees.walk import Fault, Files, Visit, walk_in_runs
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter


def check_trees(
    reader: BlobReader, snapshots: Sequence[Snapshot], findings: Findings, meter: Meter
) -> set[str]:
    """Check the trees, and return the packs that they use. A shared tree is read only once."""
    job = findings.job
    checker = _TreeChecker(reader, job)
    for snapshot in snapshots:
        for path, cause in checker.faults(bytes.fromhex(snapshot.tree)):
            if cause:
                job.problem(f"{shown(path)} in snapshot {snapshot.short_id}: {cause}", path)
            if isinstance(cause, RefusedPackError):
                findings.store_hints.append(cause.hint)
        meter.advance()
    return {reader.index.packs[number].id for number in checker.used}


class _TreeChecker:
    """Walks the trees that it has not seen yet, and notes the packs that they use."""

    def __init__(self, reader: BlobReader, job: Job) -> None:
        self.used: set[int] = set()
        self._reader = reader
        self._index = reader.index
        self._job = job
        self._seen = BlobSet()

    def faults(self, root: bytes) -> Iterator[tuple[bytes, object]]:
        """Yield paths, each with what is wrong there or None."""
        if not self._is_first_visit(root):
            return
        for step in walk_in_runs(
            partial(
                self._reader.folders.nodes_and_runs, enter=lambda s: self._is_first_visit(s.tree)
            ),
            root,
            lambda _, node: node.subtree is None or self._is_first_visit(node.subtree),
        ):
            self._job.check()
            if isinstance(step, Fault):
                yield step
            elif isinstance(step, Visit):
                yield step.path, self._fault_of(step.node)
            elif isinstance(step, Files) and not self._has_one_copy_of_each(step.run):
                yield from ((path, self._fault_of(node)) for path, node in step.visits())

    def _is_first_visit(self, tree: bytes) -> bool:
        self.used.update([place.pack for place in self._index.find(BlobType.TREE, tree)])
        return self._seen.add(tree)

    def _has_one_copy_of_each(self, run: StoredRun) -> bool:
        found = self._index.find_all(BlobType.DATA, b"".join(run.blob_ids()))
        if is_usual := set(found.copies) <= {1}:
            self.used.update(found.packs)
        return is_usual

    def _fault_of(self, node: Node) -> str | None:
        if not node.type:
            return "it has no type"
        if node.type == "file" and (node.content is None or (node.size and not node.content)):
            return "its content is not listed"
        missing = []
        for id in node.blob_ids():
            places = self._index.find(BlobType.DATA, id)
            self.used.update(place.pack for place in places)
            if not places:
                missing.append(id)
        if missing:
            others = f", nor are {len(missing) - 1} more" if len(missing) > 1 else ""
            return f"data blob {short(missing[0])} is not in the index{others}"
        return None
