"""Resolves `latest` to the target bucket's own snapshot, for a restore that deletes."""

import re

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.buckets import main_line
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    LATEST,
    ImpliedFilter,
    SnapshotFilter,
    SnapshotList,
    passing,
    pinned,
    split_subfolder,
)
from cloudrestic.runtime.text import as_text

_ALIASES = {"s3a": "s3", "gcs": "gs"}


def name_for_deleting(repo: Session, name: str, url: str, filter: SnapshotFilter) -> str:
    """Pin `latest` to the target's own latest snapshot, if the repository backs the target up.

    The latest snapshot overall may be of another source, and restoring it would delete the whole
    bucket.
    """
    start, folder = split_subfolder(name)
    if start != LATEST:
        return name
    with repo.reading():
        snapshots = SnapshotList(repo).timely(SnapshotFilter(), None)
    target, below = f"{url}/", as_text(folder[1:] + b"/" * (folder != b"/"))
    if own := [s for s in passing(snapshots, filter) if _source_of(s) + below == target]:
        return pinned(name, main_line(own)[0].id)
    buckets = (source for snapshot in snapshots if (source := _source_of(snapshot)))
    sources = [url for url in buckets if url.startswith(target) or target.startswith(url)]
    if sources and (filter == SnapshotFilter() or isinstance(filter, ImpliedFilter)):
        raise InputError(
            f"refusing to delete in {shown(url)}: this repository backs up"
            f" {shown(sources[0][:-1])}, but '{shown(name)}' would be something else",
            "name the snapshot by its ID, or choose its source with `paths`",
        )
    return name


def _source_of(snapshot: Snapshot) -> str:
    """Return the URL of a snapshot's bucket with a trailing slash, or "" if it is not of one."""
    match = len(snapshot.paths) == 1 and re.fullmatch(r"(\w+)(://.*)", snapshot.paths[0], re.DOTALL)
    return f"{_ALIASES.get(match[1], match[1])}{match[2]}/" if match else ""
