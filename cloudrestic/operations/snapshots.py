"""Choosing, grouping and editing snapshots."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError, InputError, MissingFileError
from cloudrestic.format.documents import edit
from cloudrestic.format.rustic import protection_of
from cloudrestic.format.snapshot import Snapshot, decode_snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    LATEST,
    SnapshotFilter,
    SnapshotList,
    expand_prefix,
    in_order,
    passing,
    snapshot_name,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.job import Job

GROUP_CRITERIA = ("host", "paths", "tags")


class GroupKey(NamedTuple):
    """None where the criterion is not grouped by."""

    host: str | None
    paths: tuple[str, ...] | None
    tags: tuple[str, ...] | None


def list_snapshots(repo: Session, names: Sequence[str], filter: SnapshotFilter) -> list[Snapshot]:
    """Oldest first. One that is damaged or not found is left out with a warning."""
    with repo.reading():
        return choose(SnapshotList(repo), names, filter, repo.job)


def choose(
    listing: SnapshotList, names: Sequence[Snapshot | str], filter: SnapshotFilter, job: Job
) -> list[Snapshot]:
    """Those named, or else all that pass the filter; as `list_snapshots` gives them."""
    snapshots = []
    for _, snapshot in listing.load(
        choose_ids(listing, names, filter, job) if names else listing.ids
    ):
        if isinstance(snapshot, Snapshot):
            snapshots.append(snapshot)
        elif names or not isinstance(snapshot, MissingFileError):
            job.warn(str(snapshot))
    return sorted(snapshots if names else passing(snapshots, filter), key=in_order)


def choose_ids(
    listing: SnapshotList, names: Sequence[Snapshot | str], filter: SnapshotFilter, job: Job
) -> list[str]:
    """Reads no snapshot but to find the latest, so that a damaged one can be named."""
    ids = {}
    for name in map(snapshot_name, names):
        try:
            if name == LATEST:
                ids[listing.find(name, filter).id] = True
            else:
                ids[expand_prefix(name, listing.ids, FileType.SNAPSHOT)] = True
        except (DamageError, InputError) as error:
            job.warn(str(error))
    return list(ids)


def save_edited(repo: Session, snapshot: Snapshot, **changes: object) -> Snapshot:
    """A copy with these fields changed. Fields that we do not know are carried over."""
    document = edit(snapshot.document, **changes)
    repo.job.check()
    return decode_snapshot(repo.save_document(FileType.SNAPSHOT, document), document)


def protected(snapshots: Iterable[Snapshot], job: Job) -> dict[str, str]:
    """By ID, those that rustic has marked as not to be removed, and how."""
    now_ns = job.clock.now_ns()
    return {s.id: cause for s in snapshots if (cause := protection_of(s, now_ns))}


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


def describe_group(key: GroupKey) -> str:
    parts = {"host": None if key.host is None else [key.host], "tags": key.tags, "paths": key.paths}
    return ", ".join(
        f"{name} [{', '.join(map(shown, values))}]"
        for name, values in parts.items()
        if values is not None
    )
