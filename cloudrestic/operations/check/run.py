"""Runs the steps of a check. It takes only a shared lock, so backups can run at the same time."""

from functools import partial

from cloudrestic.errors import THEN_HEAL, ArchivedError, DamageError, InputError, MissingFileError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.check.findings import Findings
from cloudrestic.operations.check.indexes import check_indexes, check_pack_sizes
from cloudrestic.operations.check.options import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.operations.check.reading import discard_checkpoints, read_packs
from cloudrestic.operations.check.trees import check_trees
from cloudrestic.operations.snapshots import choose_strictly
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList, in_order, passing
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.executors import opened_executor
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.workers import Workers


def check(repo: Session, options: CheckOptions) -> CheckResult:
    """Check the repository. Raise `CheckFailedError` if it is damaged."""
    job = repo.job
    findings = Findings(job)
    is_narrowed = bool(options.snapshots) or options.filter != SnapshotFilter()
    with repo.reading():
        damaged_keys = _check_keys(repo)
        # Read in the reverse of the order in which a backup writes, so that a running backup does
        # not look like damage.
        snapshots = _choose_snapshots(repo, options)
        if is_narrowed and not snapshots and not job.problem_count:
            raise InputError("no snapshot passes the filter", "see `cloudrestic snapshots`")
        repo.window.wait()  # Wait until the index files of the newest snapshots are visible.
        job.info("load indexes")
        index, expected = check_indexes(repo, findings)
        job.info("check all packs")
        sizes = check_pack_sizes(repo, expected, findings)
        job.info("check snapshots, trees and blobs")
        meter = Meter(job, "check", len(snapshots))
        walk = partial(check_trees, BlobReader(repo, index), snapshots, findings, meter)
        reads_data = options.read_data or options.read_data_subset is not None
        with Workers(job, "trees", 1, 1) as walker:
            if is_narrowed:  # Only the walk can tell which packs to read.
                used = walk()
                sizes = {id: size for id, size in sizes.items() if id in used}
            elif reads_data and not job.limit.is_set:
                walker.submit(walk)  # It needs only one core, and the packs do not depend on it.
            else:
                walk()  # A run that will be cut short must find damaged trees before it stops.
            if reads_data:
                with opened_executor(options.executor, job) as executor:
                    read_packs(repo, sizes, expected, options, findings, executor)
        if job.problem_count:
            repo.guard.confirm()  # If the lock was lost, a prune may have caused the problems.
            discard_checkpoints(repo)
    result = findings.result()
    if findings.store_hints and len(findings.store_hints) == result.problem_count:
        advice = findings.store_hints[0] or "check the store"
        raise CheckFailedError(
            "the store did not return every pack",
            f"{advice}; if the data is lost, {_next_steps(result, damaged_keys)}",
            result,
        )
    if not result.ok:
        raise CheckFailedError(
            "the repository is damaged", _next_steps(result, damaged_keys), result
        )
    if findings.archived:
        unread = plural(len(findings.archived), "archived pack")
        raise ArchivedError(
            f"no damage was found, but {unread} could not be read",
            "to read the data, run `cloudrestic thaw --all` first; a plain check needs no data",
        )
    return result


def _next_steps(result: CheckResult, damaged_keys: list[str]) -> str:
    if len(damaged_keys) == result.problem_count:
        return f"put it back from another copy, or run `cloudrestic key remove {damaged_keys[0]}`"
    packs = f" and `repair packs {' '.join(result.broken_packs[:20])}`" * bool(result.broken_packs)
    repairs = f"`cloudrestic repair index`{packs}"
    return f"put the files back from another copy, or run {repairs}, {THEN_HEAL}"


def _check_keys(repo: Session) -> list[str]:
    """Verify every key file, as other users would notice damage only when they need their key."""
    damaged = []
    for id in repo.storage.list(FileType.KEY):
        fault = repo.storage.fault_of(FileType.KEY, id)
        if fault and not isinstance(fault, MissingFileError):
            repo.job.problem(str(fault))
            damaged.append(id)
    return damaged


def _choose_snapshots(repo: Session, options: CheckOptions) -> list[Snapshot]:
    listing = SnapshotList(repo)
    if options.snapshots:
        return choose_strictly(listing, options.snapshots, options.filter)
    snapshots = []
    for snapshot in listing:
        if isinstance(snapshot, DamageError):
            repo.job.problem(str(snapshot))
        else:
            snapshots.append(snapshot)
    return sorted(passing(snapshots, options.filter), key=in_order)
