"""Collects encrypted blobs into packs, uploads the packs, and adds them to the index."""

import threading
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from random import SystemRandom
from typing import Self

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.batch import LENGTH, Batch, column
from cloudrestic.format.codec import Codec, corrupted_in_memory
from cloudrestic.format.ids import BlobType
from cloudrestic.format.pack import (
    encode_header,
    header_records,
    open_trailer,
    plaintext_size,
    seal_trailer,
)
from cloudrestic.native import join_blobs, trim_heap
from cloudrestic.repository.index.index_files import IndexWriter
from cloudrestic.repository.packs.pace import Pace
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.workers import Budget, Workers

MAX_BLOBS_PER_PACK = 32_768
"""This bounds the size of a pack's header and of its entry in the index."""

_HEADS, _TAILS = bytes([0, 1]) * 128, bytes([1, 0]) * 128
"""These translate a random byte into the two outcomes of a coin toss."""


class _OpenPack:
    """A pack that is still being filled."""

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.size = self.count = 0


class PackWriter:
    """Writes packs, and indexes each one only after it is stored.

    Packs that were stored before a failure are still indexed.
    """

    def __init__(self, repo: Session, budget: Budget | None = None) -> None:
        self._repo = repo
        self.stored: set[str] = set()
        """The IDs of the packs that have been uploaded."""
        self._pack_size = repo.settings.fitting_pack_size
        self._pace = Pace(repo.job.limit, repo.settings.transport.upload_limit)
        self._accepted = self._sent = 0
        capacity = (budget or repo.budget).uploads
        self._uploads = Workers(repo.job, "upload", repo.transfers, capacity)
        # Each blob goes to one of two packs at random. Otherwise the sizes of packs would give
        # away the sizes of chunks, by which an observer can recognise known files.
        self._open = {type: [_OpenPack(), _OpenPack()] for type in BlobType}
        self._random = SystemRandom()
        self._packing = threading.Lock()
        self._counting = threading.Lock()
        self._index = IndexWriter(repo)

    @property
    def unsent(self) -> int:
        """Return the plaintext size of the data blobs that are not in the store yet."""
        return self._accepted - self._sent

    def is_too_late(self, size: int) -> bool:
        """Return whether this many more bytes could not be stored within the time limit."""
        with self._packing:  # Wait for a backlog that is being sent.
            return self._pace.is_too_late(size)

    def add(self, type: BlobType, sealed: Batch) -> None:
        """Add blobs. Their whole buffer stays in memory until their packs are closed."""
        tosses = self._random.randbytes(sealed.blob_count)
        halves = [sealed.select(tosses.translate(side)) for side in (_HEADS, _TAILS)]
        # Held while waiting for room to upload, so that full packs cannot pile up.
        with self._packing:
            if type is BlobType.DATA:
                self._accepted += plaintext_size(sealed.records)
            for pack, half in zip(self._open[type], halves, strict=True):
                self._fill(type, pack, half)
            if self._pace.is_too_much(sealed.size):
                self._send_all()

    def flush(self) -> None:
        """Wait until all blobs are stored and indexed."""
        with self._packing:
            self._send_all()
        self._index.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._uploads.__exit__(kind, error, traceback)
        finally:
            with suppress(Error):  # This only saves the next run work. `flush` must succeed.
                self._index.flush()

    def _fill(self, type: BlobType, pack: _OpenPack, rest: Batch) -> None:
        while rest.records:
            sizes = list(accumulate(column(rest.records, LENGTH), initial=pack.size))
            until_full = bisect_left(sizes, self._pack_size, 1)
            count = min(until_full, rest.blob_count, MAX_BLOBS_PER_PACK - pack.count)
            pack.batches.append(rest.part(0, count))
            pack.size, pack.count = sizes[count], pack.count + count
            rest = rest.part(count, rest.blob_count)
            if pack.size >= self._pack_size or pack.count >= MAX_BLOBS_PER_PACK:
                self._close(type, pack)

    def _send_all(self) -> None:
        for type, (first, second) in self._open.items():
            if first.size + second.size < self._pack_size:
                self._close(type, first, second)
            self._close(type, first)
            self._close(type, second)
        self._uploads.wait()

    def _close(self, type: BlobType, *packs: _OpenPack) -> None:
        batches = [batch for pack in packs for batch in pack.batches]
        if batches and not self._uploads.has_room(size := sum(pack.size for pack in packs)):
            # Memory is now at its peak, and building the pack takes as much as its blobs again.
            trim_heap()
            self._uploads.wait_for_room(size)
        for pack in packs:
            pack.batches, pack.size, pack.count = [], 0, 0
        if batches:
            data, records = build_pack(self._repo.codec, type, batches)
            del batches
            self._uploads.submit(partial(self._upload, type, data, records), len(data))

    def _upload(self, type: BlobType, data: bytes, records: bytes) -> None:
        with self._pace.sending(sum(column(records, LENGTH))):
            is_data = type is BlobType.DATA
            id = self._repo.save(FileType.PACK, data, cache=not is_data, is_data=is_data)
        self.stored.add(id)
        if is_data:
            with self._counting:
                self._sent += plaintext_size(records)
        self._index.add_records(id, type, records)


def build_pack(codec: Codec, type: BlobType, batches: Sequence[Batch]) -> tuple[bytes, bytes]:
    """Return the bytes of a pack with these blobs, and the records that its header gives."""
    header = encode_header(type, b"".join(batch.records for batch in batches))
    trailer = seal_trailer(codec.key, header)
    with suppress(DamageError):
        if not codec.verifies or open_trailer(codec.key, trailer) == header:
            parts = tuple((bytes(data), records, base) for data, records, base in batches)
            return join_blobs(parts, trailer), header_records(header)[type]
    raise corrupted_in_memory("pack header")
