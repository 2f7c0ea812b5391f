"""Making a snapshot of the trees that no snapshot leads to, as after a mistaken `forget`."""

import os
import stat
from collections import Counter

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.snapshot import Snapshot, decode_snapshot, encode_snapshot
from cloudrestic.format.times import local_offset
from cloudrestic.format.tree import encode_tree
from cloudrestic.operations.repair.index import rebuild_index
from cloudrestic.operations.repair.mender import Mender
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.blob_index import BlobIndex, BlobSet
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.index_files import load_index
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.runtime import identity
from cloudrestic.runtime.text import plural
from cloudrestic.version import VERSION


def recover(repo: Repository) -> Snapshot | None:
    """None if there is nothing to recover."""
    with repo.maintaining():
        rebuild_index(repo)
        repo.window.wait()
        index = load_index(repo)
        roots = _orphans(repo, index)
        repo.job.info(f"found {plural(len(roots), 'unreferenced root')}")
        if not roots:
            return None
        now = repo.job.clock.now_ns()
        document = encode_snapshot(_describe(_gather(repo, index, roots, now), now))
        repo.guard.confirm()
        id = repo.save_document(FileType.SNAPSHOT, document)
        repo.guard.confirm()
    return decode_snapshot(id, document)


def _orphans(repo: Repository, index: BlobIndex) -> list[bytes]:
    reader = BlobReader(repo, index)
    packs = {number for number, pack in enumerate(index.packs) if pack.holds_trees}
    seen, ruled_out = BlobSet(), BlobSet()
    for snapshot in choose(SnapshotList(repo), (), SnapshotFilter(), repo.job):
        ruled_out.add(bytes.fromhex(snapshot.tree))
    for _, id in index.copies(BlobType.TREE, packs):
        repo.job.check()
        try:
            for type, child in reader.references(id) if seen.add(id) else ():
                if type is BlobType.TREE:
                    ruled_out.add(child)
        except DamageError as error:
            repo.job.warn(str(error))
            ruled_out.add(id)
    return [id for _, id in index.copies(BlobType.TREE, packs) if ruled_out.add(id)]


def _gather(repo: Repository, index: BlobIndex, roots: list[bytes], now_ns: int) -> bytes:
    """A tree with a directory for each root. The name of one that has lost parts says so."""
    type, mode = type_and_mode(stat.S_IFDIR | 0o755)
    clashes = Counter(map(short, roots))
    nodes = []
    with BlobWriter(repo, index, eager=True) as writer:
        mender = Mender(repo, index, writer, repo.job.warn)
        for root in roots:
            tree = mender.mend(root)
            name = short(root) if clashes[short(root)] == 1 else root.hex()
            if tree != root:
                name += "-incomplete"
                repo.job.warn(f"/{name} lacks what the repository has lost")
            if tree:
                nodes.append(
                    Node(
                        name=name.encode(),
                        type=type,
                        mode=mode,
                        mtime_ns=now_ns,
                        atime_ns=now_ns,
                        ctime_ns=now_ns,
                        subtree=tree,
                    )
                )
        [(id, _)] = writer.save(BlobType.TREE, [encode_tree(nodes)])
        writer.flush()
    return id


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
