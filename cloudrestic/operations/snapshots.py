"""Listing and grouping snapshots."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList, in_order, passing

GROUP_CRITERIA = ("host", "paths", "tags")


class GroupKey(NamedTuple):
    """None where the criterion is not grouped by."""

    host: str | None
    paths: tuple[str, ...] | None
    tags: tuple[str, ...] | None


def list_snapshots(
    repo: Repository, names: Sequence[str], filter: SnapshotFilter
) -> list[Snapshot]:
    """Oldest first. One that is damaged or not found is left out with a warning."""
    with repo.reading():
        listing = SnapshotList(repo)
        found = [_find(listing, name, filter) for name in names] if names else list(listing)
    snapshots = {}
    for snapshot in found:
        if isinstance(snapshot, Snapshot):
            snapshots[snapshot.id] = snapshot
        else:
            repo.job.warn(str(snapshot))
    chosen = snapshots.values() if names else passing(snapshots.values(), filter)
    return sorted(chosen, key=in_order)


def describe_snapshot(s: Snapshot) -> str:
    paths = " ".join(map(shown, s.paths[:10])) + " ..." * (len(s.paths) > 10)
    when = format_time(s.time_ns, s.utc_offset)
    return f"snapshot {s.short_id} of [{paths}] at {when} by {shown(f'{s.username}@{s.hostname}')}"


def check_group_by(criteria: Iterable[str]) -> None:
    for criterion in criteria:
        if criterion not in GROUP_CRITERIA:
            raise InputError(f"cannot group by {criterion!r}", "use host, paths or tags")


def group_snapshots(
    snapshots: Iterable[Snapshot], criteria: Sequence[str]
) -> dict[GroupKey, list[Snapshot]]:
    check_group_by(criteria)
    groups: dict[GroupKey, list[Snapshot]] = {}
    for s in snapshots:
        key = GroupKey(
            s.hostname if "host" in criteria else None,
            tuple(sorted(s.paths)) if "paths" in criteria else None,
            tuple(sorted(s.tags)) if "tags" in criteria else None,
        )
        groups.setdefault(key, []).append(s)
    return dict(sorted(groups.items()))


def _find(
    listing: SnapshotList, name: str, filter: SnapshotFilter
) -> Snapshot | DamageError | InputError:
    try:
        return listing.find(name, filter)
    except (DamageError, InputError) as error:
        return error
