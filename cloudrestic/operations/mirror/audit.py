"""Verifies that a mirror's source has all data that its snapshots need. This takes the password."""

from collections.abc import Collection

from cloudrestic.errors import DamageError
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.meter import Meter


def audit(
    repo: Session, listing: SnapshotList, snapshots: Collection[str], data_packs: set[str]
) -> None:
    """Raise `DamageError` if the index names a missing pack, or lacks a blob of these snapshots.

    The packs that hold no trees are added to `data_packs`.
    """
    index = load_index(repo)
    data_packs.update(pack.id for pack in index.packs if not pack.holds_trees)
    Inventory(repo, index).expect_all_sound()
    needed = NeededBlobs(BlobReader(repo, index), repo.job)
    meter = Meter(repo.job, "check", len(snapshots))
    for _, snapshot in listing.load(snapshots):
        if isinstance(snapshot, DamageError):
            raise snapshot
        try:
            needed.add_all(bytes.fromhex(snapshot.tree))
        except DamageError as error:
            raise DamageError(f"snapshot {snapshot.short_id} cannot be restored: {error}") from None
        meter.advance()
