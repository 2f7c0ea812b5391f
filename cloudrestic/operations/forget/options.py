"""What `forget` takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.forget.period import CalendarPeriod
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.snapshots import check_group_by
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_names
from cloudrestic.runtime.arguments import expect, expect_count, freeze_lists

PERIODS = ("hourly", "daily", "weekly", "monthly", "yearly")

Count = int | Literal["unlimited"]


@dataclass(frozen=True, kw_only=True)
class ForgetOptions:
    """Named after the flags of `cloudrestic forget`. A snapshot stays if any rule keeps it."""

    keep_last: Count = 0
    keep_hourly: Count = 0
    keep_daily: Count = 0
    keep_weekly: Count = 0
    keep_monthly: Count = 0
    keep_yearly: Count = 0
    keep_within: str = ""
    """Like `1y5m7d2h`, back from the newest snapshot that is not in the future."""
    keep_within_hourly: str = ""
    keep_within_daily: str = ""
    keep_within_weekly: str = ""
    keep_within_monthly: str = ""
    keep_within_yearly: str = ""
    keep_tag: Sequence[str] = ()
    """As `SnapshotFilter.tags`."""

    snapshots: Sequence[Snapshot | str] = ()
    """Remove just these, whatever the rules say."""
    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    group_by: Sequence[str] = ("host", "paths")
    unsafe_allow_remove_all: bool = False
    """With a filter and no rule, remove all that pass the filter."""
    dry_run: bool = False

    def __post_init__(self) -> None:
        freeze_lists(self, "keep_tag", "group_by")
        object.__setattr__(self, "snapshots", snapshot_names(self.snapshots))
        check_group_by(self.group_by)
        expect("filter", self.filter, SnapshotFilter)
        expect("unsafe_allow_remove_all", self.unsafe_allow_remove_all, bool)
        for rule in ("last", *PERIODS):
            if (count := getattr(self, f"keep_{rule}")) != "unlimited":
                expect_count(f"keep_{rule}", count)
        for rule in ("within", *(f"within_{period}" for period in PERIODS)):
            expect(f"keep_{rule}", getattr(self, f"keep_{rule}"), str)
        if self.has_rules or self.snapshots:
            return
        if not self.unsafe_allow_remove_all:
            raise InputError(
                "no policy was given, so no snapshot will be removed",
                "name snapshots, or give a rule such as --keep-daily 7",
            )
        if self.filter == SnapshotFilter():
            raise InputError(
                "--unsafe-allow-remove-all needs a filter", "add --host, --tag or --path"
            )

    @property
    def has_rules(self) -> bool:
        rules = {name: value for name, value in vars(self).items() if name.startswith("keep_")}
        in_force = [CalendarPeriod.parse(v) if "within" in name else v for name, v in rules.items()]
        return any(in_force)


@dataclass(frozen=True, kw_only=True)
class ForgetGroup:
    """What the policy made of one group. Its key has None for what is not grouped by."""

    host: str | None
    paths: tuple[str, ...] | None
    tags: tuple[str, ...] | None
    keep: tuple[Snapshot, ...]
    """Newest first, as is `remove`."""
    remove: tuple[Snapshot, ...]
    reasons: Mapping[str, Sequence[str]]
    """By the ID of each snapshot that is kept: the rules that keep it."""
    label: str = ""
    """rustic's label. Snapshots with different ones are never in one group."""


@dataclass(frozen=True, kw_only=True)
class ForgetResult(ResultWithProblems):
    groups: tuple[ForgetGroup, ...]
    """Empty if snapshots were named."""
    removed: tuple[str, ...]
    """The IDs of those that are gone, or after a dry run would be."""


class ForgetIncompleteError(IncompleteError[ForgetResult]):
    """Some of the snapshots are protected, or the store refused to remove them."""
