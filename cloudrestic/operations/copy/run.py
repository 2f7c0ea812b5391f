"""The steps of a copy: what is missing, then its packs and index, then the snapshots."""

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
from cloudrestic.operations.snapshots import choose, describe_snapshot
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList, in_order, passing
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.executors import opened_executor
from cloudrestic.runtime.meter import Meter


class _Provenance(msgspec.Struct):
    cloudrestic_rechunked_from: str = ""
    """The tree that the snapshot had in the source."""


_provenance_decoder = msgspec.json.Decoder(_Provenance)


def copy(source: Session, destination: Session, options: CopyOptions) -> CopyResult:
    job = destination.job
    rechunks = _will_rechunk(source, destination, options)
    copied = {}
    with opened_executor(options.executor, job) as executor, source.reading():
        chosen = _choose(source, options)
        try:
            with destination.lock():
                destination.guard.wait_out_window()  # For the copies that were just made.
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
            "the repositories cut files differently, so large files will not deduplicate with the"
            " destination's own backups; use --rechunk, or `init --copy-chunker-params`"
        )
    return differ and options.rechunk


def _choose(source: Session, options: CopyOptions) -> list[Snapshot]:
    """A snapshot that is named or damaged must not be left behind with a mere warning."""
    listing = SnapshotList(source)
    if options.snapshots:
        found = (listing.find(str(name), options.filter) for name in options.snapshots)
        return list({snapshot.id: snapshot for snapshot in found}.values())
    snapshots = []
    for snapshot in listing:
        if isinstance(snapshot, DamageError):
            raise DamageError(str(snapshot), "name the snapshots to copy, or forget that one")
        snapshots.append(snapshot)
    return sorted(passing(snapshots, options.filter), key=in_order)


def _earlier_copies(chosen: Iterable[Snapshot], destination: Session) -> dict[str, Snapshot]:
    there = choose(SnapshotList(destination), (), SnapshotFilter(), destination.job)
    by_identity = {_identity(snapshot): snapshot for snapshot in there}
    found = {s.id: by_identity[_identity(s)] for s in chosen if _identity(s) in by_identity}
    for id, earlier in found.items():
        destination.job.detail(
            f"skipping snapshot {short(id)}, which is {earlier.short_id} already"
        )
    return found


def _identity(s: Snapshot) -> tuple[object, ...]:
    """Equal for a snapshot and its copies, and no longer once either was tagged or rewritten."""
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
    """The tree of each snapshot in the destination, and the bytes that were added for them."""
    if not snapshots:
        return [], 0
    source.window.wait()  # For the indexes of the newest.
    reader = BlobReader(source, load_index(source))
    usage = NeededBlobs(reader, source.job)
    trees = []
    with BlobWriter(destination, index, eager=True) as writer:
        meter = Meter(source.job, "plan", len(snapshots))
        polynomial = destination.config.polynomial
        rechunker = Rechunker(source, reader, usage, writer, polynomial) if rechunks else None
        for snapshot in snapshots:
            trees.append(_prepare(snapshot, usage, rechunker))
            meter.advance()
        shipment = BlobTransfer(source, reader, usage, destination, Inventory(destination, index))
        shipment.send(executor, writer)
        writer.flush()
    return trees, shipment.bytes_added + (rechunker.bytes_added if rechunker else 0)


def _prepare(snapshot: Snapshot, usage: NeededBlobs, rechunker: Rechunker | None) -> str:
    root = bytes.fromhex(snapshot.tree)
    try:
        if rechunker:
            return (rechunker.rewrite(root) or root).hex()
        usage.add_all(root)
    except DamageError as error:
        hint = "check and repair the source, or name the snapshots that are whole"
        raise DamageError(f"cannot copy snapshot {snapshot.short_id}: {error}", hint) from None
    return snapshot.tree


def _edited(snapshot: Snapshot, tree: str) -> bytes:
    document = edit(snapshot.document, parent=None, original=snapshot.original or snapshot.id)
    if tree == snapshot.tree:
        return document
    return edit(document, tree=tree, cloudrestic_rechunked_from=_identity(snapshot)[1])
