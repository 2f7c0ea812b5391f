"""Derives a vault's key as its `format` item specifies, and encrypts all its other items."""

import hashlib
import hmac
import os
from typing import Literal, Self

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode
from cloudrestic.format.key_file import Cost

_NONCE_SIZE = 12
_SCRYPT = Cost(65536, 8, 1)


class VaultFormat(msgspec.Struct):
    """The vault's unencrypted `format` item, which says how the other items are encrypted."""

    version: Literal["1"]
    unique_id: bytes = msgspec.field(name="uniqueID")
    key_algo: Literal["scrypt-65536-8-1", "pbkdf2-sha256-100000"] = msgspec.field(name="keyAlgo")
    encryption: Literal["AES256_GCM", "NONE"]

    @classmethod
    def new(cls) -> Self:
        return cls("1", os.urandom(32), "scrypt-65536-8-1", "AES256_GCM")

    def key_from(self, password: bytes) -> bytes:
        if self.key_algo.startswith("pbkdf2"):
            return hashlib.pbkdf2_hmac("sha256", password, self.unique_id, 100_000)
        return _SCRYPT.derive(password, self.unique_id).encrypt

    def handle_of(self, root: bytes) -> str:
        """Return a short name for an object ID, given as a JSON string, that hides its key."""
        mac = hmac.digest(self.unique_id, root, "sha256")
        first, second, third, fourth = (int.from_bytes(mac[i : i + 8]) for i in range(0, 32, 8))
        return f"v{first ^ second ^ third ^ fourth:016x}"


_decoder = msgspec.json.Decoder(VaultFormat)


def decode_format(document: bytes) -> VaultFormat:
    return decode(_decoder, document)


class ItemCodec:
    """Encrypts and decrypts the items of a vault."""

    def __init__(self, format: VaultFormat, key: bytes) -> None:
        def derive(purpose: bytes) -> bytes:
            return HKDF(SHA256(), 32, format.unique_id, purpose).derive(key)

        self._cipher = AESGCM(derive(b"AES")) if format.encryption != "NONE" else None
        self._associated = derive(b"CHECKSUM")

    def seal(self, item: bytes) -> bytes:
        if self._cipher is None:
            return item
        nonce = os.urandom(_NONCE_SIZE)
        return nonce + self._cipher.encrypt(nonce, item, self._associated)

    def open(self, sealed: bytes) -> bytes:
        if self._cipher is None:
            return sealed
        try:
            return self._cipher.decrypt(
                sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], self._associated
            )
        except (InvalidTag, ValueError):
            raise DamageError("it fails authentication") from None
