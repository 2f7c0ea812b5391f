"""Copies the needed blobs out of the packs that a prune will delete."""

from collections.abc import Iterator

from cloudrestic.errors import DamageError, MissingFileError
from cloudrestic.format.batch import Batch, Blob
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


def repack(repo: Session, usage: BlobUsage, plan: Plan, options: PruneOptions) -> set[str]:
    """Make sure that every needed blob has an intact copy in a pack that stays.

    Return the IDs of the new packs, which are stored and indexed by then.
    """
    with BlobMover(repo, usage.reader) as mover:
        repacker = _Repacker(repo, usage, plan, options, mover)
        for type in BlobType:
            mover.read(type, usage.copies_to_keep(type, repacker.moved), repacker.take)
            mover.read(type, repacker.survivors(type), repacker.take)
        mover.flush()
    repo.job.status = None
    return mover.packs.stored


class _Repacker:
    """Verifies the blobs that a `BlobMover` reads, and adds those that must move to new packs."""

    def __init__(
        self, repo: Session, usage: BlobUsage, plan: Plan, options: PruneOptions, mover: BlobMover
    ) -> None:
        self._repo = repo
        self._usage = usage
        self._mover = mover
        self._compresses = {BlobType.TREE: True, BlobType.DATA: options.repack_uncompressed}
        number = usage.index.number
        self.moved = {number(use.pack.id) for use in plan.repacked}
        self._leaving = self.moved | {number(use.pack.id) for use in plan.unused}
        self._staying = {number(use.pack.id) for use in plan.kept}
        self._damaged: set[str] = set()
        blobs = sum(use.used_blobs for use in plan.repacked)
        self._meter = Meter(repo.job, "repack", blobs, sum(u.used_size for u in plan.repacked))

    def survivors(self, type: BlobType) -> Iterator[tuple[BlobLocation, bytes]]:
        """Yield the kept copies whose duplicate will be deleted, so that they can be verified.

        The duplicate may be the only intact copy.
        """
        index = self._usage.index
        if self._leaving:
            for place, id in self._usage.copies_to_keep(
                type, self._staying & self._usage.with_duplicates
            ):
                if any(copy.pack in self._leaving for copy in index.find(type, id)):
                    yield place, id

    def take(self, type: BlobType, span: Span, copies: Iterator[Copy | DamageError]) -> None:
        """Handle the blobs read from one span: add those that move or replace a damaged copy."""
        pack, is_moved = self._usage.index.packs[span.pack].id, span.pack in self.moved
        batch: list[Blob] = []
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
                batch.append(self._compressed(type, copy.sealed))
                size += place.length
            if size >= _BATCH_BYTES:
                self._mover.packs.add(type, Batch.of(batch))
                batch, size = [], 0
        if batch:
            self._mover.packs.add(type, Batch.of(batch))

    def _compressed(self, type: BlobType, blob: Blob) -> Blob:
        codec = self._repo.codec
        if blob.uncompressed_length or not (
            self._repo.config.compresses and self._compresses[type]
        ):
            return blob
        plaintext = Blob(blob.id, codec.open_blob(type, Batch.of([blob])))
        return next(codec.seal(type, Batch.of([plaintext])).blobs())
