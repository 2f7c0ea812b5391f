"""What a restore takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from cloudrestic.errors import InputError, OutOfTimeError
from cloudrestic.files.patterns import PATTERN_FLAGS, PathFilter, refuse_empty_include
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.thaw.options import ThawOptions, check_thaw
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.arguments import freeze_lists, freeze_mapping
from cloudrestic.runtime.text import byte_size
from cloudrestic.runtime.time_limit import AGAIN, check_duration
from cloudrestic_backends.lifecycle import Tier

Overwrite = Literal["always", "if-changed", "if-newer", "never"]

_PATTERN_FIELDS = (*PATTERN_FLAGS, "include_xattr", "exclude_xattr")


@dataclass(frozen=True, kw_only=True)
class RestoreOptions:
    """Named after the flags of `cloudrestic restore`."""

    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    """Which snapshots `latest` chooses from."""
    include: Sequence[str] = ()
    iinclude: Sequence[str] = ()
    exclude: Sequence[str] = ()
    iexclude: Sequence[str] = ()
    include_xattr: Sequence[str] = ()
    exclude_xattr: Sequence[str] = ()
    overwrite: Overwrite = "always"
    delete: bool = False
    """Remove what the snapshot does not have, as far as the patterns select it. What the backup
    could not read is spared, and in a bucket also what it excluded."""
    sparse: bool = False
    verify: bool = False
    """Read each file or object back from under its final name."""
    ownership_by_name: bool = False
    dry_run: bool = False
    thaw: bool = False
    """First request what is archived, and wait for it."""
    thaw_tier: Tier = ThawOptions.tier
    thaw_days: int = ThawOptions.days
    target_options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """For a bucket: its own endpoint and credentials, named like the options of a store."""
    max_duration: float | None = None
    """Seconds within which to stop and raise `OutOfTimeError`, if not done by then."""
    report_items: bool = False
    """Send an `ItemDone` for every file and directory."""

    def __post_init__(self) -> None:
        freeze_lists(self, *_PATTERN_FIELDS)
        freeze_mapping(self, "target_options")
        check_duration(self.max_duration)
        check_thaw(self.thaw_tier, self.thaw_days)
        for name in _PATTERN_FIELDS:
            PathFilter(getattr(self, name), ())  # Only to fail now on a bad pattern.
        refuse_empty_include(self.include, self.iinclude)
        if self.overwrite not in get_args(Overwrite):
            raise InputError(
                f"{self.overwrite!r} is not a way to overwrite",
                f"use one of {', '.join(get_args(Overwrite))}",
            )
        clashes = {
            "include and exclude": (self.include or self.iinclude)
            and (self.exclude or self.iexclude),
            "include-xattr and exclude-xattr": self.include_xattr and self.exclude_xattr,
            "dry-run and verify": self.dry_run and self.verify,
            "dry-run and max-duration": self.dry_run and self.max_duration,
            "thaw and max-duration": self.thaw and self.max_duration,
        }
        for names, clash in clashes.items():
            if clash:
                raise InputError(f"{names} cannot be used together", "choose one of them")

    @property
    def for_thaw(self) -> ThawOptions:
        same = {name: getattr(self, name) for name in ("filter", "dry_run", *PATTERN_FLAGS)}
        return ThawOptions(tier=self.thaw_tier, days=self.thaw_days, wait=not self.dry_run, **same)

    @property
    def task(self) -> tuple[object, ...]:
        """All that decides what the target comes to hold."""
        return tuple(getattr(self, name) for name in (*_PATTERN_FIELDS, "overwrite", "verify"))


@dataclass(frozen=True, kw_only=True)
class RestoreResult(ResultWithProblems):
    """Items are files, directories, links and devices alike."""

    snapshot: Snapshot
    items_total: int
    items_restored: int
    items_skipped: int
    items_deleted: int
    files_verified: int
    bytes_total: int
    bytes_restored: int
    bytes_skipped: int
    items_spared: int = 0
    """Those that `delete` has left, because the backup could not read them or excluded them."""


class RestoreIncompleteError(IncompleteError[RestoreResult]):
    """Some files could not be restored, or not with all their metadata."""


class RestoreOutOfTimeError(OutOfTimeError):
    """`result` tells how far the restore has got, and of which snapshot."""

    def __init__(self, result: RestoreResult) -> None:
        done = byte_size(result.bytes_restored + result.bytes_skipped)
        super().__init__(
            f"the time is up after {done} of snapshot {result.snapshot.short_id}", AGAIN
        )
        self.result = result

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.result,)
