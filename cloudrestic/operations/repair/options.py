"""The options and result of the repairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    filter_option,
    snapshots_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.options import (
    SWITCH,
    DeclaredOptions,
    option,
)


@dataclass(frozen=True, kw_only=True)
class RepairSnapshotsOptions(DeclaredOptions):
    """The options of `Repository.repair_snapshots`."""

    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "The snapshots to repair. The default is all that pass the filter."
    )
    filter: SnapshotFilter = filter_option()
    forget: bool = option(
        False, SWITCH, "Remove the damaged snapshots, even those of which nothing can be saved."
    )
    dry_run: bool = option(False, SWITCH, "Only report what the copies would lack.", flags="-n")


@dataclass(frozen=True, kw_only=True)
class RepairResult(Result):
    """What a repair changed.

    Attributes:
        packs_indexed: The packs that the index lacked or described wrongly.
        packs_dropped: The packs that were removed from the index, because they are missing or
            damaged.
        blobs_salvaged: The intact blobs that were saved from damaged packs.
        blobs_lost: The blobs in damaged packs that could not be saved. Snapshots may or may not
            need them.
        snapshots: The repaired copy of each damaged snapshot, by the old ID. It is None if none was
            saved.
    """

    packs_indexed: int = 0
    packs_dropped: int = 0
    blobs_salvaged: int = 0
    blobs_lost: int = 0
    snapshots: Mapping[str, Snapshot | None] = field(default_factory=dict)
