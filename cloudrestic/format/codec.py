"""Compresses and encrypts (seals) blobs and files for storage, and reverses that."""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from cloudrestic.errors import DamageError, Error
from cloudrestic.format import limits
from cloudrestic.format.compression import (
    LEVELS,
    Compression,
    compress,
    compress_all,
    decompress_all,
    decompress_in_pieces,
    decompress_up_to,
)
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import IV_SIZE, Key
from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.small_inputs import Bytes

BLOB_LIMITS = {BlobType.DATA: limits.DATA_BLOB, BlobType.TREE: limits.TREE_BLOB}

_COMPRESSED = b"\x02"
_BATCH_BYTES = limits.MIB
_HUGE = 8 * limits.MIB
"""A larger blob is the tree of a huge directory, and is verified without a second copy in memory.
"""


class SealedBlob(msgspec.Struct, frozen=True, gc=False):
    """A blob as it is stored: encrypted, and possibly compressed."""

    type: BlobType
    id: bytes
    data: bytes | memoryview
    uncompressed_length: int
    """The length of the plaintext, or 0 if the blob is not compressed."""


class Codec:
    """Seals and opens the blobs and files of one repository.

    With `verify`, everything that is sealed is opened again and compared before it is returned.
    """

    def __init__(
        self, key: Key, config: Config, compression: Compression = "auto", verify: bool = True
    ) -> None:
        self.key = key
        self.verifies = verify
        self._level = LEVELS[compression]
        self._compresses = {
            BlobType.DATA: config.compresses and compression != "off",
            BlobType.TREE: config.compresses,
        }
        self._compresses_files = config.compresses

    def seal_blobs(
        self, type: BlobType, blobs: Mapping[bytes, bytes | bytearray]
    ) -> list[SealedBlob]:
        """Compress and encrypt blobs, which are given as plaintexts by ID."""
        plaintexts = list(blobs.values())
        if (largest := max(map(len, plaintexts), default=0)) > BLOB_LIMITS[type]:
            raise Error(
                f"a {type} blob of {largest >> 20} MiB is above the limit",
                "exclude the directory that has millions of entries, or split it",
            )
        # An empty blob cannot be marked as compressed.
        compresses = self._compresses[type] and all(plaintexts)
        contents = compress_all(plaintexts, self._level) if compresses else plaintexts
        ivs = os.urandom(IV_SIZE * len(blobs))
        seal = self.key.seal
        sealed = [
            SealedBlob(type, id, seal(content, ivs[at : at + IV_SIZE]), len(blobs[id]) * compresses)
            for at, id, content in zip(itertools.count(0, IV_SIZE), blobs, contents, strict=False)
        ]
        del contents
        try:
            for batch in _batches(sealed) if self.verifies else ():
                self._verify(batch)
        except DamageError as error:
            raise corrupted_in_memory(f"{type} blob") from error
        return sealed

    def open_blobs(self, blobs: Iterable[SealedBlob]) -> Iterator[bytes | DamageError]:
        """Yield each blob's plaintext, or its `DamageError`.

        Small ones are decompressed together.
        """
        for batch in _batches(blobs):
            unseal = self.key.unseal_briefly if len(batch) == 1 else self.key.unseal
            try:
                plaintexts = self._open_together(batch, unseal)
            except DamageError:
                yield from map(self._open_or_explain, batch)
            else:
                yield from map(bytes, plaintexts)

    def open_blob(self, blob: SealedBlob) -> bytes:
        """Authenticate, decrypt and decompress a blob, and verify its ID."""
        return bytes(self._open_together([blob], self.key.unseal)[0])

    def reseal(
        self, other: "Codec", blobs: Iterable[SealedBlob]
    ) -> Iterator[SealedBlob | DamageError]:
        """Verify another repository's blobs, and encrypt them with this repository's key.

        They keep their compression if it suits this repository. A damaged blob yields its error.
        """
        for batch in _batches(blobs):
            try:
                yield from self._reseal(other, batch)
            except DamageError as error:
                for blob in batch:
                    yield error if len(batch) == 1 else next(self.reseal(other, [blob]))

    def seal_file(self, document: bytes) -> bytes:
        """Compress and encrypt the JSON of an index, a snapshot or a lock."""
        compresses = self._compresses_files
        sealed = self.key.seal(
            _COMPRESSED + compress(document, self._level) if compresses else document
        )
        try:
            if not self.verifies or self.open_file(sealed, len(document)) == document:
                return sealed
        except DamageError:
            pass
        raise corrupted_in_memory("file")

    def open_file(self, sealed: bytes, limit: int) -> bytes:
        """Decrypt a file from `seal_file`, and decompress it to at most `limit` bytes."""
        plaintext = self.key.unseal(sealed)
        if not self._compresses_files or plaintext.startswith((b"{", b"[")):
            return plaintext
        if not plaintext.startswith(_COMPRESSED):
            raise DamageError("its encoding is not known")
        return decompress_up_to(plaintext[1:], limit)

    def _reseal(self, other: "Codec", batch: Sequence[SealedBlob]) -> list[SealedBlob]:
        contents = [other.key.unseal(blob.data) for blob in batch]
        plaintexts = _plaintexts(batch, contents)
        first = batch[0]
        is_fit = (
            self._compresses_files
            if first.uncompressed_length
            else not self._compresses[first.type]
        )
        if not is_fit:
            pairs = zip(batch, plaintexts, strict=True)
            return self.seal_blobs(first.type, {blob.id: bytes(text) for blob, text in pairs})
        sealed = list(map(self.key.seal, contents))
        with suppress(DamageError):
            if not self.verifies or list(map(self.key.unseal, sealed)) == contents:
                return [replace(b, data=data) for b, data in zip(batch, sealed, strict=True)]
        raise corrupted_in_memory(f"{first.type} blob")

    def _verify(self, batch: Sequence[SealedBlob]) -> None:
        blob = batch[0]
        if blob.uncompressed_length <= _HUGE:
            self._open_together(batch, self.key.unseal)
            return
        digest = hashlib.sha256()
        for piece in decompress_in_pieces(self.key.unseal(blob.data), blob.uncompressed_length):
            digest.update(piece)
        if digest.digest() != blob.id:
            raise DamageError("its content does not match its ID")

    def _open_or_explain(self, blob: SealedBlob) -> bytes | DamageError:
        try:
            return self.open_blob(blob)
        except DamageError as error:
            return error

    def _open_together(
        self, blobs: Sequence[SealedBlob], unseal: Callable[[bytes | memoryview], Bytes]
    ) -> Sequence[Bytes]:
        return _plaintexts(blobs, [unseal(blob.data) for blob in blobs])


