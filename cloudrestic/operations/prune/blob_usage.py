"""Works out which blobs the snapshots need, and which copy of each blob to keep."""

from collections import Counter
from collections.abc import Collection, Iterator

from cloudrestic.errors import THEN_HEAL, DamageError
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.prune.plan import PackUse
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.index.index_files import load_index, update_index
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.meter import Meter

_REPAIR = (
    "nothing was deleted; put the files back from another copy, or run `cloudrestic repair index`, "
    + THEN_HEAL
)


def refusal(cause: object, hint: str = _REPAIR) -> DamageError:
    """Build the error with which a prune refuses to touch a damaged repository."""
    return DamageError(f"refusing to prune a damaged repository: {cause}", hint)


class BlobUsage:
    """How much of each pack the snapshots use. Raises `DamageError` if a needed blob is missing."""

    def __init__(self, repo: Session, ignored_snapshots: Collection[str]) -> None:
        self._repo = repo
        self._counted = set(ignored_snapshots)
        snapshots = SnapshotList(repo)
        # Wait until the index files of the newest snapshots are visible.
        repo.guard.wait_out_window()
        self.index = load_index(repo)
        self.reader = BlobReader(repo, self.index)
        self.inventory = Inventory(repo, self.index)
        self._needed = NeededBlobs(self.reader, repo.job)
        # By pack, the needed blobs that have no other intact copy: their number and size.
        self._sole_blobs: Counter[int] = Counter()
        self._sole_size: Counter[int] = Counter()
        self._shared_size: Counter[int] = Counter()
        """By pack, the size of the needed blobs that have an intact copy elsewhere too."""
        self.with_duplicates: set[int] = set()
        """The packs that hold a needed blob which the index also lists elsewhere."""
        for locations, has_duplicates in self._newly_needed(snapshots):
            if has_duplicates:
                self.with_duplicates.update(location.pack for location in locations)
            if len(locations) == 1:
                self._sole_blobs[locations[0].pack] += 1
                self._sole_size[locations[0].pack] += locations[0].footprint
            else:
                self._shared_size.update(
                    {location.pack: location.footprint for location in locations}
                )

    def uses(self) -> list[PackUse]:
        """Return the usage of every pack, counting a duplicated blob only where it will be kept."""
        blobs, size = self._sole_blobs.copy(), self._sole_size.copy()
        for type in BlobType:
            for location, id in self.copies_to_keep(type, self._shared_size.keys()):
                if len(self.inventory.sound(self.index.find(type, id))) > 1:
                    blobs[location.pack] += 1
                    size[location.pack] += location.footprint
        return [
            PackUse(pack, blobs[number], size[number], pack.id in self.index.condemned)
            for number, pack in enumerate(self.index.packs)
        ]

    def copies_to_keep(
        self, type: BlobType, packs: Collection[int]
    ) -> Iterator[tuple[BlobLocation, bytes]]:
        """Yield the needed blobs in these packs whose copy there is the one to keep."""
        for location, id in self.index.copies(type, packs):
            if self._needed.needs(type, id):
                locations = self.inventory.sound(self.index.find(type, id))
                if location == (
                    locations[0] if len(locations) == 1 else max(locations, key=self._preference)
                ):
                    yield location, id

    def packs_of_newer_snapshots(self) -> set[str]:
        """Return the packs with blobs that only newer snapshots need. Needs an exclusive lock."""
        snapshots = SnapshotList(self._repo)
        update_index(self._repo, self.index)
        if self.index.has_lost_files:
            raise refusal(
                "index files disappeared during the prune",
                "run `cloudrestic check`, then prune again",
            )
        self.inventory = Inventory(self._repo, self.index)
        numbers = {
            location.pack
            for locations, _ in self._newly_needed(snapshots)
            for location in locations
        }
        return {self.index.packs[number].id for number in numbers}

    def _newly_needed(self, snapshots: SnapshotList) -> Iterator[tuple[list[BlobLocation], bool]]:
        """Mark the blobs of the snapshots that are not counted yet.

        For each newly needed blob, yield its intact copies and whether the index lists several.
        """
        ids = [id for id in snapshots.ids if id not in self._counted]
        self._counted.update(ids)
        meter = Meter(self._repo.job, "plan", len(ids))
        for id, snapshot in snapshots.load(ids):
            if isinstance(snapshot, DamageError):
                raise refusal(snapshot, f"if it cannot be put back, run `cloudrestic forget {id}`")
            try:
                for type, blob in self._needed.add(bytes.fromhex(snapshot.tree)):
                    locations = self.index.find(type, blob)
                    yield self.inventory.sound(locations), len(locations) > 1
            except DamageError as error:
                raise refusal(f"for snapshot {snapshot.short_id}, {error}") from None
            meter.advance()
        self._repo.job.status = None

    def _preference(self, location: BlobLocation) -> tuple[bool, float, int, str]:
        """Rank a copy by its pack alone, so that the kept copies gather in few packs."""
        pack = self.index.packs[location.pack]
        needed = self._sole_size[location.pack] + self._shared_size[location.pack]
        return pack.id not in self.index.condemned, needed / pack.size, pack.size, pack.id
