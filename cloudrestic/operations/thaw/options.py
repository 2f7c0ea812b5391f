"""The options and result of a thaw, which makes archived packs readable."""

from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.files.patterns import refuse_empty_include
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    LATEST_FROM,
    caseless_patterns_option,
    filter_option,
    patterns_option,
    refuse_include_with_exclude,
    thaw_days_option,
    tier_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.options import (
    SWITCH,
    Days,
    DeclaredOptions,
    option,
)
from cloudrestic_backends.lifecycle import Tier


@dataclass(frozen=True, kw_only=True)
class ThawOptions(DeclaredOptions):
    """The options of `Repository.thaw`."""

    filter: SnapshotFilter = filter_option(LATEST_FROM)
    include: Sequence[str] = patterns_option("Thaw only the paths that match a pattern.", "-i")
    iinclude: Sequence[str] = caseless_patterns_option("include")
    exclude: Sequence[str] = patterns_option("Leave out the paths that match a pattern.", "-e")
    iexclude: Sequence[str] = caseless_patterns_option("exclude")
    tier: Tier = tier_option("The retrieval tier. Faster tiers cost more.")
    days: Days = thaw_days_option()
    wait: bool = option(False, SWITCH, "Wait until all the packs can be read.")
    dry_run: bool = option(
        False,
        SWITCH,
        "Request nothing. Only report the state of the packs, and what a thaw would cost.",
        flags="-n",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_include_with_exclude(self)
        refuse_empty_include(self.include, self.iinclude)


@dataclass(frozen=True, kw_only=True)
class ThawResult(Result):
    """The state of the needed packs. Those that are neither archived nor thawing can be read.

    Attributes:
        snapshot: The snapshot that needs the packs, or None if all packs were asked for.
        ready: Whether all the needed packs can be read now.
        packs_needed: How many packs are needed.
        packs_requested: The packs for which this call requested a thaw.
        packs_thawing: The packs that were requested, but cannot be read yet.
        packs_archived: The packs that are archived and were not requested.
        bytes_archived: The size of the packs that had not been requested before this call.
        ready_until_ns: When the first thawed copy expires, or 0 if there is none.
        cost: The estimated cost of the thaw, if prices are known.
    """

    snapshot: Snapshot | None
    ready: bool
    packs_needed: int
    packs_requested: int
    packs_thawing: int
    packs_archived: int
    bytes_archived: int
    ready_until_ns: int
    cost: Estimate | None
