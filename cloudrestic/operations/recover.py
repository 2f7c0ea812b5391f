"""Creates a snapshot of the trees that no snapshot refers to, as after a mistaken `forget`."""

import os
import stat
from collections import Counter
from collections.abc import Iterator

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.snapshot import Snapshot, decode_snapshot, encode_snapshot
from cloudrestic.format.times import local_offset
from cloudrestic.format.tree import encode_tree
from cloudrestic.operations.repair.index import rebuild_index
from cloudrestic.operations.repair.tree_repair import TreeRepair
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.index.blob_index import BlobIndex, BlobSet
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.text import plural
from cloudrestic.version import VERSION


def recover(repo: Session) -> Snapshot | None:
    """Save a snapshot of the unreferenced trees, or return None if there are none."""
    repo.expect_deletable()
    with repo.maintaining():
        rebuild_index(repo)
        repo.window.wait()
        index = load_index(repo)
        roots, referenced = _orphans(repo, index)
        now = repo.job.clock.now_ns()
        with BlobWriter(repo, index, eager=True) as writer:
            nodes = list(_directories(repo, index, writer, roots, referenced, now))
            repo.job.info(f"found {plural(len(nodes), 'unreferenced root')}")
            if not nodes:
                return None
            [(tree, _)] = writer.save(BlobType.TREE, [encode_tree(nodes)])
            writer.flush()
        document = encode_snapshot(_describe(tree, now))
        repo.guard.confirm()
        id = repo.save_document(FileType.SNAPSHOT, document)
        repo.guard.confirm()
        repo.job.info(f"saved new snapshot {short(id)}")
    return decode_snapshot(id, document)


def _orphans(repo: Session, index: BlobIndex) -> tuple[list[bytes], BlobSet]:
    """Return the readable trees that nothing refers to, and the set of all referenced trees."""
    reader = BlobReader(repo, index)
    packs = {number for number, pack in enumerate(index.packs) if pack.holds_trees}
    seen, referenced, unreadable = BlobSet(), BlobSet(), set()
    for snapshot in choose(SnapshotList(repo), (), SnapshotFilter(), repo.job):
        referenced.add(bytes.fromhex(snapshot.tree))
    for _, id in index.copies(BlobType.TREE, packs):
        repo.job.check()
        try:
            for type, child in reader.references(id) if seen.add(id) else ():
                if type is BlobType.TREE:
                    referenced.add(child)
        except DamageError as error:
            repo.job.warn(str(error))
            unreadable.add(id)
    roots = {id for _, id in index.copies(BlobType.TREE, packs) if id not in referenced}
    return sorted(roots - unreadable), referenced


def _directories(
    repo: Session,
    index: BlobIndex,
    writer: BlobWriter,
    roots: list[bytes],
    referenced: BlobSet,
    now_ns: int,
) -> Iterator[Node]:
    """Yield a directory node for each root, repairing its tree where data is missing.

    A root is skipped if a snapshot already has all that is left of it. The name of a directory that
    lost data ends in `-incomplete`.
    """
    type, mode = type_and_mode(stat.S_IFDIR | 0o755)
    clashes = Counter(map(short, roots))
    losses: list[str] = []
    repair = TreeRepair(repo, index, writer, losses.append)
    for root in roots:
        losses.clear()
        tree = repair.rewrite(root)
        if tree and tree not in referenced:
            name = short(root) if clashes[short(root)] == 1 else root.hex()
            name += "-incomplete" * (tree != root)
            for loss in losses:
                repo.job.warn(f"in /{name}, {loss}")
            yield Node(
                name=name.encode(),
                type=type,
                mode=mode,
                mtime_ns=now_ns,
                atime_ns=now_ns,
                ctime_ns=now_ns,
                subtree=tree,
            )


def _describe(tree: bytes, now_ns: int) -> Snapshot:
    return Snapshot(
        id="",
        time_ns=now_ns,
        utc_offset=local_offset(now_ns),
        tree=tree.hex(),
        paths=("/recover",),
        hostname=identity.hostname(),
        username=identity.username(),
        uid=os.getuid(),
        gid=os.getgid(),
        tags=("recovered",),
        program_version=f"cloudrestic {VERSION}",
    )
