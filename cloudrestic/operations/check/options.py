"""What a check takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cloudrestic.errors import InputError
from cloudrestic.operations.check.subset import parse_subset
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.arguments import freeze_lists
from cloudrestic.runtime.executors import ExecutorChoice, check_executor
from cloudrestic.runtime.time_limit import check_duration


@dataclass(frozen=True, kw_only=True)
class CheckOptions:
    """Named after the flags of `cloudrestic check`."""

    read_data: bool = False
    read_data_subset: str | None = None
    """`n/t` for the nth of t fixed parts; `x%` or a size such as `50G` for a random sample."""
    with_cache: bool = False
    snapshots: Sequence[str] = ()
    """With these or a filter, only the trees and data of the chosen snapshots are read."""
    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    executor: ExecutorChoice = None
    """Where the data is read."""
    max_duration: float | None = None
    """Seconds within which to stop and raise `OutOfTimeError`, if not done by then."""

    def __post_init__(self) -> None:
        freeze_lists(self, "snapshots")
        check_executor(self.executor)
        check_duration(self.max_duration)
        if self.read_data_subset is not None:
            parse_subset(self.read_data_subset)
            if self.read_data:
                raise InputError(
                    "read-data and read-data-subset cannot be used together", "choose one of them"
                )


@dataclass(frozen=True, kw_only=True)
class CheckResult(ResultWithProblems):
    broken_packs: tuple[str, ...]
    """Those that are there, but cut short or altered."""
    packs_read: int
    suggest_repair_index: bool
    suggest_prune: bool


class CheckFailedError(IncompleteError[CheckResult]):
    """The repository is damaged."""
