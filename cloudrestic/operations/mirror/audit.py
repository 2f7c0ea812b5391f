"""With the password: making sure that the source has lost nothing that its snapshots need."""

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
    """Raises `DamageError` if the index names a pack that is not there, or lacks a blob.

    It adds the packs without trees to `data_packs`.
    """
    index = load_index(repo)
    data_packs.update(pack.id for pack in index.packs if not pack.holds_trees)
    Inventory(repo, index).expect_all_sound()
    usage = NeededBlobs(BlobReader(repo, index), repo.job)
    meter = Meter(repo.job, "check", len(snapshots))
    for _, snapshot in listing.load(snapshots):
        if isinstance(snapshot, DamageError):
            raise snapshot
        try:
            usage.add_all(bytes.fromhex(snapshot.tree))
        except DamageError as error:
            raise DamageError(f"snapshot {snapshot.short_id} cannot be restored: {error}") from None
        meter.advance()
