"""Making sure that every needed blob has a good copy outside the packs that are to go."""

from collections.abc import Iterator

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format.codec import SealedBlob
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.prune.blob_usage import BlobUsage, refusal
from cloudrestic.operations.prune.options import PruneOptions
from cloudrestic.operations.prune.plan import Plan
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.blob_mover import BlobMover, Copy
from cloudrestic.repository.packs.spans import Span
from cloudrestic.repository.session import Session
from cloudrestic.runtime.meter import Meter

_BATCH_BYTES = 1 << 20


def repack(repo: Session, stock: BlobUsage, plan: Plan, options: PruneOptions) -> set[str]:
    """Returns the new packs, which are stored and indexed."""
    with BlobMover(repo, stock.reader) as mover:
        repacker = _Repacker(repo, stock, plan, options, mover)
        for type in BlobType:
            mover.read(type, stock.keepers(type, repacker.moved), repacker.take)
            mover.read(type, repacker.survivors(type), repacker.take)
        mover.flush()
    repo.job.status = None
    return mover.packs.stored


class _Repacker:
    def __init__(
        self, repo: Session, stock: BlobUsage, plan: Plan, options: PruneOptions, mover: BlobMover
    ) -> None:
        self._repo = repo
        self._stock = stock
        self._mover = mover
        self._compresses = {BlobType.TREE: True, BlobType.DATA: options.repack_uncompressed}
        number = stock.index.number
        self.moved = {number(use.pack.id) for use in plan.repacked}
        self._leaving = self.moved | {number(use.pack.id) for use in plan.unused}
        self._staying = {number(use.pack.id) for use in plan.kept}
        self._damaged: set[str] = set()
        blobs = sum(use.used_blobs for use in plan.repacked)
        self._meter = Meter(repo.job, "repack", blobs, sum(u.used_size for u in plan.repacked))

    def survivors(self, type: BlobType) -> Iterator[tuple[BlobLocation, bytes]]:
        """The copies that stay while another of the same blob goes, which may be the good one."""
        index = self._stock.index
        if self._leaving:
            for place, id in self._stock.keepers(type, self._staying & self._stock.with_twins):
                if any(twin.pack in self._leaving for twin in index.find(type, id)):
                    yield place, id

    def take(self, type: BlobType, span: Span, copies: Iterator[Copy | DamageError]) -> None:
        pack, is_moved = self._stock.index.packs[span.pack].id, span.pack in self.moved
        batch: list[SealedBlob] = []
        size = 0
        for (place, _), copy in zip(span.blobs, copies, strict=True):
            if isinstance(copy, MissingFileError):
                raise refusal(copy, copy.hint)
            if isinstance(copy, DamageError):
                raise refusal(copy, f"nothing was deleted; run `cloudrestic repair packs {pack}`")
            if copy.is_substitute and not is_moved and pack not in self._damaged:
                self._damaged.add(pack)
                self._repo.job.warn(f"run `cloudrestic repair packs {pack}`: that pack is damaged")
            if is_moved:
                self._meter.advance(place.footprint)
            if is_moved or copy.is_substitute:
                batch.append(self._compressed(copy.sealed))
                size += place.length
            if size >= _BATCH_BYTES:
                self._mover.packs.add(type, batch)
                batch, size = [], 0
        if batch:
            self._mover.packs.add(type, batch)

    def _compressed(self, blob: SealedBlob) -> SealedBlob:
        codec = self._repo.codec
        if blob.uncompressed_length or not (
            self._repo.config.compresses and self._compresses[blob.type]
        ):
            return blob
        return codec.seal_blobs(blob.type, {blob.id: codec.open_blob(blob)})[0]
