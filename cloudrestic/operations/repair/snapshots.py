"""Replaces damaged snapshots with copies that hold what can still be restored."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format import limits
from cloudrestic.format.ids import file_id, short
from cloudrestic.format.snapshot import REPAIRED_TAG, Snapshot, decode_snapshot
from cloudrestic.operations.repair.gaps import with_losses
from cloudrestic.operations.repair.good_copies import put_back
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.repair.tree_repair import TreeRepair
from cloudrestic.operations.snapshots import choose_ids, protected, save_edited
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    describe_snapshot,
    in_order,
    passing,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.meter import Meter


def repair_snapshots(repo: Session, options: RepairSnapshotsOptions) -> RepairResult:
    """Repair the selected snapshots. With `forget`, also remove the damaged originals."""
    job = repo.job
    if options.forget:
        repo.expect_deletable(dry_run=options.dry_run)
    with repo.maintaining(dry_run=options.dry_run):
        listing = SnapshotList(repo)
        loaded = dict(listing.load(listing.ids))
        intact = [s for s in loaded.values() if isinstance(s, Snapshot)]
        outcome: dict[str, Snapshot | None] = {}
        snapshots = []
        for id in _choose(repo, listing, intact, options):
            snapshot, is_damaged = _rescue(repo, id, loaded[id], dry_run=options.dry_run)
            snapshots += [snapshot] if snapshot else []
            outcome |= {id: None} if is_damaged else {}
        repaired_trees = _repair_trees(repo, sorted(snapshots, key=in_order), options.dry_run)
        reader = cache(partial(_new_reader, repo))
        for snapshot, tree in repaired_trees:
            if snapshot.id in outcome or tree is None or tree.hex() != snapshot.tree:
                outcome[snapshot.id] = None
                if tree and not options.dry_run:
                    marked = replace(snapshot, document=with_losses(reader(), snapshot, tree))
                    new = outcome[snapshot.id] = _save(repo, marked, tree, intact, options.forget)
                    job.info(f"saved snapshot {new.short_id} in place of {snapshot.short_id}")
        for id, repaired in outcome.items() if not options.dry_run else ():
            if not repaired:
                job.warn(f"nothing could be saved of snapshot {short(id)}")
        if options.forget and not options.dry_run:
            spared = protected((s for s in snapshots if s.id in outcome), job)
            for id, cause in spared.items():
                job.warn(f"keeping the damaged snapshot {short(id)}, since it is {cause}")
            repo.remove_many(FileType.SNAPSHOT, [id for id in outcome if id not in spared])
    return RepairResult(snapshots=outcome)


def _rescue(
    repo: Session, id: str, loaded: Snapshot | DamageError, *, dry_run: bool
) -> tuple[Snapshot | None, bool]:
    """Return what can be read of a snapshot file, and whether the file is still damaged."""
    if isinstance(loaded, Snapshot):
        return loaded, False
    if isinstance(loaded, MissingFileError):
        raise loaded
    repo.job.warn(str(loaded))
    # The content may be authentic, and only the file's name wrong.
    sealed = repo.storage.read(FileType.SNAPSHOT, id, 0, limits.SNAPSHOT)
    snapshot = _open(repo, id, sealed)
    if snapshot or dry_run or file_id(sealed) == id or not put_back(repo, FileType.SNAPSHOT, id):
        return snapshot, True
    snapshot = _open(repo, id, repo.storage.load(FileType.SNAPSHOT, id))
    return snapshot, snapshot is None


def _open(repo: Session, id: str, sealed: bytes) -> Snapshot | None:
    try:
        return decode_snapshot(id, repo.codec.open_file(sealed, limits.SNAPSHOT))
    except DamageError:
        return None


def _choose(
    repo: Session, listing: SnapshotList, intact: Iterable[Snapshot], o: RepairSnapshotsOptions
) -> dict[str, None]:
    """Return the IDs of the snapshots to repair. An unreadable snapshot passes no filter."""
    if o.snapshots:
        return dict.fromkeys(choose_ids(listing, o.snapshots, o.filter, repo.job))
    if o.filter == SnapshotFilter():
        return dict.fromkeys(listing.ids)
    return dict.fromkeys(s.id for s in passing(intact, o.filter))


def _repair_trees(
    repo: Session, snapshots: Sequence[Snapshot], dry_run: bool
) -> list[tuple[Snapshot, bytes | None]]:
    """Return each snapshot with its repaired tree, which is stored and indexed by then."""
    index = load_index(repo)
    repaired_trees = []
    with BlobWriter(repo, index, dry_run=dry_run, eager=True) as writer:
        repair = TreeRepair(repo, index, writer, lambda line: repo.job.info(f"  {line}"))
        meter = Meter(repo.job, "repair", len(snapshots))
        for snapshot in snapshots:
            repo.job.info(describe_snapshot(snapshot))
            tree = repair.rewrite(bytes.fromhex(snapshot.tree))
            if tree is None:
                repo.job.info("  dir /: not readable")
            repaired_trees.append((snapshot, tree))
            meter.advance()
        writer.flush()
    return repaired_trees


def _new_reader(repo: Session) -> BlobReader:
    repo.window.wait()  # Wait until the index of the repaired trees is visible.
    return BlobReader(repo, load_index(repo))


def _save(
    repo: Session, old: Snapshot, tree: bytes, others: Iterable[Snapshot], replaces: bool
) -> Snapshot:
    """Save the repaired snapshot, unless an earlier run has already saved the same one."""
    for earlier in others:
        if (earlier.original, earlier.tree) == (old.id, tree.hex()):
            return earlier
    tags = old.tags if replaces or REPAIRED_TAG in old.tags else (*old.tags, REPAIRED_TAG)
    return save_edited(repo, old, tree=tree.hex(), original=old.id, tags=tags or None)
