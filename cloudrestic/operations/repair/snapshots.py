"""Replacing damaged snapshots with what can still be restored of them."""

from collections.abc import Iterable, Sequence

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format.ids import short
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.repair.mender import Mender
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.snapshots import choose_ids, describe_snapshot, save_edited
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.index_files import load_index
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList, in_order, passing
from cloudrestic.runtime.meter import Meter


def repair_snapshots(repo: Repository, options: RepairSnapshotsOptions) -> RepairResult:
    job = repo.job
    with repo.maintaining(dry_run=options.dry_run):
        listing = SnapshotList(repo)
        loaded = dict(listing.load(listing.ids))
        intact = [s for s in loaded.values() if isinstance(s, Snapshot)]
        chosen = _choose(repo, listing, intact, options)
        outcome: dict[str, Snapshot | None] = {}
        for id in chosen:
            if isinstance(error := loaded[id], DamageError):
                if isinstance(error, MissingFileError):
                    raise error
                job.warn(str(error))
                outcome[id] = None
        snapshots = sorted((s for s in intact if s.id in chosen), key=in_order)
        for snapshot, tree in _mend(repo, snapshots, options.dry_run):
            outcome[snapshot.id] = None
            if tree and not options.dry_run:
                outcome[snapshot.id] = _save(repo, snapshot, tree, intact, options.forget)
        if options.forget and not options.dry_run:
            repo.remove_many(FileType.SNAPSHOT, list(outcome))
    for id, repaired in outcome.items() if not options.dry_run else ():
        if repaired:
            job.info(f"saved snapshot {repaired.short_id} in place of {short(id)}")
        else:
            job.warn(f"nothing could be saved of snapshot {short(id)}")
    return RepairResult(snapshots=outcome)


def _choose(
    repo: Repository, listing: SnapshotList, intact: Iterable[Snapshot], o: RepairSnapshotsOptions
) -> dict[str, None]:
    """A file that cannot be read passes no filter."""
    if o.snapshots:
        return dict.fromkeys(choose_ids(listing, o.snapshots, o.filter, repo.job))
    if o.filter == SnapshotFilter():
        return dict.fromkeys(listing.ids)
    return dict.fromkeys(s.id for s in passing(intact, o.filter))


def _mend(
    repo: Repository, snapshots: Sequence[Snapshot], dry_run: bool
) -> list[tuple[Snapshot, bytes | None]]:
    """The damaged ones, each with its new tree, which is stored and indexed."""
    index = load_index(repo)
    damaged = []
    with BlobWriter(repo, index, dry_run=dry_run, eager=True) as writer:
        mender = Mender(repo, index, writer, lambda line: repo.job.info(f"  {line}"))
        meter = Meter(repo.job, "repair", len(snapshots))
        for snapshot in snapshots:
            repo.job.info(describe_snapshot(snapshot))
            tree = mender.mend(bytes.fromhex(snapshot.tree))
            if tree is None:
                repo.job.info("  dir /: not readable")
            if tree is None or tree.hex() != snapshot.tree:
                damaged.append((snapshot, tree))
            meter.advance()
        writer.flush()
    return damaged


def _save(
    repo: Repository, old: Snapshot, tree: bytes, others: Iterable[Snapshot], replaces: bool
) -> Snapshot:
    for earlier in others:
        if (earlier.original, earlier.tree) == (old.id, tree.hex()):
            return earlier
    tags = old.tags if replaces or "repaired" in old.tags else (*old.tags, "repaired")
    return save_edited(repo, old, tree=tree.hex(), original=old.id, tags=tags or None)
