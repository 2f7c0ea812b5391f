"""The options and the result of a diff."""

from collections.abc import Mapping
from dataclasses import dataclass

from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    LATEST_FROM,
    bucket_credentials_option,
    bucket_options_option,
    check_tags_option,
    filter_option,
    with_acl_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.options import DeclaredOptions

FOR_BUCKETS = ("target_options", "target_credentials", "check_tags", "with_acl")


@dataclass(frozen=True, kw_only=True)
class DiffOptions(DeclaredOptions):
    """The options of `Repository.diff`."""

    filter: SnapshotFilter = filter_option(LATEST_FROM)
    target_options: Mapping[str, str] = bucket_options_option("target")
    target_credentials: object = bucket_credentials_option("target")
    check_tags: bool = check_tags_option("show those that differ")
    with_acl: bool = with_acl_option(
        "the ACL and the Object Lock of every object, and compare them"
    )


@dataclass(frozen=True, slots=True)
class Change:
    """One path that differs between two snapshots.

    Attributes:
        path: The absolute path. The path of a directory ends in `/`.
        modifier: How the path changed. `+` means added and `-` removed. Otherwise it is a
            combination of `T` (type), `M` (content), `U` (metadata) and `?`. A `?` means that the
            content changed while the metadata did not, which is a sign of disk corruption. In a
            bucket, `M` means another version, whose content may be the same.
    """

    path: bytes
    modifier: str


@dataclass(frozen=True, kw_only=True)
class DiffCounts:
    """Counts of what only one of two compared snapshots has.

    Attributes:
        files: The number of regular files.
        dirs: The number of directories.
        others: The number of other entries, such as symlinks and devices.
        data_blobs: The number of data blobs.
        tree_blobs: The number of tree blobs.
        bytes: The total uncompressed size of those blobs, or of those objects in a bucket.
    """

    files: int = 0
    dirs: int = 0
    others: int = 0
    data_blobs: int = 0
    tree_blobs: int = 0
    bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class DiffResult(Result):
    """The differences between two snapshots, or between a snapshot and a bucket.

    Attributes:
        source: The first snapshot, which is treated as the old one.
        target: The second snapshot, which is treated as the new one. For a bucket, it has only the
            bucket's URL as its path, and the time of the comparison.
        changes: The paths that differ, in depth-first order.
        changed_files: The number of files whose content changed.
        added: What only `target` has.
        removed: What only `source` has.
        not_covered: The objects that only the bucket has, but which the backup excluded or could
            not read. They are not among the changes.
    """

    source: Snapshot
    target: Snapshot
    changes: tuple[Change, ...]
    changed_files: int
    added: DiffCounts
    removed: DiffCounts
    not_covered: int = 0
