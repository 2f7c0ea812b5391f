"""The options, result and errors of a backup."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from cloudrestic.errors import InputError, OutOfTimeError
from cloudrestic.files.disk.exclusions import Marker
from cloudrestic.format.node import is_safe_name
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.format.times import nanoseconds
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    CRITERIA,
    bucket_credentials_option,
    bucket_options_option,
    caseless_patterns_option,
    check_patterns,
    check_tags_option,
    check_time_limit,
    executor_option,
    max_duration_option,
    patterns_option,
    ranges_option,
    report_items_option,
    with_acl_option,
)
from cloudrestic.runtime.executors import ExecutorChoice
from cloudrestic.runtime.moments import refuse_moving_time
from cloudrestic.runtime.options import (
    DURATION,
    LIST,
    MOMENT,
    NUMBER,
    SIZE,
    SWITCH,
    TEXT,
    TIME,
    DeclaredOptions,
    Duration,
    Moment,
    OptionalDuration,
    ValueType,
    of_type,
    option,
)
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.time_limit import AGAIN

_SELECTION = (
    "exclude",
    "iexclude",
    "exclude_unrecorded",
    "exclude_if_present",
    "ignore_files",
    "exclude_caches",
    "exclude_larger_than",
    "one_file_system",
    "force",
    "with_atime",
    "device_id_for_hardlinks",
)
"""Stored checkpoints are found by these values in this order, so it must never change."""


@dataclass(frozen=True, kw_only=True)
class BackupOptions(DeclaredOptions):
    """The options of `Repository.backup` and of the other backup methods."""

    tags: Sequence[str] = option(
        (), LIST, "Give the snapshot these tags.", flags="--tag", metavar="A,B"
    )
    host: str | None = option(
        None,
        TEXT,
        "Record this host name in the snapshot instead of the machine's own.",
        flags="-H --host --hostname",
        metavar="NAME",
        env="RESTIC_HOST",
    )
    as_path: str | None = option(
        None,
        TEXT,
        "Store the one path that is backed up under this absolute path. Patterns still match the"
        " real path.",
        metavar="PATH",
    )
    time: datetime | None = option(
        None, TIME, "Record this time in the snapshot, such as 2012-11-01 22:08:41, instead of now."
    )

    exclude: Sequence[str] = patterns_option(
        "Leave out the paths that match a pattern.", "-e", files_into="exclude_unrecorded"
    )
    iexclude: Sequence[str] = caseless_patterns_option("exclude")
    exclude_unrecorded: Sequence[str] = option(
        (),
        ValueType("list", check_patterns),
        "More patterns, applied after `exclude`, that the snapshot does not list.",
        on_command_line="no",
    )
    exclude_if_present: Sequence[str] = option(
        (),
        LIST,
        "Leave out everything else in a directory that has a file called NAME. With NAME:HEADER,"
        " the file must also start with HEADER.",
        metavar="NAME[:HEADER]",
    )
    ignore_files: Sequence[str] = option(
        (),
        LIST,
        "In every directory, read exclude patterns from a file with this name, as git does with"
        " .gitignore.",
        flags="--ignore-file",
        metavar="NAME",
    )
    exclude_caches: bool = option(
        False, SWITCH, "Leave out the contents of directories that have a CACHEDIR.TAG file."
    )
    exclude_larger_than: int | None = option(None, SIZE, "Leave out files larger than this size.")
    skip_archived: bool = option(
        False,
        SWITCH,
        "In a bucket, leave out archived objects without an error, unless an earlier snapshot holds"
        " them.",
    )
    one_file_system: bool = option(
        False, SWITCH, "Do not cross into other file systems.", flags="-x"
    )

    parent: Snapshot | str | None = option(
        None,
        ValueType("text", of_type(Snapshot | str)),
        "Compare files with this snapshot, and read only those that have changed. The default is"
        " the latest snapshot of the same group.",
        metavar="SNAPSHOT",
    )
    group_by: Sequence[str] = option(
        ("host", "paths"),
        CRITERIA,
        "What the default parent must share with this backup: any of host, paths and tags.",
        flags="-g",
    )
    force: bool = option(False, SWITCH, "Use no parent snapshot: read every file.", flags="-f")
    ignore_inode: bool = option(
        False,
        SWITCH,
        "Do not count a new inode number or ctime as a change.",
        env="RESTIC_IGNORE_INODE",
    )
    ignore_ctime: bool = option(
        False, SWITCH, "Do not count a new ctime as a change.", env="RESTIC_IGNORE_CTIME"
    )
    with_atime: bool = option(False, SWITCH, "Store access times.")
    device_id_for_hardlinks: bool = option(
        False,
        SWITCH,
        "Store device numbers only for hard links. Device numbers differ between btrfs or ZFS"
        " snapshots, which would change every tree.",
        on_command_line="no",
    )

    skip_if_unchanged: bool = option(
        False, SWITCH, "Save no snapshot if it would equal the parent."
    )
    dry_run: bool = option(
        False,
        SWITCH,
        "Write nothing, and only report what would be saved.",
        flags="-n",
        flag_help="Write nothing. With -vv, list what would be saved.",
    )
    read_concurrency: int | None = option(
        None,
        NUMBER,
        "Read this many large files at once. The default is 2, or for a bucket as many as fit"
        " into memory.",
        env="RESTIC_READ_CONCURRENCY",
        zero_is_default=True,
    )
    source_options: Mapping[str, str] = bucket_options_option("source")
    source_credentials: object = bucket_credentials_option("source")
    source_at: Moment = option(
        None,
        MOMENT,
        "Save a versioned bucket as it was at this time, and give the snapshot that time.",
        flag_help="Save a versioned bucket as it was at this time, such as '2026-11-01 22:08' or"
        " yesterday, and give the snapshot that time.",
    )
    check_tags: bool = check_tags_option("save those that have changed")
    with_acl: bool = with_acl_option("the ACL and the Object Lock of every object, and save them")
    executor: ExecutorChoice = executor_option("back up a bucket")
    ranges: int = ranges_option()
    max_duration: OptionalDuration = max_duration_option()
    checkpoint_interval: Duration = option(
        300.0,
        DURATION,
        "Save a checkpoint this often, so that a crash loses little work. 0 means never.",
    )
    scan: bool = option(
        True,
        SWITCH,
        "Count the files during the backup, so that `Progress` events have totals.",
        flag_help="Do not count the files for the progress display.",
        in_events=False,
    )
    report_items: bool = report_items_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.as_path is not None and (not self.as_path.startswith("/") or "\0" in self.as_path):
            raise InputError(f"{self.as_path!r} is not an absolute path", "start `as_path` with /")
        if not all(is_safe_name(os.fsencode(name)) for name in self.ignore_files):
            raise InputError(
                "`ignore_files` takes a file name, not a path",
                "for patterns that apply everywhere, use `exclude`",
            )
        for spec in self.exclude_if_present:
            Marker.parse(spec)  # To fail now, before a repository is opened or created.
        self._refuse_together("time", "source_at")
        refuse_moving_time("source_at", self.source_at, self.max_duration)
        if self.checkpoint_interval:
            check_time_limit("checkpoint_interval", self.checkpoint_interval)
        if self.read_concurrency is not None and not 1 <= self.read_concurrency <= 256:
            raise InputError(f"cannot read {self.read_concurrency} files at once", "use 1 to 256")

    @property
    def selection(self) -> tuple[object, ...]:
        """The values that decide which files a snapshot has, and how it describes them."""
        later = [
            name for name in ("skip_archived", "check_tags", "with_acl") if getattr(self, name)
        ]
        later += [f"source_at {nanoseconds(self.source_at)}"] if self.source_at else []
        return (*(getattr(self, name) for name in _SELECTION), *later)


@dataclass(frozen=True, kw_only=True)
class BackupResult(ResultWithProblems):
    """What a backup saved.

    Attributes:
        snapshot: The new snapshot. It is None after a dry run, or if it was skipped as unchanged.
        summary: The counts of files and bytes.
        parent: The snapshot that the files were compared with.
        archived_skipped: How many archived objects the snapshot lacks because of `skip_archived`.
    """

    snapshot: Snapshot | None
    summary: Summary
    parent: Snapshot | None = None
    archived_skipped: int = 0


class BackupIncompleteError(IncompleteError[BackupResult]):
    """A snapshot was saved, but it lacks files, or the repository turned out to be damaged."""


class BackupOutOfTimeError(OutOfTimeError):
    """A backup saved a checkpoint at its time limit. `summary` says how far it got."""

    def __init__(self, summary: Summary) -> None:
        done = plural(summary.total_files_processed, "file")
        super().__init__(
            f"the time is up after {done}; a checkpoint was saved, but no snapshot",
            AGAIN,
        )
        self.summary = summary

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.summary,)
