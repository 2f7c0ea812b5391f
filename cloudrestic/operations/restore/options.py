"""The options, result and errors of a restore."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from cloudrestic.errors import OutOfTimeError
from cloudrestic.files.patterns import PATTERN_FLAGS, refuse_empty_include
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    LATEST_FROM,
    bucket_options_option,
    caseless_patterns_option,
    check_patterns,
    filter_option,
    max_duration_option,
    patterns_option,
    refuse_include_with_exclude,
    report_items_option,
    thaw_days_option,
    tier_option,
)
from cloudrestic.operations.thaw.options import ThawOptions
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.options import (
    SWITCH,
    Days,
    DeclaredOptions,
    OptionalDuration,
    ValueType,
    choice,
    option,
)
from cloudrestic.runtime.text import byte_size
from cloudrestic.runtime.time_limit import AGAIN
from cloudrestic_backends.lifecycle import Tier

Overwrite = Literal["always", "if-changed", "if-newer", "never"]
"""The values of `RestoreOptions.overwrite`."""

_TASK = (
    "include",
    "iinclude",
    "exclude",
    "iexclude",
    "include_xattr",
    "exclude_xattr",
    "overwrite",
    "verify",
)
"""Stored checkpoints are found by these values in this order, so it must never change."""
_XATTR_PATTERNS = ValueType("list", check_patterns)


@dataclass(frozen=True, kw_only=True)
class RestoreOptions(DeclaredOptions):
    """The options of `Repository.restore` and `Vault.restore`."""

    filter: SnapshotFilter = filter_option(LATEST_FROM)
    include: Sequence[str] = patterns_option("Restore only the paths that match a pattern.", "-i")
    iinclude: Sequence[str] = caseless_patterns_option("include")
    exclude: Sequence[str] = patterns_option("Leave out the paths that match a pattern.", "-e")
    iexclude: Sequence[str] = caseless_patterns_option("exclude")
    include_xattr: Sequence[str] = option(
        (),
        _XATTR_PATTERNS,
        "Restore only the extended attributes whose names match a pattern.",
        metavar="PATTERN",
    )
    exclude_xattr: Sequence[str] = option(
        (),
        _XATTR_PATTERNS,
        "Leave out the extended attributes whose names match a pattern.",
        metavar="PATTERN",
    )
    overwrite: Overwrite = option(
        "always",
        choice(get_args(Overwrite)),
        "When to overwrite a file that exists. if-changed treats a file with the same size and"
        " modification time as unchanged.",
    )
    delete: bool = option(
        False,
        SWITCH,
        "Delete what the snapshot does not have, among the paths that the patterns select. What"
        " the backup could not read is kept, and in a bucket also what it excluded.",
    )
    sparse: bool = option(False, SWITCH, "Write runs of zeros in new files as holes.")
    verify: bool = option(False, SWITCH, "Read every restored file or object back, and compare it.")
    ownership_by_name: bool = option(
        False, SWITCH, "Set owners and groups by their names instead of their numbers."
    )
    dry_run: bool = option(
        False,
        SWITCH,
        "Change nothing, and only report what would be restored.",
        flag_help="Change nothing. With -vv, list what would be restored or deleted.",
    )
    thaw: bool = option(False, SWITCH, "First thaw the packs that are archived, and wait for them.")
    thaw_tier: Tier = tier_option("The retrieval tier for `thaw`. Faster tiers cost more.")
    thaw_days: Days = thaw_days_option()
    target_options: Mapping[str, str] = bucket_options_option("target")
    max_duration: OptionalDuration = max_duration_option()
    report_items: bool = report_items_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_empty_include(self.include, self.iinclude)
        refuse_include_with_exclude(self)
        self._refuse_together("include_xattr", "exclude_xattr")
        self._refuse_together("dry_run", "verify")
        self._refuse_together("dry_run", "max_duration")
        self._refuse_together("thaw", "max_duration")

    @property
    def for_thaw(self) -> ThawOptions:
        """The options that thaw what this restore would read."""
        same = {name: getattr(self, name) for name in ("filter", "dry_run", *PATTERN_FLAGS)}
        return ThawOptions(tier=self.thaw_tier, days=self.thaw_days, wait=not self.dry_run, **same)

    @property
    def task(self) -> tuple[object, ...]:
        """The values that decide what the target holds afterwards."""
        return tuple(getattr(self, name) for name in _TASK)


@dataclass(frozen=True, kw_only=True)
class RestoreResult(ResultWithProblems):
    """What a restore did. Files, directories, links and devices all count as items.

    Attributes:
        snapshot: The snapshot that was restored.
        items_total: The selected items, without the skipped ones.
        items_restored: The items that were written.
        items_skipped: The items that the target already had, or that `overwrite` left alone.
        items_deleted: The items that `delete` removed.
        files_verified: The files that `verify` read back.
        bytes_total: The size of `items_total`.
        bytes_restored: The size of `items_restored`.
        bytes_skipped: The size of `items_skipped`.
        items_spared: The items that `delete` kept, because the backup could not read them or
            excluded them.
    """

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


class RestoreIncompleteError(IncompleteError[RestoreResult]):
    """Some files could not be restored, or not with all their metadata."""


class RestoreOutOfTimeError(OutOfTimeError):
    """A restore stopped at its time limit. `result` gives its snapshot and how far it got."""

    def __init__(self, result: RestoreResult) -> None:
        done = byte_size(result.bytes_restored + result.bytes_skipped)
        super().__init__(
            f"the time is up after {done} of snapshot {result.snapshot.short_id}", AGAIN
        )
        self.result = result

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.result,)
