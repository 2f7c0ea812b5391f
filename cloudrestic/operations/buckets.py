"""Opens the bucket that a backup reads or a restore writes, and orders that bucket's snapshots."""

import os
from collections.abc import Iterable, Mapping

from cloudrestic.errors import InputError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import in_order
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.layout import OWN_FOLDERS, FileType
from cloudrestic.repository.storage.retries import retry_for
from cloudrestic_backends import Store
from cloudrestic_backends.base import Place
from cloudrestic_backends.bucket import Bucket, open_bucket


def bucket_client(
    repo: Session, url: str, options: Mapping[str, str], rate: int
) -> BucketClient[Bucket]:
    """Open the bucket at `url`, with retries and a limit on the request rate."""
    with store_errors():
        bucket = open_bucket(url, options, repo.settings.transport)
    return BucketClient(bucket, retry_for(repo.job, reached=False), rate, repo.job)


def repository_within(repo: Session, client: BucketClient[Bucket], role: str) -> str | None:
    """Return the repository's prefix below the bucket's location, or None if it lies elsewhere.

    One service can have several names. If only the service names differ, this looks for the
    repository's key file in the bucket. It raises `InputError` if the location is the repository or
    a part of it. `role` is what that error calls the location.
    """
    ours, theirs = _place_of(repo.storage.store), _place_of(client.bucket)
    if ours is None or theirs is None or ours.bucket != theirs.bucket:
        return None
    is_part = theirs.prefix.startswith(tuple(ours.prefix + folder for folder in OWN_FOLDERS))
    prefix = ours.prefix.removeprefix(theirs.prefix)
    with store_errors():
        is_within = ours.prefix.startswith(theirs.prefix) and (
            ours.service == theirs.service or bool(client.describe(prefix + key_file(repo)))
        )
    if is_part or (is_within and not prefix):
        raise InputError(f"the {role} is the repository, or a part of it", f"choose another {role}")
    return prefix if is_within else None


def main_line(snapshots: Iterable[Snapshot]) -> list[Snapshot]:
    """Sort the snapshots of a bucket, newest first, without copies whose original is among them.

    A copy made by `rewrite` loses its link to the original if `tag` gives the original a new ID.
    Such a copy still has the same time, and never has more files, so it is sorted after the
    original.
    """
    by_id = {snapshot.id: snapshot for snapshot in snapshots}

    def rank(s: Snapshot) -> tuple[int, int, tuple[object, ...]]:
        files = s.summary.total_files_processed if s.summary else 0
        return s.time_ns, files, in_order(s)

    originals = [s for s in by_id.values() if s.original not in by_id]
    return sorted(originals or by_id.values(), key=rank, reverse=True)


def key_file(repo: Session) -> str:
    """Return the path of our key file. A folder that has it holds the repository or a mirror."""
    return repo.storage.layout.key(FileType.KEY, repo.key_id)


def _place_of(location: Store | Bucket) -> Place | None:
    if isinstance(location, Store) and location.directory:
        return Place("", "", os.path.join(os.path.realpath(location.directory), ""))
    return location.place
