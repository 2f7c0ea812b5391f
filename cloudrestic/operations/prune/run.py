"""Runs the steps of a prune, in the order that keeps the repository safe."""

from collections.abc import Set
from contextlib import suppress
from dataclasses import replace

from cloudrestic.errors import StorageError
from cloudrestic.format.ids import short
from cloudrestic.operations.prune.blob_usage import BlobUsage, refusal
from cloudrestic.operations.prune.cold import ColdPacks
from cloudrestic.operations.prune.options import PruneOptions, PruneResult, check_fit
from cloudrestic.operations.prune.plan import Plan, make_plan
from cloudrestic.operations.prune.repack import repack
from cloudrestic.repository.bundles.upkeep import tidy_bundles
from cloudrestic.repository.checkpoints import survey_checkpoints
from cloudrestic.repository.index.swap import condemn, drop_packs, is_fragmented, lift_verdicts
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic_backends import Unfinished

PATIENCE_WITH_LATECOMERS = 30 * 60.0
"""Seconds to wait for clients that started during the prune, unless `retry_lock` is longer."""


def prune(repo: Session, options: PruneOptions) -> PruneResult:
    """Delete the data that no snapshot needs."""
    repo.refuse_no_lock(dry_run=options.dry_run)
    repo.expect_deletable(dry_run=options.dry_run)
    check_fit(options, repo.config.id, repo.config.version, repo.settings)
    with repo.maintaining(Mode.PRUNING, dry_run=options.dry_run):
        # List the unfinished uploads now. One counts as abandoned only if it existed before our
        # exclusive lock, because a backup uploads for one consistency window before it is sure to
        # see that lock.
        uploads = _unfinished_uploads(repo)
        usage = BlobUsage(repo, options.as_if_forgotten)
        cold = ColdPacks(repo, usage, options)
        plan = _plan(repo, usage, cold, options)
        if options.dry_run:
            if cost := cold.cost(plan):
                repo.job.info(str(cost))
            return replace(plan.result(len(uploads)), cost=cost)
        if not (plan.obsolete or uploads or usage.index.verdicts or is_fragmented(usage.index)):
            tidy_bundles(repo)
            return plan.result(len(uploads))
        new_packs = repack(repo, usage, plan, options)
        with repo.guard.holding(
            Mode.EXCLUSIVE, max(repo.settings.retry_lock, PATIENCE_WITH_LATECOMERS)
        ):
            plan = _bring_up_to_date(repo, usage, plan, new_packs)
            aborted = _abort_uploads(repo, uploads)
            doomed = sorted(plan.obsolete & usage.inventory.sizes.keys())
            verdicts = _make_room(repo, doomed) if options.unsafe_recover_no_free_space else []
            remaining = usage.index.condemned & usage.inventory.sizes.keys() - plan.obsolete
            verdicts += drop_packs(
                repo, usage.index, plan.obsolete, still_condemned=remaining, to_delete=doomed
            )
            _confirm_verdict(repo)
        repo.job.info(f"removing {plural(len(doomed), 'old pack')}")
        repo.remove_many(FileType.PACK, doomed)
        lift_verdicts(repo, verdicts)
        tidy_bundles(repo)
    result = plan.result(aborted)
    repo.job.info(f"done: freed {byte_size(result.bytes_freed)}")
    return result


def _plan(repo: Session, usage: BlobUsage, cold: ColdPacks, options: PruneOptions) -> Plan:
    job = repo.job
    job.info("collecting packs for deletion and repacking")
    compresses = repo.config.compresses
    plan = make_plan(
        usage.uses(),
        usage.inventory.strays,
        options,
        compresses=compresses,
        unmovable=cold.unmovable,
    )
    plan = cold.amend(_sparing_checkpoints(repo, usage, plan, options))
    if options.dry_run:
        job.info("would make these changes:")
    for line in plan.summary():
        job.info(line)
    repacked = {use.pack.id for use in plan.repacked}
    for id in sorted(plan.obsolete):
        job.detail(f"{'repack' if id in repacked else 'delete'} pack {id}")
    return plan


def _sparing_checkpoints(
    repo: Session, usage: BlobUsage, plan: Plan, options: PruneOptions
) -> Plan:
    """Spare the packs of unfinished backups, which would otherwise lose work to each prune."""
    index, is_full = usage.index, bool(options.unsafe_recover_no_free_space)
    awaited = set() if is_full else survey_checkpoints(repo, tidy=not options.dry_run)
    indexed = (id for id in awaited & plan.obsolete - index.condemned if id in index)
    spared = {id for id in indexed if usage.inventory.is_sound(index.number(id))}
    if spared:
        repo.job.info(f"sparing {plural(len(spared), 'pack')} for unfinished backups")
    return plan.sparing(spared)


def _bring_up_to_date(repo: Session, usage: BlobUsage, plan: Plan, new_packs: Set[str]) -> Plan:
    """Spare the packs that backups have reused or indexed since the plan was made."""
    spared = usage.packs_of_newer_snapshots() | {id for id in plan.strays if id in usage.index}
    for id in sorted(new_packs | {use.pack.id for use in plan.kept}):
        if id not in usage.index or not usage.inventory.is_sound(usage.index.number(id)):
            raise refusal(f"pack {short(id)} has gone missing during the prune")
    if count := len(spared & plan.obsolete):
        repo.job.info(f"sparing {plural(count, 'pack')} for the backups that ran meanwhile")
    return plan.sparing(spared)


def _make_room(repo: Session, doomed: list[str]) -> list[str]:
    """Delete the packs while the index still names them, to free space for the new index.

    Return the verdict files that condemn them, if there was room to write those.
    """
    verdicts = []
    with suppress(StorageError):
        verdicts = condemn(repo, doomed)
    repo.remove_many(FileType.PACK, doomed)
    return verdicts


def _confirm_verdict(repo: Session) -> None:
    """Confirm the lock: a verdict written after it was cleared may be too late for a backup."""
    repo.guard.confirm()


def _unfinished_uploads(repo: Session) -> set[Unfinished]:
    try:
        return repo.storage.unfinished_uploads()
    except StorageError as error:
        repo.job.warn(f"cannot look for abandoned uploads: {error}")
        return set()


def _abort_uploads(repo: Session, seen_earlier: Set[Unfinished]) -> int:
    """Abort the uploads that were seen earlier and are still unfinished. Return their number."""
    aborted = 0
    for upload in sorted(seen_earlier and seen_earlier & _unfinished_uploads(repo)):
        try:
            with repo.guard.changing():
                repo.storage.abort_upload(upload)
        except StorageError as error:
            repo.job.warn(f"cannot abort an abandoned upload: {error}")
        else:
            aborted += 1
    if aborted:
        repo.job.info(f"aborted {plural(aborted, 'abandoned upload')}")
    return aborted
