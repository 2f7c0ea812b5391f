"""Runs a copy: finds the missing blobs, stores and indexes them, then saves the snapshots."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode, edit
from cloudrestic.format.ids import short
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.commit import SnapshotInDoubtError, commit, settle_doubt
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.copy.rechunker import Rechunker
from cloudrestic.operations.copy.transfer import BlobTransfer
from cloudrestic.operations.snapshots import choose, choose_strictly
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList, describe_snapshot
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.executors import opened_executor
from cloudrestic.runtime.meter import Meter


class _Provenance(msgspec.Struct):
    """The field in which a rechunked snapshot records where it came from."""

    cloudrestic_rechunked_from: str = ""
    """The ID of the tree that the snapshot had in the source."""


_provenance_decoder = msgspec.json.Decoder(_Provenance)


def copy(source: Session, destination: Session, options: CopyOptions) -> CopyResult:
    """Copy the selected snapshots that the destination does not have yet."""
    job = destination.job
    rechunks = _will_rechunk(source, destination, options)
    copied = {}
    with opened_executor(options.executor, job) as executor, source.reading():
        chosen = choose_strictly(SnapshotList(source), options.snapshots, options.filter)
        try:
            with destination.lock():
                destination.guard.wait_out_window()  # Wait until recent copies are visible.
                skipped = _earlier_copies(chosen, destination)
                wanted = [snapshot for snapshot in chosen if snapshot.id not in skipped]
                index = load_index(destination) if wanted else BlobIndex()
                trees, added = _copy_data(source, destination, index, wanted, rechunks, executor)
                for snapshot, tree in zip(wanted, trees, strict=True):
                    new = copied[snapshot.id] = commit(destination, index, _edited(snapshot, tree))
                    job.info(
                        f"snapshot {new.short_id} saved, copied from {describe_snapshot(snapshot)}"
                    )
        except SnapshotInDoubtError as doubt:
            settle_doubt(destination, doubt)
            doubt.hint = "run the command again, which copies what is left"
            raise
    return CopyResult(copied=copied, skipped=skipped, bytes_added=added)


def _will_rechunk(source: Session, destination: Session, options: CopyOptions) -> bool:
    differ = source.config.polynomial != destination.config.polynomial
    if differ and not options.rechunk:
        destination.job.warn(
            "the repositories chunk files differently, so large files will not deduplicate with the"
            " destination's own backups; use `rechunk`, or create the destination with"
            " `cloudrestic init --copy-chunker-params`"
        )
    return differ and options.rechunk


def _earlier_copies(chosen: Iterable[Snapshot], destination: Session) -> dict[str, Snapshot]:
    """Return the copies that the destination already has, by the ID of their source snapshot."""
    existing = choose(SnapshotList(destination), (), SnapshotFilter(), destination.job)
    by_identity = {_identity(snapshot): snapshot for snapshot in existing}
    found = {s.id: by_identity[_identity(s)] for s in chosen if _identity(s) in by_identity}
    for id, earlier in found.items():
        destination.job.detail(
            f"skipping snapshot {short(id)}, which is {earlier.short_id} already"
        )
    return found


def _identity(s: Snapshot) -> tuple[object, ...]:
    """Return a value that a snapshot shares with its copies, until one is tagged or rewritten."""
    try:
        tree = decode(_provenance_decoder, s.document).cloudrestic_rechunked_from or s.tree
    except DamageError:
        tree = s.tree
    lists = frozenset(s.paths), frozenset(s.tags), s.excludes
    return s.original or s.id, tree, s.time_ns, s.hostname, s.username, s.uid, s.gid, *lists


def _copy_data(
    source: Session,
    destination: Session,
    index: BlobIndex,
    snapshots: Sequence[Snapshot],
    rechunks: bool,
    executor: Executor | None,
) -> tuple[list[str], int]:
    """Copy the blobs. Return each snapshot's tree ID in the destination, and the bytes added."""
    if not snapshots:
        return [], 0
    source.window.wait()  # Wait until the index files of the newest snapshots are visible.
    reader = BlobReader(source, load_index(source))
    needed = NeededBlobs(reader, source.job)
    trees = []
    with BlobWriter(destination, index, eager=True) as writer:
        meter = Meter(source.job, "plan", len(snapshots))
        polynomial = destination.config.polynomial
        rechunker = Rechunker(source, reader, needed, writer, polynomial) if rechunks else None
        for snapshot in snapshots:
            trees.append(_prepare(snapshot, needed, rechunker))
            meter.advance()
        transfer = BlobTransfer(source, reader, needed, destination, Inventory(destination, index))
        transfer.send(executor, writer)
        writer.flush()
    return trees, transfer.bytes_added + (rechunker.bytes_added if rechunker else 0)


def _prepare(snapshot: Snapshot, needed: NeededBlobs, rechunker: Rechunker | None) -> str:
    """Mark the blobs that a snapshot needs, rechunking if asked. Return the tree ID of its copy."""
    root = bytes.fromhex(snapshot.tree)
    try:
        if rechunker:
            return (rechunker.rewrite(root) or root).hex()
        needed.add_all(root)
    except DamageError as error:
        hint = "check and repair the source, or name the snapshots that are intact"
        raise DamageError(f"cannot copy snapshot {snapshot.short_id}: {error}", hint) from None
    return snapshot.tree


def _edited(snapshot: Snapshot, tree: str) -> bytes:
    document = edit(snapshot.document, parent=None, original=snapshot.original or snapshot.id)
    if tree == snapshot.tree:
        return document
    return edit(document, tree=tree, cloudrestic_rechunked_from=_identity(snapshot)[1])
