"""Resolves `latest` to the target bucket's own snapshot, for a diff or a restore that deletes."""

import re
from dataclasses import replace

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.buckets import main_line
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    ImpliedFilter,
    SnapshotFilter,
    SnapshotList,
    by_time,
    names_source,
    passing,
    pick_latest,
    pinned,
    split_subfolder,
    steps_back,
)
from cloudrestic.runtime.text import as_text

_ALIASES = {"s3a": "s3", "gcs": "gs"}


def name_for_bucket(repo: Session, name: str, url: str, filter: SnapshotFilter) -> str:
    """Pin `latest` to the bucket's own latest snapshot, if the repository backs the bucket up.

    The latest snapshot overall may be of another source, and restoring it with `delete` would
    delete the whole bucket.
    """
    start, folder = split_subfolder(name)
    if steps_back(start) is None:
        return name
    with repo.reading():
        snapshots = SnapshotList(repo).timely(SnapshotFilter(), None)
    target, below = f"{url}/", as_text(folder[1:] + b"/" * (folder != b"/"))
    own = [s for s in snapshots if _source_of(s) + below == target]
    if chosen := pick_latest(main_line(passing(own, filter)), start, filter, repo.job):
        return pinned(name, chosen.id)
    if any(passing(own, replace(filter, at=None))):
        raise InputError(
            f"there is no snapshot of {shown(url)}{by_time(filter)}",
            "see `cloudrestic snapshots`; if the bucket has versions, `cloudrestic backup"
            " --source-at` makes one",
        )
    buckets = (source for snapshot in snapshots if (source := _source_of(snapshot)))
    sources = [url for url in buckets if url.startswith(target) or target.startswith(url)]
    if sources and (not names_source(filter) or isinstance(filter, ImpliedFilter)):
        raise InputError(
            f"refusing to use '{shown(name)}' for {shown(url)}: this repository backs up"
            f" {shown(sources[0][:-1])}, but that snapshot would be something else",
            "name the snapshot by its ID, or choose its source with `paths`",
        )
    return name


def _source_of(snapshot: Snapshot) -> str:
    """Return the URL of a snapshot's bucket with a trailing slash, or "" if it is not of one."""
    match = len(snapshot.paths) == 1 and re.fullmatch(r"(\w+)(://.*)", snapshot.paths[0], re.DOTALL)
    return f"{_ALIASES.get(match[1], match[1])}{match[2]}/" if match else ""
