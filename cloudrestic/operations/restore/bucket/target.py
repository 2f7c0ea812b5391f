"""Opens the bucket that a restore writes to, and refuses one that is not safe."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

from cloudrestic.errors import InputError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.operations.buckets import bucket_client, refuse_part_of_a_copy, repository_within
from cloudrestic.operations.own_snapshot import name_for_bucket
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.repository.session import Session
from cloudrestic_backends.bucket import WritableBucket


class TargetBucket(NamedTuple):
    """The open target of a restore."""

    client: BucketClient[WritableBucket]
    within: str | None
    """The repository's prefix, if the repository lies in the target."""


@contextmanager
def opened_target(repo: Session, url: str, options: RestoreOptions) -> Iterator[TargetBucket]:
    if options.sparse or options.ownership_by_name:
        raise InputError("`sparse` and `ownership_by_name` are not for buckets", "leave them out")
    rate, credentials = repo.settings.transport.upload_limit, options.target_credentials
    with bucket_client(repo, url, options.target_options, rate, credentials) as client:
        if not isinstance(client.bucket, WritableBucket):
            raise InputError(
                f"cannot restore to {client.bucket.url}",
                "the target is a directory, s3://, gs:// or azure://",
            )
        within = repository_within(repo, client, "target")
        refuse_part_of_a_copy(repo, url, options.target_options, credentials)
        yield TargetBucket(cast(BucketClient[WritableBucket], client), within)


def snapshot_for(repo: Session, name: str, target: TargetBucket, options: RestoreOptions) -> str:
    """Return the snapshot to restore. With `delete`, `latest` is the target's own."""
    url = target.client.bucket.url
    return name_for_bucket(repo, name, url, options.filter) if options.delete else name
