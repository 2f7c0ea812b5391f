"""Opens the bucket that a backup reads or a restore writes, and orders that bucket's snapshots."""

import os
import re
from collections.abc import Iterable, Mapping

from cloudrestic.errors import InputError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import in_order, made_ns
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.layout import OWN_FOLDERS, FileType
from cloudrestic.repository.storage.retries import retry_for
from cloudrestic_backends import Store, StoreError
from cloudrestic_backends.base import Place
from cloudrestic_backends.bucket import Bucket, open_bucket

_OWN_FOLDER = re.compile(f"(?<=[/:])(?={'|'.join(OWN_FOLDERS)})")
_THROUGH_FSSPEC = re.compile(r"(?:abfss?|az|gcs|oci|oss|s3a)://([^/]+)/(.*)", re.DOTALL)
_ACCESS_POINT = re.compile(r"\Aarn:|(-s3alias|--xa-s3)\Z")


def bucket_client(
    repo: Session, url: str, options: Mapping[str, str], rate: int, credentials: object
) -> BucketClient[Bucket]:
    """Open the bucket at `url`, with retries and a limit on the request rate."""
    with store_errors():
        bucket = open_bucket(url, options, repo.settings.transport, credentials)
    return BucketClient(bucket, retry_for(repo.job, reached=False), rate, repo.job)


def repository_within(repo: Session, client: BucketClient[Bucket], role: str) -> str | None:
    """Return the repository's prefix below the bucket's location, or None if it lies elsewhere.

    A service or a bucket can have several names. If that may be so, this looks for the
    repository's key file in the bucket. It raises `InputError` if the location is the repository or
    a part of it. `role` is what that error calls the location.
    """
    ours, theirs = _place_of(repo.storage.store), _place_of(client.bucket)
    if ours is None or theirs is None or not _may_be_one_bucket(ours.bucket, theirs.bucket):
        return None
    is_same = ours.bucket == theirs.bucket
    own = tuple(ours.prefix + folder for folder in OWN_FOLDERS)
    is_part = is_same and theirs.prefix.startswith(own)
    prefix = ours.prefix.removeprefix(theirs.prefix)
    with store_errors():
        is_within = ours.prefix.startswith(theirs.prefix) and (
            (is_same and ours.service == theirs.service)
            or bool(client.describe(prefix + key_file(repo)))
        )
    if is_part or (is_within and not prefix):
        raise InputError(f"the {role} is the repository, or a part of it", f"choose another {role}")
    return prefix if is_within else None


def refuse_part_of_a_copy(
    repo: Session, url: str, options: Mapping[str, str], credentials: object
) -> None:
    """Refuse a target such as `…/data` if the folder above it has the repository's key file.

    That folder is a mirror, or the repository under a name that tells nothing. A target whose
    credentials cannot read there passes.
    """
    for own in _OWN_FOLDER.finditer(url.rstrip("/") + "/"):
        try:
            with bucket_client(repo, url[: own.start()], options, 0, credentials) as above:
                is_part = bool(above.describe(key_file(repo)))
        except (InputError, StoreError):
            continue
        if is_part:
            raise InputError(
                "the target is a part of the repository, or of a mirror", "choose another target"
            )


def main_line(snapshots: Iterable[Snapshot]) -> list[Snapshot]:
    """Sort the snapshots of a bucket, newest first, without copies whose original is among them.

    A copy made by `rewrite` loses its link to the original if `tag` gives the original a new ID.
    Such a copy still has the same time, and never has more files, so it is sorted after the
    original.
    """
    by_id = {snapshot.id: snapshot for snapshot in snapshots}

    def rank(s: Snapshot) -> tuple[int, int, int, tuple[object, ...]]:
        files = s.summary.total_files_processed if s.summary else 0
        return s.time_ns, made_ns(s), files, in_order(s)

    originals = [s for s in by_id.values() if s.original not in by_id]
    return sorted(originals or by_id.values(), key=rank, reverse=True)


def key_file(repo: Session) -> str:
    """Return the path of our key file. A folder that has it holds the repository or a mirror."""
    return repo.storage.layout.key(FileType.KEY, repo.key_id)


def _place_of(location: Store | Bucket) -> Place | None:
    if isinstance(location, Store) and location.directory:
        return Place("", "", os.path.join(os.path.realpath(location.directory), ""))
    if location.place and (url := _THROUGH_FSSPEC.fullmatch(location.place.prefix)):
        return Place(location.place.service, url[1], url[2])
    return location.place


def _may_be_one_bucket(first: str, second: str) -> bool:
    """Compare buckets without their accounts. An access point may stand for any bucket."""
    names = {name.partition("@")[0] for name in (first, second)}
    return len(names) == 1 or (all(names) and any(map(_ACCESS_POINT.search, names)))
