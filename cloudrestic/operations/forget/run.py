"""The steps of `forget`. It removes snapshots; their data stays until a prune."""

from collections.abc import Iterator

from cloudrestic.errors import InputError, StorageError
from cloudrestic.format.ids import short
from cloudrestic.operations.forget.options import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
)
from cloudrestic.operations.forget.policy import reasons_to_keep
from cloudrestic.operations.snapshots import choose, choose_ids, describe_group, group_snapshots
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.storage import is_outage
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead


def forget(repo: Repository, options: ForgetOptions) -> ForgetResult:
    job = repo.job
    repo.refuse_no_lock(dry_run=options.dry_run)
    with repo.maintaining(dry_run=options.dry_run):
        listing = SnapshotList(repo)
        groups: tuple[ForgetGroup, ...] = ()
        if options.snapshots:
            ids = choose_ids(listing, options.snapshots, options.filter, job)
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
            "use credentials that may delete; an append-only server or Object Lock refuses to",
            result,
        )
    return result


def _apply_policy(
    repo: Repository, listing: SnapshotList, options: ForgetOptions
) -> Iterator[ForgetGroup]:
    snapshots = choose(listing, (), options.filter, repo.job)
    for key, members in group_snapshots(snapshots[::-1], options.group_by).items():
        reasons = reasons_to_keep(members, options, repo.job.clock.now_ns())
        if options.has_rules and not reasons:
            raise InputError(
                f"refusing to remove every snapshot of the group ({describe_group(key)})",
                "check the rules for a typing error; to remove them all, give a filter and"
                " --unsafe-allow-remove-all instead",
            )
        yield ForgetGroup(
            **key._asdict(),
            keep=tuple(s for s in members if s.id in reasons),
            remove=tuple(s for s in members if s.id not in reasons),
            reasons=reasons,
        )


def _remove(repo: Repository, ids: list[str]) -> list[str]:
    """One by one, so that a refusal is known by its snapshot and stops no other."""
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
