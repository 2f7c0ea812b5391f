"""Checks that every tree of the snapshots is readable and refers only to indexed blobs."""

from collections.abc import Sequence

from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.check.findings import Findings
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.trees.walk import Fault, Visit, walk
from cloudrestic.runtime.meter import Meter


def check_trees(reader: BlobReader, snapshots: Sequence[Snapshot], findings: Findings) -> set[str]:
    """Check the trees, and return the packs that they use. A shared tree is read only once."""
    index, job = reader.index, findings.job
    seen = BlobSet()
    used: set[int] = set()

    def first_visit(tree: bytes) -> bool:
        used.update(place.pack for place in index.find(BlobType.TREE, tree))
        return seen.add(tree)

    def fault_of(node: Node) -> str | None:
        if not node.type:
            return "it has no type"
        if node.type == "file" and (node.content is None or (node.size and not node.content)):
            return "its content is not listed"
        missing = []
        for id in node.blob_ids():
            places = index.find(BlobType.DATA, id)
            used.update(place.pack for place in places)
            if not places:
                missing.append(id)
        if missing:
            others = f", nor are {len(missing) - 1} more" if len(missing) > 1 else ""
            return f"data blob {short(missing[0])} is not in the index{others}"
        return None

    meter = Meter(job, "check", len(snapshots))
    for snapshot in snapshots:
        root = bytes.fromhex(snapshot.tree)
        if first_visit(root):
            for step in walk(
                reader, root, lambda _, n: n.subtree is None or first_visit(n.subtree)
            ):
                job.check()
                fault = step.error if isinstance(step, Fault) else None
                if cause := fault or (isinstance(step, Visit) and fault_of(step.node)):
                    where = f"{shown(step.path)} in snapshot {snapshot.short_id}"
                    job.problem(f"{where}: {cause}", step.path)
        meter.advance()
    return {index.packs[number].id for number in used}
