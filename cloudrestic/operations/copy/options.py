"""What a copy takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_names
from cloudrestic.runtime.arguments import expect
from cloudrestic.runtime.executors import ExecutorChoice, check_executor


@dataclass(frozen=True, kw_only=True)
class CopyOptions:
    """Named after the flags of `cloudrestic copy`."""

    snapshots: Sequence[Snapshot | str] = ()
    """The default is all that pass the filter."""
    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    rechunk: bool = False
    """Cut large files as the destination does, so that they deduplicate with its backups."""
    executor: ExecutorChoice = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "snapshots", snapshot_names(self.snapshots))
        expect("filter", self.filter, SnapshotFilter)
        check_executor(self.executor)
        if self.rechunk and self.executor not in (None, "threads"):
            raise InputError(
                "--rechunk cannot run on an executor, as it needs the destination's index",
                "leave one of the two out",
            )


@dataclass(frozen=True, kw_only=True)
class CopyResult:
    copied: Mapping[str, Snapshot]
    """The new snapshots, by their IDs in the source."""
    skipped: Mapping[str, Snapshot]
    """Likewise, the copies that were there already."""
    bytes_added: int
    """In new packs."""
