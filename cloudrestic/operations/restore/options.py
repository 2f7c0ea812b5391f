"""The options, result and errors of a restore."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from cloudrestic.errors import InputError, OutOfTimeError
from cloudrestic.files.patterns import PATTERN_FLAGS, refuse_empty_include
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    LATEST_FROM,
    bucket_credentials_option,
    bucket_options_option,
    caseless_patterns_option,
    check_patterns,
    check_tags_option,
    executor_option,
    filter_option,
    max_duration_option,
    patterns_option,
    ranges_option,
    refuse_include_with_exclude,
    report_items_option,
    thaw_days_option,
    tier_option,
    with_acl_option,
)
from cloudrestic.operations.thaw.options import ThawOptions
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.executors import ExecutorChoice
from cloudrestic.runtime.moments import refuse_moving_time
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
FOR_BUCKETS = ("check_tags", "with_acl", "with_retention", "with_archive_class")
_XATTR_PATTERNS = ValueType("list", check_patterns)


def _check_limit(name: str, value: object) -> object:
    form = r"[0-9]{1,18}|(100|[0-9]{1,2}(\.[0-9]{1,9})?)%"
    is_small = isinstance(value, str) or (isinstance(value, int) and abs(value) < 10**18)
    if not (is_small and re.fullmatch(form, str(value))):
        raise InputError(f"`{name}` is not valid", "give a number, or a percentage such as 5%")
    return value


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
    max_delete: str | int | None = option(
        None,
        ValueType("text", _check_limit),
        "Change nothing if `delete` would remove more than this many items, or more than this"
        " percentage of the target's items, such as 5%.",
        metavar="N[%]",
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
    target_credentials: object = bucket_credentials_option("target")
    check_tags: bool = check_tags_option("put back those that differ")
    with_acl: bool = with_acl_option("the ACL of every object, and put back those that differ")
    with_retention: bool = option(
        False,
        SWITCH,
        "In a bucket, set the retentions and holds that the snapshot records. Nobody can shorten a"
        " retention in compliance mode.",
    )
    with_archive_class: bool = option(
        False, SWITCH, "In a bucket, write objects that were archived into an archive class again."
    )
    executor: ExecutorChoice = executor_option("restore to a bucket")
    ranges: int = ranges_option()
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
        refuse_moving_time("at", self.filter.at, self.max_duration)

    @property
    def for_thaw(self) -> ThawOptions:
        """The options that thaw what this restore would read."""
        same = {name: getattr(self, name) for name in ("filter", "dry_run", *PATTERN_FLAGS)}
        return ThawOptions(tier=self.thaw_tier, days=self.thaw_days, wait=not self.dry_run, **same)

    @property
    def task(self) -> tuple[object, ...]:
        """The values that decide what the target holds afterwards."""
        later = (name for name in FOR_BUCKETS if getattr(self, name))
        return (*(getattr(self, name) for name in _TASK), *later)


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
        items_amended: The objects among `items_restored` that only got other tags, an ACL, a
            lock, or on Azure a tier.
        not_kept: For each attribute that objects in a bucket did not get back, such as "tags", the
            number of those objects.
        cost: For a dry run to a bucket, what the restore would cost.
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
    items_amended: int = 0
    not_kept: Mapping[str, int] = field(default_factory=dict, hash=False)
    cost: Estimate | None = None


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
