"""Collects encrypted blobs into packs, uploads the packs, and adds them to the index."""

import itertools
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from random import SystemRandom
from typing import Self

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.codec import Codec, SealedBlob, corrupted_in_memory
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import IndexedPack
from cloudrestic.format.pack import PackedBlob, encode_header, open_trailer, seal_trailer
from cloudrestic.native import join
from cloudrestic.repository.index.index_files import IndexWriter
from cloudrestic.repository.packs.pace import Pace
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.workers import Budget, Workers

MAX_BLOBS_PER_PACK = 32_768
"""This bounds the Python objects that tiny blobs keep alive while their pack is open."""


class _OpenPack:
    """A pack that is still being filled."""

    def __init__(self) -> None:
        self.blobs: list[SealedBlob] = []
        self.size = 0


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
        self._uploads = Workers(repo.job, "upload", repo.connections, capacity)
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

    def add(self, type: BlobType, blobs: list[SealedBlob]) -> None:
        choices = self._random.getrandbits(len(blobs))
        packs, pack_size = self._open[type], self._pack_size
        # Held while waiting for room to upload, so that full packs cannot pile up.
        with self._packing:
            if type is BlobType.DATA:
                self._accepted += sum(
                    b.uncompressed_length or len(b.data) - OVERHEAD for b in blobs
                )
            for position, blob in enumerate(blobs):
                pack = packs[choices >> position & 1]
                pack.blobs.append(blob)
                pack.size += len(blob.data)
                if pack.size >= pack_size or len(pack.blobs) >= MAX_BLOBS_PER_PACK:
                    self._close(pack)
            if self._pace.is_too_much(sum(len(blob.data) for blob in blobs)):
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

    def _send_all(self) -> None:
        for first, second in self._open.values():
            if first.size + second.size < self._pack_size:
                self._close(first, second)
            self._close(first)
            self._close(second)
        self._uploads.wait()

    def _close(self, *packs: _OpenPack) -> None:
        blobs = [blob for pack in packs for blob in pack.blobs]
        for pack in packs:
            pack.blobs, pack.size = [], 0
        if blobs:
            data, placed = build_pack(self._repo.codec, blobs)
            del blobs
            self._uploads.submit(partial(self._upload, data, placed), len(data))

    def _upload(self, data: bytes, blobs: list[PackedBlob]) -> None:
        with self._pace.sending(sum(blob.length for blob in blobs)):
            is_data = blobs[0].type is BlobType.DATA
            id = self._repo.save(FileType.PACK, data, cache=not is_data, is_data=is_data)
        self.stored.add(id)
        if is_data:
            with self._counting:
                self._sent += sum(b.uncompressed_length or b.length - OVERHEAD for b in blobs)
        self._index.add(IndexedPack(id, blobs))


def build_pack(codec: Codec, blobs: Sequence[SealedBlob]) -> tuple[bytes, list[PackedBlob]]:
    """Return the bytes of a pack with these blobs, and the position of each blob in it."""
    offsets = itertools.accumulate((len(blob.data) for blob in blobs), initial=0)
    placed = [
        PackedBlob(b.type, b.id, offset, len(b.data), b.uncompressed_length)
        for b, offset in zip(blobs, offsets, strict=False)
    ]
    header = encode_header(placed)
    trailer = seal_trailer(codec.key, header)
    with suppress(DamageError):
        if not codec.verifies or open_trailer(codec.key, trailer) == header:
            return join((*(bytes(blob.data) for blob in blobs), trailer)), placed
    raise corrupted_in_memory("pack header")
