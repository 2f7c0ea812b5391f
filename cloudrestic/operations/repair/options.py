"""What the repairs take and give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_names
from cloudrestic.runtime.arguments import expect


@dataclass(frozen=True, kw_only=True)
class RepairSnapshotsOptions:
    """Named after the flags of `cloudrestic repair snapshots`."""

    snapshots: Sequence[Snapshot | str] = ()
    """The default is all that pass the filter."""
    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    forget: bool = False
    """Remove the damaged snapshots, also those of which nothing can be saved."""
    dry_run: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "snapshots", snapshot_names(self.snapshots))
        expect("filter", self.filter, SnapshotFilter)


@dataclass(frozen=True, kw_only=True)
class RepairResult:
    packs_indexed: int = 0
    """Those that the index did not have, or had wrong."""
    packs_dropped: int = 0
    """Those that were taken out of the index, as they are missing or damaged."""
    blobs_salvaged: int = 0
    """Of the damaged packs."""
    blobs_lost: int = 0
    """Of the damaged packs. Snapshots may or may not need them."""
    snapshots: Mapping[str, Snapshot | None] = field(default_factory=dict)
    """By the ID of each damaged snapshot: its repaired copy, if one was saved."""
