"""Selects, groups, describes and edits snapshots for the operations that work on several."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from cloudrestic.errors import DamageError, InputError, MissingFileError
from cloudrestic.format.documents import edit
from cloudrestic.format.rustic import protection_of
from cloudrestic.format.snapshot import Snapshot, decode_snapshot
from cloudrestic.format.strings import shown
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    expand_prefix,
    in_order,
    passing,
    snapshot_name,
    steps_back,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.job import Job

if TYPE_CHECKING:
    from cloudrestic.repository.session import Session

GROUP_CRITERIA = ("host", "paths", "tags")


class GroupKey(NamedTuple):
    """The values that a group's snapshots share. A field is None if it is not grouped by."""

    host: str | None
    paths: tuple[str, ...] | None
    tags: tuple[str, ...] | None


def list_snapshots(repo: Session, names: Sequence[str], filter: SnapshotFilter) -> list[Snapshot]:
    """Return the selected snapshots, oldest first, and warn of any that is damaged or missing."""
    with repo.reading():
        return choose(SnapshotList(repo), names, filter, repo.job)


def choose(
    listing: SnapshotList, names: Sequence[Snapshot | str], filter: SnapshotFilter, job: Job
) -> list[Snapshot]:
    """Load the named snapshots, or all that pass the filter if none is named, oldest first.

    A snapshot that is damaged or not found is skipped with a warning.
    """
    snapshots = []
    for _, snapshot in listing.load(
        choose_ids(listing, names, filter, job) if names else listing.ids
    ):
        if isinstance(snapshot, Snapshot):
            snapshots.append(snapshot)
        elif names or not isinstance(snapshot, MissingFileError):
            job.warn(str(snapshot))
    return sorted(snapshots if names else passing(snapshots, filter), key=in_order)


def choose_strictly(
    listing: SnapshotList, names: Sequence[Snapshot | str], filter: SnapshotFilter
) -> list[Snapshot]:
    """Select as `choose` does, but raise if a snapshot is damaged or not found.

    Named snapshots keep the order of their names.
    """
    if names:
        found = (listing.find(snapshot_name(name), filter) for name in names)
        return list({snapshot.id: snapshot for snapshot in found}.values())
    snapshots = []
    for snapshot in listing:
        if isinstance(snapshot, DamageError):
            raise DamageError(str(snapshot), "name the other snapshots, or forget that one")
        snapshots.append(snapshot)
    return sorted(passing(snapshots, filter), key=in_order)


def choose_ids(
    listing: SnapshotList, names: Sequence[Snapshot | str], filter: SnapshotFilter, job: Job
) -> list[str]:
    """Resolve snapshot names to IDs.

    Snapshots are read only to find `latest`, so a damaged snapshot can still be named by its ID.
    """
    ids = {}
    for name in map(snapshot_name, names):
        try:
            if steps_back(name) is not None:
                ids[listing.find(name, filter).id] = True
            else:
                ids[expand_prefix(name, listing.ids, FileType.SNAPSHOT)] = True
        except (DamageError, InputError) as error:
            job.warn(str(error))
    return list(ids)


def save_edited(repo: Session, snapshot: Snapshot, **changes: object) -> Snapshot:
    """Save a copy of the snapshot with these fields changed. Unknown fields are preserved."""
    document = edit(snapshot.document, **changes)
    repo.job.check()
    return decode_snapshot(repo.save_document(FileType.SNAPSHOT, document), document)


def protected(snapshots: Iterable[Snapshot], job: Job) -> dict[str, str]:
    """Find the snapshots that rustic has marked as not to be removed. Return the reasons by ID."""
    now_ns = job.clock.now_ns()
    return {s.id: cause for s in snapshots if (cause := protection_of(s, now_ns))}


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
