"""What a thaw takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

from cloudrestic.errors import InputError
from cloudrestic.files.patterns import PATTERN_FLAGS, PathFilter, refuse_empty_include
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.arguments import expect_count, freeze_lists
from cloudrestic_backends.lifecycle import Tier


@dataclass(frozen=True, kw_only=True)
class ThawOptions:
    """Named after the flags of `cloudrestic thaw`."""

    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    include: Sequence[str] = ()
    iinclude: Sequence[str] = ()
    exclude: Sequence[str] = ()
    iexclude: Sequence[str] = ()
    tier: Tier = "standard"
    days: int = 7
    """For which the thawed copies stay."""
    wait: bool = False
    dry_run: bool = False
    """Request nothing, and only tell how things stand."""

    def __post_init__(self) -> None:
        freeze_lists(self, *PATTERN_FLAGS)
        check_thaw(self.tier, self.days)
        if PathFilter(self.include, self.iinclude) and PathFilter(self.exclude, self.iexclude):
            raise InputError("include and exclude cannot be used together", "choose one of them")
        refuse_empty_include(self.include, self.iinclude)


def check_thaw(tier: Tier, days: int) -> None:
    expect_count("days", days)
    if tier not in get_args(Tier):
        raise InputError(f"{tier!r} is not a tier", f"use {', '.join(get_args(Tier))}")
    if not 1 <= days <= 3650:
        raise InputError(f"thawed copies cannot stay for {days} days", "give 1 to 3650")


@dataclass(frozen=True, kw_only=True)
class ThawResult:
    """Of the packs that are needed. Those that are neither archived nor thawing can be read."""

    snapshot: Snapshot | None
    """None if all packs were asked for."""
    ready: bool
    packs_needed: int
    packs_requested: int
    """By this call."""
    packs_thawing: int
    packs_archived: int
    bytes_archived: int
    """Of the packs that had not been requested before this call."""
    ready_until_ns: int
    """When the first thawed copy lapses; 0 if there is none."""
    cost: Estimate | None
