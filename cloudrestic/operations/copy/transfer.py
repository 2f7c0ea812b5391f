"""Copies the blobs that the destination repository lacks, one new pack per task."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial

from cloudrestic.errors import Error, StorageError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.pack import pack_size, packed_size
from cloudrestic.operations.copy.tasks import CopiedPack, PackRequest, copy_blobs
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.index.index_files import IndexWriter
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.packs.pack_writer import MAX_BLOBS_PER_PACK
from cloudrestic.repository.packs.spans import join_spans
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.executors import Dispatcher
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import cpu_count

_Copy = tuple[BlobLocation, bytes]

_MAX_GAP = 32 << 10
"""The largest gap that is read along. Its egress costs about as much as one more request."""
_MAX_SPAN = 6 << 20
"""The longest range to read. It is small, so that a task does not hold its whole pack twice."""


class BlobTransfer:
    """Groups the missing blobs into packs, has tasks build them, and indexes the results."""

    def __init__(
        self,
        source: Session,
        reader: BlobReader,
        needed: NeededBlobs,
        destination: Session,
        inventory: Inventory,
    ) -> None:
        """`needed` marks the blobs to copy, and `inventory` describes the destination's packs."""
        self.bytes_added = 0
        self._source = source
        self._reader = reader
        self._needed = needed
        self._destination = destination
        self._inventory = inventory
        self._index = IndexWriter(destination)
        self._sizes: list[int] = []
        self._unreadable: list[tuple[BlobType, bytes]] = []

    def send(self, executor: Executor | None, writer: BlobWriter) -> None:
        """Copy, store and index the missing blobs.

        A blob whose first copy is damaged is read again and goes to `writer`, which the caller must
        flush.
        """
        source, destination = self._source, self._destination
        count = size = 0
        for location, _ in itertools.chain(*map(self._missing, BlobType)):
            count, size = count + 1, size + location.length
        meter = Meter(destination.job, "copy", count, size)
        handles = source.handle(), destination.handle()
        threads = max(source.transfers, destination.transfers, cpu_count())
        budget = destination.budget
        capacity = budget.total + budget.spare // 2  # Two clients and one more pack take the rest.
        try:
            with Dispatcher(destination.job, executor, threads, capacity) as tasks:
                for request in itertools.chain(*map(self._requests, BlobType)):
                    destination.guard.require(settled=not destination.window.seconds)
                    cost = sum(span.length for _, span in request.spans) + _MAX_SPAN
                    take = partial(self._take, request, meter, is_remote=executor is not None)
                    tasks.submit(partial(copy_blobs, *handles, request), cost, take)
        except BaseException:
            with suppress(Error):  # Index what was copied, so that the next run can reuse it.
                self._index.flush()
            raise
        self._index.flush()
        self.bytes_added = sum(self._sizes)
        for type, id in self._unreadable:
            self.bytes_added += writer.save(type, [self._reader.load(type, id)])[0][1]

    def _missing(self, type: BlobType) -> Iterator[_Copy]:
        index = self._reader.index
        for location, id in index.copies(type, range(len(index.packs))):
            is_missing = self._needed.needs(type, id) and not self._inventory.has_to_stay(type, id)
            if is_missing and location == index.find(type, id)[0]:
                yield location, id

    def _requests(self, type: BlobType) -> Iterator[PackRequest]:
        limit = self._destination.settings.fitting_pack_size
        keeps_size = self._destination.config.compresses
        copies: list[_Copy] = []
        size = 0
        for copy in self._missing(type):
            copies.append(copy)
            size += copy[0].length if keeps_size else copy[0].size
            if size >= limit or len(copies) >= MAX_BLOBS_PER_PACK:
                yield self._request(type, copies)
                copies, size = [], 0
        if copies:
            yield self._request(type, copies)

    def _request(self, type: BlobType, copies: list[_Copy]) -> PackRequest:
        packs = self._reader.index.packs
        return PackRequest(
            type, [(packs[s.pack].id, s) for s in join_spans(copies, _MAX_GAP, _MAX_SPAN)]
        )

    def _take(
        self, request: PackRequest, meter: Meter, copied: CopiedPack, *, is_remote: bool
    ) -> None:
        self._unreadable += [(request.type, id) for id in copied.unreadable]
        if copied.id:
            size = pack_size([]) + packed_size(copied.records)
            if is_remote:
                self._confirm(copied.id, size)
            self._sizes.append(size)
            self._index.add_records(copied.id, request.type, copied.records)
        locations = [location for _, span in request.spans for location, _ in span.blobs]
        meter.advance(sum(location.length for location in locations), items=len(locations))

    def _confirm(self, id: str, size: int) -> None:
        """Verify that a worker's pack is in our store.

        A worker may have its own disk at that path.
        """
        storage = self._destination.storage
        storage.expect_new_files()
        if not (info := storage.stat(FileType.PACK, id)) or info.size != size:
            raise StorageError(
                f"a worker wrote pack {short(id)}, but it is not in {storage.store.url}",
                "check that all workers reach the same store",
            )
