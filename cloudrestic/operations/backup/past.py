"""Prepares a backup of a versioned bucket as it was at an earlier time."""

from collections.abc import Iterator
from contextlib import contextmanager

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.reader import source_errors
from cloudrestic.files.omissions import Omissions
from cloudrestic.format.strings import shown
from cloudrestic.format.times import DAY, format_time
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.text import as_bytes, plural
from cloudrestic_backends import StoreError, TransientError
from cloudrestic_backends.bucket import Bucket
from cloudrestic_backends.history import PastBucket, VersionedBucket


@contextmanager
def in_the_past(
    client: BucketClient[Bucket], moment_ns: int, omissions: Omissions
) -> Iterator[None]:
    """Make the client read the bucket as it was. Report what casts doubt on its history."""
    bucket, job = client.bucket, client.job
    if moment_ns > job.clock.now_ns():
        raise InputError(f"{format_time(moment_ns)} is in the future", "correct `source_at`")
    with source_errors(are_fatal=True):
        if not (isinstance(bucket, VersionedBucket) and client.send(bucket.has_versioning)):
            raise InputError(
                f"{shown(bucket.url)} keeps no old versions that cloudrestic can read",
                "`source_at` works only with S3 and GCS buckets that have versioning",
            )
        days = _version_lifetime(client, bucket)
    if days is not None and moment_ns < job.clock.now_ns() - days * DAY * SECOND:
        when = f" after {plural(days, 'day')}" * bool(days)
        cause = f"a lifecycle rule deletes old versions{when}"
        message = f"any object of that time may be missing: {cause}"
        omissions.problem(message, as_bytes(bucket.url), cause, recursive=True)
    client.bucket = past = PastBucket(bucket, moment_ns)
    try:
        yield
    except SourceError as error:
        if not error.__cause__:  # No request has failed, so there was nothing to save.
            error.hint = (
                f"the bucket may have had nothing at {format_time(moment_ns)}; {error.hint}"
            )
        raise
    if past.doubtful:
        job.warn(
            f"keys such as {shown(past.doubtful)} were deleted later, but have no version before"
            " that: if old versions were removed, the snapshot lacks those objects"
        )


def _version_lifetime(client: BucketClient[Bucket], bucket: VersionedBucket) -> int | None:
    try:
        return client.send(bucket.version_lifetime)
    except TransientError:
        raise
    except StoreError as error:
        client.job.warn(f"old versions may have expired unnoticed: {shown(str(error))}")
        return None
