"""Seals and opens batches of blobs in Python, one blob at a time.

This is the reference for `native.Sealer`, whose stub documents the methods. It takes over where the
libraries for that are missing, and for the blobs that it refuses.
"""

import hashlib
from collections.abc import Iterable

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import RECORD, Batch, Blob, Bytes
from cloudrestic.format.compression import compress, decompress, decompress_in_pieces
from cloudrestic.format.crypto import IV_SIZE, Key
from cloudrestic.format.ids import blob_id
from cloudrestic.format.limits import DATA_BLOB

_Sealed = tuple[Bytes, bytes]


class PythonSealer:
    """Does what `native.Sealer` does, with `hashlib`, `cryptography` and `zstandard`."""

    def __init__(self, key: Key) -> None:
        self._key = key

    def identify(self, batch: Batch) -> bytes:
        places = RECORD.iter_unpack(batch.records)
        return b"".join(
            RECORD.pack(blob_id(blob.data), *place[1:])
            for blob, place in zip(batch.blobs(), places, strict=True)
        )

    def seal(self, batch: Batch, ivs: bytes, level: int, verifies: bool) -> _Sealed | None:
        # An empty blob cannot be marked as compressed.
        contents = (
            Blob(id, compress(data, level), len(data)) if level and data else Blob(id, data)
            for id, data, _ in batch.blobs()
        )
        return self._encrypt(contents, ivs, verifies)

    def reseal(self, batch: Batch, ivs: bytes, other: "PythonSealer") -> _Sealed | None:
        contents = (blob._replace(data=other._key.unseal(blob.data)) for blob in batch.blobs())
        return self._encrypt(contents, ivs, verifies=True)

    def open(self, batch: Batch, keeps: bool) -> list[bytes | None]:
        def attempt(blob: Blob) -> bytes | None:
            try:
                plaintext = self.open_blob(blob, DATA_BLOB)
            except DamageError:
                return None
            return plaintext if keeps else b""

        return list(map(attempt, batch.blobs()))

    def open_blob(self, blob: Blob, limit: int) -> bytes:
        """Authenticate, decrypt and decompress a blob, and verify its ID. Say why if that fails."""
        plaintext = self._key.unseal(blob.data)
        if blob.uncompressed_length > limit:
            raise DamageError(f"it is above the limit of {limit >> 20} MiB")
        if blob.uncompressed_length:
            plaintext = decompress(plaintext, blob.uncompressed_length)
        if blob_id(plaintext) != blob.id:
            raise DamageError("its content does not match its ID")
        return plaintext

    def _encrypt(self, contents: Iterable[Blob], ivs: bytes, verifies: bool) -> _Sealed | None:
        try:
            sealed = [
                blob._replace(data=self._key.seal(blob.data, ivs[n * IV_SIZE : (n + 1) * IV_SIZE]))
                for n, blob in enumerate(contents)
            ]
            is_intact = not verifies or all(map(self._is_intact, sealed))
        except DamageError:
            return None
        return Batch.of(sealed)[:2] if is_intact else None

    def _is_intact(self, blob: Blob) -> bool:
        """Verify a blob piece by piece, so that the tree of a huge directory needs no copy."""
        content, size = self._key.unseal(blob.data), blob.uncompressed_length
        digest = hashlib.sha256()
        for piece in decompress_in_pieces(content, size) if size else [content]:
            digest.update(piece)
            size -= len(piece)
        return digest.digest() == blob.id and not (blob.uncompressed_length and size)
