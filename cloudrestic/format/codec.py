"""From plaintext to the bytes that are stored, and back."""

from cloudrestic.errors import DamageError, Error
from cloudrestic.format import limits
from cloudrestic.format.compression import (
    LEVELS,
    Compression,
    compress,
    decompress,
    decompress_up_to,
)
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import Key
from cloudrestic.format.ids import BlobType, blob_id

BLOB_LIMITS = {BlobType.DATA: limits.DATA_BLOB, BlobType.TREE: limits.TREE_BLOB}

_COMPRESSED = b"\x02"


class Codec:
    """With `verify`, whatever is sealed is unsealed again and compared before it is returned."""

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

    def seal_blob(
        self, type: BlobType, id: bytes, plaintext: bytes | bytearray, iv: bytes | None = None
    ) -> tuple[bytes, int]:
        """The sealed blob, and its uncompressed length, which is 0 if it is not compressed."""
        if len(plaintext) > BLOB_LIMITS[type]:
            raise Error(
                f"a {type} blob of {len(plaintext) >> 20} MiB is above the limit",
                "exclude the directory that has millions of entries, or split it",
            )
        length = len(plaintext) if self._compresses[type] else 0
        sealed = self.key.seal(compress(plaintext, self._level) if length else plaintext, iv)
        if self.verifies:
            try:
                self.open_blob(type, id, sealed, length)
            except DamageError as error:
                raise corrupted_in_memory(f"{type} blob") from error
        return sealed, length

    def open_blob(
        self, type: BlobType, id: bytes, sealed: bytes | memoryview, uncompressed_length: int
    ) -> bytes:
        plaintext = self.key.unseal(sealed)
        if uncompressed_length > BLOB_LIMITS[type]:
            raise DamageError(f"it is above the limit of {BLOB_LIMITS[type] >> 20} MiB")
        if uncompressed_length:
            plaintext = decompress(plaintext, uncompressed_length)
        if blob_id(plaintext) != id:
            raise DamageError("its content does not match its ID")
        return plaintext

    def seal_file(self, document: bytes) -> bytes:
        """For the JSON of an index, a snapshot or a lock."""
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
        plaintext = self.key.unseal(sealed)
        if not self._compresses_files or plaintext.startswith((b"{", b"[")):
            return plaintext
        if not plaintext.startswith(_COMPRESSED):
            raise DamageError("its encoding is not known")
        return decompress_up_to(plaintext[1:], limit)


def corrupted_in_memory(what: str) -> Error:
    return Error(
        f"a {what} was corrupted in memory while it was being encoded, and was not uploaded",
        "this is faulty hardware or a bug: test this machine's memory, then try again",
    )