def _plaintexts(blobs: Sequence[SealedBlob], contents: Sequence[Bytes]) -> Sequence[Bytes]:
    """Decompress and verify decrypted blobs: a single one, or several small compressed ones."""
    plaintexts = contents
    if size := blobs[0].uncompressed_length:
        if size > (limit := BLOB_LIMITS[blobs[0].type]):
            raise DamageError(f"it is above the limit of {limit >> 20} MiB")
        plaintexts = decompress_all(contents, [blob.uncompressed_length for blob in blobs])
    if list(map(blob_id, plaintexts)) != [blob.id for blob in blobs]:
        raise DamageError("its content does not match its ID")
    return plaintexts


def _batches(blobs: Iterable[SealedBlob]) -> Iterator[list[SealedBlob]]:
    """Group small compressed blobs into batches. Every other blob is a batch by itself."""
    batch: list[SealedBlob] = []
    size = 0
    for blob in blobs:
        size += blob.uncompressed_length
        if batch and not (
            size <= _BATCH_BYTES and blob.uncompressed_length and batch[0].uncompressed_length
        ):
            yield batch
            batch, size = [], blob.uncompressed_length
        batch.append(blob)
    if batch:
        yield batch


def corrupted_in_memory(what: str) -> Error:
    return Error(
        f"a {what} was corrupted in memory while it was being encoded, and was not uploaded",
        "this is faulty hardware or a bug: test this machine's memory, then try again",
    )
