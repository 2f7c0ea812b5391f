"""Estimates what a restore to a bucket would cost."""

from cloudrestic.format.times import DAY
from cloudrestic.operations.restore.bucket.mapping import provider_of
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.prices import Bill, Estimate, Prices
from cloudrestic.repository.trees.file_content import pieces
from cloudrestic.runtime.clock import SECOND
from cloudrestic_backends.attributes import CLASS, STANDARD
from cloudrestic_backends.bucket import Item, WritableBucket


class RestorePrice:
    """Adds up the writes and deletions in the target, and the reads in the repository."""

    def __init__(self, repo: Session, reader: BlobReader, bucket: WritableBucket) -> None:
        store = repo.storage.store
        self._provider = provider_of(bucket.service)
        self._bill = Bill(Prices(repo.settings.prices), self._provider)
        self._reader = reader
        self._lifecycle = store.lifecycle
        self._part_size = bucket.part_size
        self._now_ns = repo.job.clock.now_ns()

    def write(self, object: Object) -> None:
        storage_class = object.wanted.planned.get(CLASS, STANDARD)
        self._bill.write(storage_class, object.size)
        if object.size > self._part_size:
            self._bill.send(storage_class, 1 + -(-object.size // self._part_size))
        if object.found:
            self.delete(object.found)
        if self._lifecycle and object.size:
            stored = sum(place.length for _, place, _ in pieces(self._reader, object.node))
            source = self._bill.at(self._lifecycle.provider)
            leaves = self._lifecycle.provider != self._provider
            source.read(self._lifecycle.bulk_class, stored, leaves=leaves)

    def amend(self) -> None:
        self._bill.send(STANDARD, 1)

    def delete(self, item: Item) -> None:
        age_days = (self._now_ns - item.modified_ns) / (DAY * SECOND)
        self._bill.delete(item.storage_class, item.size, max(0.0, age_days))

    def estimate(self) -> Estimate:
        return self._bill.estimate()
