"""Runs `forget`, which removes snapshots. Their data stays until a prune."""

from collections import defaultdict
from collections.abc import Iterator

from cloudrestic.errors import InputError, StorageError
from cloudrestic.format.ids import short
from cloudrestic.format.rustic import label_of
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.forget.options import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
)
from cloudrestic.operations.forget.policy import last_complete, reasons_to_keep
from cloudrestic.operations.snapshots import (
    choose,
    choose_ids,
    describe_group,
    group_snapshots,
    protected,
)
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead


def forget(repo: Session, options: ForgetOptions) -> ForgetResult:
    """Remove the named snapshots, or those that the policy does not keep."""
    job = repo.job
    repo.refuse_no_lock(dry_run=options.dry_run)
    repo.expect_deletable(dry_run=options.dry_run)
    with repo.maintaining(dry_run=options.dry_run):
        listing = SnapshotList(repo)
        groups: tuple[ForgetGroup, ...] = ()
        if options.snapshots:
            ids = choose_ids(listing, options.snapshots, options.filter, job)
            ids = _without_protected(repo, listing, ids)
        else:
            groups = tuple(_apply_policy(repo, listing, options))
            ids = [snapshot.id for group in groups for snapshot in group.remove]
        removed = ids if options.dry_run else _remove(repo, ids)
    result = ForgetResult(
        groups=groups,
        removed=tuple(removed),
        problems=tuple(job.problems),
        problem_count=job.problem_count,
    )
    if not result.ok:
        raise ForgetIncompleteError(
            "not all snapshots could be removed",
            "use credentials that may delete; an append-only server or Object Lock forbids it;"
            " `rustic rewrite --remove-delete` lifts a snapshot's protection mark",
            result,
        )
    return result


def _apply_policy(
    repo: Session, listing: SnapshotList, options: ForgetOptions
) -> Iterator[ForgetGroup]:
    snapshots = choose(listing, (), options.filter, repo.job)
    for key, group in group_snapshots(snapshots[::-1], options.group_by).items():
        by_label = defaultdict(list)
        for snapshot in group:
            by_label[label_of(snapshot)].append(snapshot)
        for label, members in sorted(by_label.items()):
            marks = protected(members, repo.job)
            removable = [snapshot for snapshot in members if snapshot.id not in marks]
            reasons = reasons_to_keep(removable, options, repo.job.clock.now_ns())
            if options.has_rules and removable and not reasons:
                name = describe_group(key) + f", label [{shown(label)}]" * bool(label)
                raise InputError(
                    f"refusing to remove every snapshot of the group ({name})",
                    "check the rules for a typing error; to remove them all, give a filter and"
                    " `unsafe_allow_remove_all` instead",
                )
            reasons |= last_complete(members, reasons)
            reasons |= {id: [*reasons.get(id, ()), mark] for id, mark in marks.items()}
            yield ForgetGroup(
                **key._asdict(),
                label=label,
                keep=tuple(s for s in members if s.id in reasons),
                remove=tuple(s for s in members if s.id not in reasons),
                reasons=reasons,
            )


def _without_protected(repo: Session, listing: SnapshotList, ids: list[str]) -> list[str]:
    marks = protected((s for _, s in listing.load(ids) if isinstance(s, Snapshot)), repo.job)
    for id, mark in marks.items():
        repo.job.problem(f"snapshot {short(id)} was not removed: it is {mark}")
    return [id for id in ids if id not in marks]


def _remove(repo: Session, ids: list[str]) -> list[str]:
    """Remove snapshots with one request each, so that a refusal affects only its snapshot."""
    meter = Meter(repo.job, "delete", len(ids))

    def remove(id: str) -> bool:
        try:
            repo.remove(FileType.SNAPSHOT, [id])
        except StorageError as error:
            if is_outage(error):
                raise
            repo.job.problem(f"snapshot {short(id)} was not removed: {error}")
            return False
        repo.job.detail(f"removed snapshot {short(id)}")
        meter.advance()
        return True

    repo.guard.confirm()
    outcomes = map_ahead(remove, ids, repo.connections)
    return [id for id, is_gone in zip(ids, outcomes, strict=True) if is_gone]
