"""What a backup takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from cloudrestic.errors import InputError
from cloudrestic.files.exclusions import Marker
from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.operations.outcome import IncompleteError, Outcome
from cloudrestic.operations.snapshots import check_group_by
from cloudrestic.runtime.arguments import expect, freeze_lists


@dataclass(frozen=True, kw_only=True)
class BackupOptions:
    """Named after the flags of `cloudrestic backup`."""

    tags: Sequence[str] = ()
    host: str | None = None
    """The default is this machine's name."""
    time: datetime | None = None
    """The snapshot's time, if not now. A naive value is local time."""

    exclude: Sequence[str] = ()
    iexclude: Sequence[str] = ()
    """Patterns that ignore case."""
    exclude_unrecorded: Sequence[str] = ()
    """Like `exclude` and applied after it, but not listed in the snapshot."""
    exclude_if_present: Sequence[str] = ()
    """`name` or `name:header` of marker files."""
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
    read_concurrency: int = 2
    scan: bool = True
    """Count the files beside the backup, if there is a `progress` callback to give totals to."""
    report_items: bool = False
    """Send an `ItemDone` for every file and directory."""

    def __post_init__(self) -> None:
        freeze_lists(
            self, "tags", "exclude", "iexclude", "exclude_unrecorded", "exclude_if_present"
        )
        freeze_lists(self, "group_by")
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
        if not 1 <= self.read_concurrency <= 256:
            raise InputError(f"cannot read {self.read_concurrency} files at once", "use 1 to 256")


@dataclass(frozen=True, kw_only=True)
class BackupResult(Outcome):
    snapshot: Snapshot | None
    """None after a dry run, or if it was skipped as unchanged."""
    summary: Summary


class BackupIncompleteError(IncompleteError[BackupResult]):
    """A snapshot was saved, but it lacks files, or the repository turned out to be damaged."""
