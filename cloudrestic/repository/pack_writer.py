"""Sealed blobs into packs, packs into the store, and then their entries into index files."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from random import SystemRandom
from typing import Self

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.codec import SealedBlob, corrupted_in_memory
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import BLOBS_PER_FILE, IndexedPack, encode_index, encode_pack_entry
from cloudrestic.format.pack import PackedBlob, encode_header, open_trailer, seal_trailer
from cloudrestic.native import join
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime.clock import MINUTE
from cloudrestic.runtime.workers import Workers

_MAX_BLOBS_PER_PACK = 32_768
"""Bounds the objects that tiny blobs keep alive while their pack is open."""
_INDEX_AT_LEAST_EVERY = 5 * MINUTE
"""The most work that a crash can cost."""


class _OpenPack:
    def __init__(self) -> None:
        self.blobs: list[SealedBlob] = []
        self.size = 0


class PackWriter:
    """An index names only packs that are stored. If the job fails, those are still indexed."""

    def __init__(self, repo: Repository) -> None:
        self._repo = repo
        self._accepted = self._stored = 0
        self._uploads = Workers(repo.job, "upload", repo.connections, repo.budget.uploads)
        # Each blob goes to one of two packs by chance. Otherwise the sizes of packs would give
        # away the sizes of chunks, by which an observer can recognise known files.
        self._open = {type: [_OpenPack(), _OpenPack()] for type in BlobType}
        self._chance = SystemRandom()
        self._packing = threading.Lock()
        self._indexing = threading.Lock()
        self._entries: list[bytes] = []
        self._blobs_to_index = 0
        self._indexed_at = repo.job.clock.now_ns()

    @property
    def unsent(self) -> int:
        """Plaintext bytes of the data blobs that are not yet in the store."""
        return self._accepted - self._stored

    def add(self, type: BlobType, blobs: list[SealedBlob]) -> None:
        choices = self._chance.getrandbits(len(blobs))
        packs, pack_size = self._open[type], self._repo.settings.pack_size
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
                if pack.size >= pack_size or len(pack.blobs) >= _MAX_BLOBS_PER_PACK:
                    self._close(type, pack)

    def flush(self) -> None:
        """Return when all blobs are stored and indexed."""
        with self._packing:
            for type, (first, second) in self._open.items():
                if first.size + second.size < self._repo.settings.pack_size:
                    self._close(type, first, second)
                self._close(type, first)
                self._close(type, second)
        self._uploads.wait()
        self._write_index()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._uploads.__exit__(kind, error, traceback)
        finally:
            with suppress(Error):  # Only a saving for the next run; `flush` is what must succeed.
                self._write_index()

    def _close(self, type: BlobType, *packs: _OpenPack) -> None:
        blobs = [blob for pack in packs for blob in pack.blobs]
        for pack in packs:
            pack.blobs, pack.size = [], 0
        if blobs:
            placed = list(_place(type, blobs))
            data = join((*(bytes(blob.data) for blob in blobs), self._trailer(placed)))
            del blobs
            self._uploads.submit(partial(self._upload, data, placed), len(data))

    def _trailer(self, blobs: list[PackedBlob]) -> bytes:
        codec = self._repo.codec
        header = encode_header(blobs)
        trailer = seal_trailer(codec.key, header)
        with suppress(DamageError):
            if not codec.verifies or open_trailer(codec.key, trailer) == header:
                return trailer
        raise corrupted_in_memory("pack header")

    def _upload(self, data: bytes, blobs: list[PackedBlob]) -> None:
        id = self._repo.save(FileType.PACK, data, cache=blobs[0].type is BlobType.TREE)
        entry = encode_pack_entry(IndexedPack(id, blobs))
        with self._indexing:
            if blobs[0].type is BlobType.DATA:
                self._stored += sum(b.uncompressed_length or b.length - OVERHEAD for b in blobs)
            self._entries.append(entry)
            self._blobs_to_index += len(blobs)
            waited = self._repo.job.clock.now_ns() - self._indexed_at
            due = self._blobs_to_index >= BLOBS_PER_FILE or waited >= _INDEX_AT_LEAST_EVERY
        if due:
            self._write_index()

    def _write_index(self) -> None:
        with self._indexing:
            entries, self._entries, self._blobs_to_index = self._entries, [], 0
            self._indexed_at = self._repo.job.clock.now_ns()
        if entries:
            self._repo.save_document(FileType.INDEX, encode_index(entries))


def _place(type: BlobType, blobs: Iterable[SealedBlob]) -> Iterable[PackedBlob]:
    offset = 0
    for blob in blobs:
        yield PackedBlob(type, blob.id, offset, len(blob.data), blob.uncompressed_length)
        offset += len(blob.data)
