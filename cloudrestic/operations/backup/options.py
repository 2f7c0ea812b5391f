"""What a backup takes and gives."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from cloudrestic.errors import InputError, OutOfTimeError
from cloudrestic.files.disk.exclusions import Marker
from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.snapshots import check_group_by
from cloudrestic.repository.trees.walk import is_safe_name
from cloudrestic.runtime.arguments import expect, freeze_lists, freeze_mapping
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.time_limit import AGAIN, check_duration

_SHAPING = ("ignore_files", "one_file_system", "force", "with_atime", "device_id_for_hardlinks")


@dataclass(frozen=True, kw_only=True)
class BackupOptions:
    """Named after the flags of `cloudrestic backup`."""

    tags: Sequence[str] = ()
    host: str | None = None
    """The default is this machine's name."""
    as_path: str | None = None
    """The absolute path under which to store the one that is backed up."""
    time: datetime | None = None
    """The snapshot's time, if not now. A naive value is local time."""

    exclude: Sequence[str] = ()
    iexclude: Sequence[str] = ()
    """Patterns that ignore case."""
    exclude_unrecorded: Sequence[str] = ()
    """Like `exclude` and applied after it, but not listed in the snapshot."""
    exclude_if_present: Sequence[str] = ()
    """`name` or `name:header` of marker files."""
    ignore_files: Sequence[str] = ()
    """Names of files that hold patterns for their own directory, as .gitignore does."""
    exclude_caches: bool = False
    exclude_larger_than: int | None = None
    one_file_system: bool = False

    parent: Snapshot | str | None = None
    """The snapshot to compare files with. The default is the latest of the same group."""
    group_by: Sequence[str] = ("host", "paths")
    force: bool = False
    """Read every file, whatever the parent says."""
    ignore_inode: bool = False
    ignore_ctime: bool = False
    with_atime: bool = False
    device_id_for_hardlinks: bool = False
    """Store device numbers only where hard links need them. They change with every btrfs or ZFS
    snapshot, and every tree with them."""

    skip_if_unchanged: bool = False
    dry_run: bool = False
    read_concurrency: int | None = None
    """How many large files are read at once. By default 2, and for a bucket what memory allows."""
    source_options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """For a bucket: its own endpoint and credentials, named like the options of a store."""
    max_duration: float | None = None
    """Seconds within which to save a checkpoint and raise `OutOfTimeError`, if not done by then."""
    checkpoint_interval: float = 300.0
    """Seconds between the checkpoints that a run leaves in case it crashes. 0 for none."""
    scan: bool = True
    """Count the files beside the backup, if there is a `progress` callback to give totals to."""
    report_items: bool = False
    """Send an `ItemDone` for every file and directory."""

    def __post_init__(self) -> None:
        freeze_lists(
            self, "tags", "exclude", "iexclude", "exclude_unrecorded", "exclude_if_present"
        )
        freeze_lists(self, "group_by", "ignore_files")
        expect("as_path", self.as_path, str | None)
        if self.as_path is not None and (not self.as_path.startswith("/") or "\0" in self.as_path):
            raise InputError(f"{self.as_path!r} is not an absolute path", "start --as-path with /")
        if not all(is_safe_name(os.fsencode(name)) for name in self.ignore_files):
            raise InputError(
                "--ignore-file takes a name", "for one file of patterns, see --exclude-file"
            )
        check_group_by(self.group_by)
        expect("time", self.time, datetime | None)
        expect("parent", self.parent, Snapshot | str | None)
        expect("exclude_larger_than", self.exclude_larger_than, int | None)
        if (self.exclude_larger_than or 0) < 0:
            raise InputError("exclude_larger_than is negative", "give None for no limit")
        # Built only to fail now, before a repository is opened or even created.
        PathFilter([*self.exclude, *self.exclude_unrecorded], self.iexclude)
        for spec in self.exclude_if_present:
            Marker.parse(spec)
        check_duration(self.max_duration)
        check_duration(self.checkpoint_interval or None, "checkpoint_interval")
        freeze_mapping(self, "source_options")
        if self.read_concurrency is not None and not 1 <= self.read_concurrency <= 256:
            raise InputError(f"cannot read {self.read_concurrency} files at once", "use 1 to 256")

    @property
    def selection(self) -> tuple[object, ...]:
        """All that decides which files a snapshot has, and how they are described."""
        return tuple(v for name, v in vars(self).items() if "exclude" in name or name in _SHAPING)


@dataclass(frozen=True, kw_only=True)
class BackupResult(ResultWithProblems):
    snapshot: Snapshot | None
    """None after a dry run, or if it was skipped as unchanged."""
    summary: Summary
    parent: Snapshot | None = None


class BackupIncompleteError(IncompleteError[BackupResult]):
    """A snapshot was saved, but it lacks files, or the repository turned out to be damaged."""


class BackupOutOfTimeError(OutOfTimeError):
    """A checkpoint was saved. `summary` tells how far the backup has got."""

    def __init__(self, summary: Summary) -> None:
        done = plural(summary.total_files_processed, "file")
        super().__init__(
            f"the time is up after {done}; a checkpoint was saved, but no snapshot", AGAIN
        )
        self.summary = summary

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.summary,)
