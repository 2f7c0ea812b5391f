"""Compresses and encrypts (seals) blobs and files for storage, and reverses that."""

import os
from collections.abc import Iterator
from typing import cast

from cloudrestic.errors import DamageError, Error
from cloudrestic.format import limits
from cloudrestic.format.batch import LENGTH, UNCOMPRESSED_LENGTH, Batch, Blob, column
from cloudrestic.format.compression import LEVELS, Compression, compress, decompress_up_to
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import IV_SIZE, Key
from cloudrestic.format.ids import BlobType
from cloudrestic.format.sealers import Sealers

BLOB_LIMITS = {BlobType.DATA: limits.DATA_BLOB, BlobType.TREE: limits.TREE_BLOB}

_COMPRESSED = b"\x02"
_GROUP_BYTES = limits.MIB
_HUGE = 8 * limits.MIB
"""A larger blob is the tree of a huge directory. Python seals it, as that takes less memory."""


class Codec:
    """Seals and opens the blobs and files of one repository.

    With `verify`, everything that is sealed is opened again and compared before it is returned.
    """

    def __init__(
        self, key: Key, config: Config, compression: Compression = "auto", verify: bool = True
    ) -> None:
        self.key = key
        self.verifies = verify
        self._sealers = Sealers(key)
        self._level = LEVELS[compression]
        self._compresses = {
            BlobType.DATA: config.compresses and compression != "off",
            BlobType.TREE: config.compresses,
        }
        self._compresses_files = config.compresses

    def identify(self, plaintexts: Batch) -> Batch:
        """Return the batch with the ID of each blob."""
        sealers = self._sealers
        records = sealers.fastest.identify(plaintexts) or sealers.reference.identify(plaintexts)
        return plaintexts._replace(records=records)

    def seal(self, type: BlobType, plaintexts: Batch) -> Batch:
        """Compress and encrypt blobs whose records have their IDs."""
        if (largest := max(column(plaintexts.records, LENGTH), default=0)) > BLOB_LIMITS[type]:
            raise Error(
                f"a {type} blob of {largest >> 20} MiB is above the limit",
                "exclude the directory that has millions of entries, or split it",
            )
        sealer = self._sealers.reference if largest > _HUGE else self._sealers.fastest
        level = self._level if self._compresses[type] else 0
        if sealed := sealer.seal(plaintexts, _ivs_for(plaintexts), level, self.verifies):
            return Batch(*sealed)
        raise corrupted_in_memory(f"{type} blob")

    def open_all(self, type: BlobType, sealed: Batch) -> Iterator[bytes | DamageError]:
        """Lazily yield each blob's plaintext, or its `DamageError`."""
        for group in sealed.groups(_GROUP_BYTES):
            yield from self._open(type, group, keeps=True)

    def faults(self, type: BlobType, sealed: Batch) -> dict[int, DamageError]:
        """Verify the blobs, and return the error of each damaged one by its number."""
        results = self._open(type, sealed, keeps=False)
        if results.count(b"") == len(results):
            return {}
        return {n: result for n, result in enumerate(results) if isinstance(result, DamageError)}

    def open_blob(self, type: BlobType, sealed: Batch) -> bytes:
        """Authenticate, decrypt and decompress the only blob of a batch, and verify its ID."""
        (result,) = self._open(type, sealed, keeps=True)
        if isinstance(result, DamageError):
            raise result
        return result

    def reseal(self, other: "Codec", type: BlobType, sealed: Batch) -> Iterator[Batch | bytes]:
        """Verify another repository's blobs, and encrypt them with this repository's key.

        They keep their compression if it suits this repository. A damaged blob yields its ID.
        """
        for group in sealed.groups(_GROUP_BYTES):
            sizes = column(group.records, UNCOMPRESSED_LENGTH)
            sealer, theirs = self._sealers.fastest, other._sealers.fastest
            if (
                all(self._suits(type, is_compressed) for is_compressed in set(map(bool, sizes)))
                and max(sizes) <= BLOB_LIMITS[type]
                and (resealed := sealer.reseal(group, _ivs_for(group), theirs))
            ):
                yield Batch(*resealed)
                continue
            intact = []
            for blob, opened in zip(group.blobs(), other.open_all(type, group), strict=True):
                if isinstance(opened, DamageError):
                    yield blob.id
                else:
                    intact.append(Blob(blob.id, opened))
            if intact:
                yield self.seal(type, Batch.of(intact))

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

    def _suits(self, type: BlobType, is_compressed: bool) -> bool:
        return self._compresses_files if is_compressed else not self._compresses[type]

    def _open(self, type: BlobType, sealed: Batch, *, keeps: bool) -> list[bytes | DamageError]:
        """Open blobs. The reference takes those that fail, and says what is wrong with them."""
        results = self._sealers.fastest.open(sealed, keeps)
        if None not in results:
            return cast(list[bytes | DamageError], results)

        def explain(blob: Blob) -> bytes | DamageError:
            try:
                plaintext = self._sealers.reference.open_blob(blob, BLOB_LIMITS[type])
            except DamageError as error:
                return error
            return plaintext if keeps else b""

        pairs = zip(sealed.blobs(), results, strict=True)
        return [explain(blob) if result is None else result for blob, result in pairs]


def _ivs_for(batch: Batch) -> bytes:
    return os.urandom(IV_SIZE * batch.blob_count)


def corrupted_in_memory(what: str) -> Error:
    return Error(
        f"a {what} was corrupted in memory while it was being encoded, and was not uploaded",
        "this is faulty hardware or a bug: test this machine's memory, then try again",
    )
