"""The steps of a prune, in the order that keeps the repository safe."""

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
from cloudrestic.repository.checkpoints import survey_checkpoints
from cloudrestic.repository.index.swap import condemn, drop_packs, lift_verdicts
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic_backends import Unfinished

PATIENCE_WITH_LATECOMERS = 30 * 60.0
"""Seconds to wait for clients that started during the prune, unless --retry-lock says more."""


def prune(repo: Session, options: PruneOptions) -> PruneResult:
    """Delete the data that no snapshot needs."""
    repo.refuse_no_lock(dry_run=options.dry_run)
    repo.expect_deletable(dry_run=options.dry_run)
    check_fit(options, repo.config.id, repo.config.version, repo.settings)
    with repo.maintaining(Mode.PRUNING, dry_run=options.dry_run):
        # What a client with no lock has left is abandoned only if it was there before our own
        # exclusive lock: a backup uploads for a window before it can be sure to see that.
        uploads = _unfinished_uploads(repo)
        stock = BlobUsage(repo, options.as_if_forgotten)
        cold = ColdPacks(repo, stock, options)
        plan = _plan(repo, stock, cold, options)
        if options.dry_run:
            if cost := cold.cost(plan):
                repo.job.info(str(cost))
            return replace(plan.result(len(uploads)), cost=cost)
        if not (plan.obsolete or uploads or stock.index.verdicts):
            return plan.result(len(uploads))
        new_packs = repack(repo, stock, plan, options)
        with repo.guard.holding(
            Mode.EXCLUSIVE, max(repo.settings.retry_lock, PATIENCE_WITH_LATECOMERS)
        ):
            plan = _bring_up_to_date(repo, stock, plan, new_packs)
            aborted = _abort_uploads(repo, uploads)
            doomed = sorted(plan.obsolete & stock.inventory.sizes.keys())
            verdicts = _make_room(repo, doomed) if options.unsafe_recover_no_free_space else []
            condemn(repo, stock.index.condemned & stock.inventory.sizes.keys() - plan.obsolete)
            verdicts += condemn(repo, doomed)
            drop_packs(repo, stock.index, plan.obsolete)
            _confirm_verdict(repo)
        repo.job.info(f"removing {plural(len(doomed), 'old pack')}")
        repo.remove_many(FileType.PACK, doomed)
        lift_verdicts(repo, verdicts)
    result = plan.result(aborted)
    repo.job.info(f"done: freed {byte_size(result.bytes_freed)}")
    return result


def _plan(repo: Session, stock: BlobUsage, cold: ColdPacks, options: PruneOptions) -> Plan:
    job = repo.job
    compresses = repo.config.compresses
    plan = make_plan(
        stock.uses(),
        stock.inventory.strays,
        options,
        compresses=compresses,
        unmovable=cold.unmovable,
    )
    plan = cold.amend(_sparing_checkpoints(repo, stock, plan, options))
    if options.dry_run:
        job.info("would make these changes:")
    for line in plan.describe():
        job.info(line)
    repacked = {use.pack.id for use in plan.repacked}
    for id in sorted(plan.obsolete):
        job.detail(f"{'repack' if id in repacked else 'delete'} pack {id}")
    return plan


def _sparing_checkpoints(
    repo: Session, stock: BlobUsage, plan: Plan, options: PruneOptions
) -> Plan:
    """Or a backup that takes days would lose its work to each daily prune."""
    index, is_full = stock.index, bool(options.unsafe_recover_no_free_space)
    awaited = set() if is_full else survey_checkpoints(repo, tidy=not options.dry_run)
    indexed = (id for id in awaited & plan.obsolete - index.condemned if id in index)
    spared = {id for id in indexed if stock.inventory.is_sound(index.number(id))}
    if spared:
        repo.job.info(f"sparing {plural(len(spared), 'pack')} for unfinished backups")
    return plan.sparing(spared)


def _bring_up_to_date(repo: Session, stock: BlobUsage, plan: Plan, new_packs: Set[str]) -> Plan:
    """Backups that ran meanwhile may have reused what the plan gave up, or indexed its strays."""
    spared = stock.packs_of_newer_snapshots() | {id for id in plan.strays if id in stock.index}
    for id in sorted(new_packs | {use.pack.id for use in plan.kept}):
        if id not in stock.index or not stock.inventory.is_sound(stock.index.number(id)):
            raise refusal(f"pack {short(id)} has gone missing meanwhile")
    if count := len(spared & plan.obsolete):
        repo.job.info(f"sparing {plural(count, 'pack')} for the backups that ran meanwhile")
    return plan.sparing(spared)


def _make_room(repo: Session, doomed: list[str]) -> list[str]:
    """Deletes the packs while the index still names them. Returns the verdict, if that fitted."""
    verdicts = []
    with suppress(StorageError):
        verdicts = condemn(repo, doomed)
    repo.remove_many(FileType.PACK, doomed)
    return verdicts


def _confirm_verdict(repo: Session) -> None:
    """Written after the exclusive lock was cleared, it may have come too late for a backup."""
    repo.guard.confirm()


def _unfinished_uploads(repo: Session) -> set[Unfinished]:
    try:
        return repo.storage.unfinished_uploads()
    except StorageError as error:
        repo.job.warn(f"cannot look for abandoned uploads: {error}")
        return set()


def _abort_uploads(repo: Session, seen_earlier: Set[Unfinished]) -> int:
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
