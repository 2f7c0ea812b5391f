"""The options and result of a copy of snapshots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    executor_option,
    filter_option,
    snapshots_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.executors import ExecutorChoice, is_elsewhere
from cloudrestic.runtime.options import (
    SWITCH,
    DeclaredOptions,
    option,
)


@dataclass(frozen=True, kw_only=True)
class CopyOptions(DeclaredOptions):
    """The options of `Repository.copy_from`."""

    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "The snapshots to copy. The default is all that pass the filter."
    )
    filter: SnapshotFilter = filter_option()
    rechunk: bool = option(
        False,
        SWITCH,
        "Split large files into chunks as the destination does, so that they deduplicate with"
        " its backups.",
    )
    executor: ExecutorChoice = executor_option("copy the data")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rechunk and is_elsewhere(self.executor):
            raise InputError(
                "`rechunk` cannot run on an executor, because it needs the destination's index",
                "leave out `rechunk` or `executor`",
            )


@dataclass(frozen=True, kw_only=True)
class CopyResult(Result):
    """What a copy added to the destination.

    Attributes:
        copied: The new snapshots, by their IDs in the source.
        skipped: The copies that the destination already had, by their IDs in the source.
        bytes_added: The size of the new packs.
    """

    copied: Mapping[str, Snapshot]
    skipped: Mapping[str, Snapshot]
    bytes_added: int
