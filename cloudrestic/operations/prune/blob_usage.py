"""Taking stock: which blobs the snapshots need, and which copy of each is to stay."""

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
    return DamageError(f"refusing to prune a damaged repository: {cause}", hint)


class BlobUsage:
    """Raises `DamageError` if anything that is needed is missing."""

    def __init__(self, repo: Session, ignored_snapshots: Collection[str]) -> None:
        self._repo = repo
        self._counted = set(ignored_snapshots)
        snapshots = SnapshotList(repo)
        repo.guard.wait_out_window()  # For the indexes of the newest.
        self.index = load_index(repo)
        self.reader = BlobReader(repo, self.index)
        self.inventory = Inventory(repo, self.index)
        self._usage = NeededBlobs(self.reader, repo.job)
        self._sole_blobs: Counter[int] = Counter()
        self._sole_size: Counter[int] = Counter()
        self._shared_size: Counter[int] = Counter()
        """By pack: the needed blobs that have no other sound copy, and those that have."""
        self.with_twins: set[int] = set()
        """The packs with a needed blob that the index has elsewhere too."""
        for places, has_twins in self._newly_needed(snapshots):
            if has_twins:
                self.with_twins.update(place.pack for place in places)
            if len(places) == 1:
                self._sole_blobs[places[0].pack] += 1
                self._sole_size[places[0].pack] += places[0].footprint
            else:
                self._shared_size.update({place.pack: place.footprint for place in places})

    def uses(self) -> list[PackUse]:
        blobs, size = self._sole_blobs.copy(), self._sole_size.copy()
        for type in BlobType:
            for place, id in self.keepers(type, self._shared_size.keys()):
                if len(self.inventory.sound(self.index.find(type, id))) > 1:
                    blobs[place.pack] += 1
                    size[place.pack] += place.footprint
        return [
            PackUse(pack, blobs[number], size[number], pack.id in self.index.condemned)
            for number, pack in enumerate(self.index.packs)
        ]

    def keepers(
        self, type: BlobType, packs: Collection[int]
    ) -> Iterator[tuple[BlobLocation, bytes]]:
        """The copies in these packs that are the ones to stay."""
        for place, id in self.index.copies(type, packs):
            if self._usage.needs(type, id):
                places = self.inventory.sound(self.index.find(type, id))
                if place == (places[0] if len(places) == 1 else max(places, key=self._merit)):
                    yield place, id

    def packs_of_newer_snapshots(self) -> set[str]:
        """All that hold a blob which has come to be needed. It takes an exclusive lock."""
        snapshots = SnapshotList(self._repo)
        update_index(self._repo, self.index)
        if self.index.has_lost_files:
            raise refusal("index files went away meanwhile", "run `check`, then prune again")
        self.inventory = Inventory(self._repo, self.index)
        numbers = {place.pack for places, _ in self._newly_needed(snapshots) for place in places}
        return {self.index.packs[number].id for number in numbers}

    def _newly_needed(self, snapshots: SnapshotList) -> Iterator[tuple[list[BlobLocation], bool]]:
        """For each blob: its sound copies, and whether the index has more than one."""
        ids = [id for id in snapshots.ids if id not in self._counted]
        self._counted.update(ids)
        meter = Meter(self._repo.job, "plan", len(ids))
        for id, snapshot in snapshots.load(ids):
            if isinstance(snapshot, DamageError):
                raise refusal(snapshot, f"if it cannot be put back, run `cloudrestic forget {id}`")
            try:
                for type, blob in self._usage.add(bytes.fromhex(snapshot.tree)):
                    places = self.index.find(type, blob)
                    yield self.inventory.sound(places), len(places) > 1
            except DamageError as error:
                raise refusal(f"for snapshot {snapshot.short_id}, {error}") from None
            meter.advance()
        self._repo.job.status = None

    def _merit(self, place: BlobLocation) -> tuple[bool, float, int, str]:
        """The same order for every blob, so that the copies to stay gather in few packs."""
        pack = self.index.packs[place.pack]
        needed = self._sole_size[place.pack] + self._shared_size[place.pack]
        return pack.id not in self.index.condemned, needed / pack.size, pack.size, pack.id
