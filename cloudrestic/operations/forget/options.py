"""The options, result and error of `forget`, which removes snapshots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.forget.period import MAX_DIGITS, CalendarPeriod
from cloudrestic.operations.results import IncompleteError, Result, ResultWithProblems
from cloudrestic.operations.shared_options import (
    CRITERIA,
    filter_option,
    snapshots_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter, names_source
from cloudrestic.runtime.arguments import expect, expect_count
from cloudrestic.runtime.options import (
    LIST,
    SWITCH,
    Converted,
    DeclaredOptions,
    ValueType,
    of_type,
    option,
)

PERIODS = ("hourly", "daily", "weekly", "monthly", "yearly")

Count = int | Literal["unlimited"]
Period = Converted[str, timedelta]


def _check_count(name: str, value: object) -> object:
    if value != "unlimited":
        expect_count(f"`{name}`", value)
    return value


def _check_period(name: str, value: object) -> object:
    if not isinstance(value, timedelta):
        expect(f"`{name}`", value, str | timedelta)
        return value
    hours, rest = divmod(value, timedelta(hours=1))
    if rest or not 0 <= hours < 10**MAX_DIGITS:
        raise InputError(
            f"`{name}` cannot be {value}", "give a whole number of hours, from 0 to 1,000 years"
        )
    return f"{hours}h"  # Not days, which have 23 or 25 hours when the clocks change.


_COUNT = ValueType("number or unlimited", _check_count)
_PERIOD = ValueType("text", _check_period)


def _keep_one_per(unit: str, short: str) -> Any:
    help = f"Keep the last snapshot of each {unit}, for the last N {unit}s that have one."
    return option(0, _COUNT, help, flags=short)


def _keep_within_one_per(unit: str) -> Any:
    help = f"Keep the last snapshot of each {unit} within this period before the latest snapshot."
    return option("", _PERIOD, help, metavar="PERIOD")


@dataclass(frozen=True, kw_only=True)
class ForgetOptions(DeclaredOptions):
    """The options of `Repository.forget`. A snapshot is kept if any rule keeps it."""

    keep_last: Count = option(
        0, _COUNT, "Keep the last N snapshots. In every rule, N may be unlimited.", flags="-l"
    )
    keep_hourly: Count = _keep_one_per("hour", "-H")
    keep_daily: Count = _keep_one_per("day", "-d")
    keep_weekly: Count = _keep_one_per("week", "-w")
    keep_monthly: Count = _keep_one_per("month", "-m")
    keep_yearly: Count = _keep_one_per("year", "-y")
    keep_within: Period = option(
        "",
        _PERIOD,
        "Keep all snapshots within this period, such as 1y5m7d2h, before the latest snapshot"
        " that is not dated in the future.",
        metavar="PERIOD",
    )
    keep_within_hourly: Period = _keep_within_one_per("hour")
    keep_within_daily: Period = _keep_within_one_per("day")
    keep_within_weekly: Period = _keep_within_one_per("week")
    keep_within_monthly: Period = _keep_within_one_per("month")
    keep_within_yearly: Period = _keep_within_one_per("year")
    keep_tag: Sequence[str] = option(
        (),
        LIST,
        "Keep the snapshots that have all the tags of one comma-separated list.",
        metavar="A,B",
    )

    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "Remove exactly these snapshots, and ignore the rules."
    )
    filter: SnapshotFilter = filter_option()
    group_by: Sequence[str] = option(
        ("host", "paths"),
        CRITERIA,
        "Group the snapshots by any of host, paths and tags. The rules apply to each group.",
        flags="-g",
    )
    unsafe_allow_remove_all: bool = option(
        False,
        ValueType("switch", of_type(bool)),
        "With a filter and no rule, remove all snapshots that pass the filter.",
    )
    dry_run: bool = option(False, SWITCH, "Only report what would be removed.", flags="-n")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.has_rules or self.snapshots:
            return
        if not self.unsafe_allow_remove_all:
            raise InputError(
                "no policy was given, so no snapshot will be removed",
                "name snapshots, or give a rule such as `keep_daily=7`",
            )
        if not names_source(self.filter):
            raise InputError(
                "`unsafe_allow_remove_all` needs a filter", "filter by `hosts`, `tags` or `paths`"
            )

    @property
    def has_rules(self) -> bool:
        """Whether any of the `keep_` options is set."""
        rules = {name: value for name, value in vars(self).items() if name.startswith("keep_")}
        in_force = [CalendarPeriod.parse(v) if "within" in name else v for name, v in rules.items()]
        return any(in_force)


@dataclass(frozen=True, kw_only=True)
class ForgetGroup(Result):
    """What the rules decided for one group of snapshots.

    `host`, `paths` and `tags` identify the group. Each is None if it is not in `group_by`.

    Attributes:
        host: The group's host name.
        paths: The group's paths.
        tags: The group's tags.
        keep: The snapshots to keep, newest first.
        remove: The snapshots to remove, newest first.
        reasons: The rules that keep each snapshot, by its ID.
        label: rustic's label. Snapshots with different labels are never in the same group.
    """

    host: str | None
    paths: tuple[str, ...] | None
    tags: tuple[str, ...] | None
    keep: tuple[Snapshot, ...]
    remove: tuple[Snapshot, ...]
    reasons: Mapping[str, Sequence[str]]
    label: str = ""


@dataclass(frozen=True, kw_only=True)
class ForgetResult(ResultWithProblems):
    """What `forget` removed, and why it kept the rest.

    Attributes:
        groups: The decisions for each group. There are none if snapshots were named.
        removed: The IDs of the snapshots that were removed, or that a dry run would remove.
    """

    groups: tuple[ForgetGroup, ...]
    removed: tuple[str, ...]


class ForgetIncompleteError(IncompleteError[ForgetResult]):
    """Some of the snapshots are protected, or the store refused to remove them."""
