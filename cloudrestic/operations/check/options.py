"""The options, result and error of a check."""

from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.check.subset import parse_subset
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    executor_option,
    filter_option,
    max_duration_option,
    snapshots_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.executors import ExecutorChoice
from cloudrestic.runtime.options import (
    SWITCH,
    TEXT,
    DeclaredOptions,
    OptionalDuration,
    option,
)


@dataclass(frozen=True, kw_only=True)
class CheckOptions(DeclaredOptions):
    """The options of `Repository.check`."""

    read_data: bool = option(False, SWITCH, "Download and verify all data.")
    read_data_subset: str | None = option(
        None,
        TEXT,
        "Download and verify part of the data: n/t is the nth of t fixed parts, and a share such"
        " as 5% or a size such as 50G is a random sample.",
        metavar="SUBSET",
        zero_is_default=True,
    )
    with_cache: bool = option(
        False, SWITCH, "Use the local cache instead of downloading indexes and trees again."
    )
    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "Read only the trees and data of these snapshots. The default is all snapshots."
    )
    filter: SnapshotFilter = filter_option()
    executor: ExecutorChoice = executor_option("read")
    max_duration: OptionalDuration = max_duration_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.read_data_subset is not None:
            parse_subset(self.read_data_subset)
        self._refuse_together("read_data", "read_data_subset")


@dataclass(frozen=True, kw_only=True)
class CheckResult(ResultWithProblems):
    """What a check found.

    Attributes:
        broken_packs: The IDs of the packs that exist, but are truncated or altered.
        packs_read: How many packs were downloaded and verified.
        suggest_repair_index: Whether `Repository.repair_index` would correct something.
        suggest_prune: Whether `Repository.prune` would clean something up.
    """

    broken_packs: tuple[str, ...]
    packs_read: int
    suggest_repair_index: bool
    suggest_prune: bool


class CheckFailedError(IncompleteError[CheckResult]):
    """A check found that the repository is damaged. `result.problems` says how."""
