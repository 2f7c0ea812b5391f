"""Encrypts and authenticates (seals) data as restic does, with AES-256-CTR and Poly1305-AES.

Sealed data is `IV || ciphertext || tag of the ciphertext`.
"""

import os
from typing import Self

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Bytes

IV_SIZE = 16
MAC_SIZE = 16
OVERHEAD = IV_SIZE + MAC_SIZE

_ZERO_IV = bytes(IV_SIZE)


class Key:
    """A key that seals and unseals data. It is thread-safe."""

    def __init__(self, encrypt: bytes, k: bytes, r: bytes) -> None:
        from cloudrestic.format.ciphers import Ciphers

        if (len(encrypt), len(k), len(r)) != (32, 16, 16):
            raise DamageError("its key has the wrong length")
        self.encrypt, self.k, self.r = encrypt, k, r
        self._ciphers = Ciphers(encrypt, k, r)

    @classmethod
    def from_bytes(cls, material: bytes) -> Self:
        return cls(material[:32], material[32:48], material[48:])

    def to_bytes(self) -> bytes:
        return self.encrypt + self.k + self.r

    def seal(self, plaintext: Bytes, iv: bytes | None = None) -> bytes:
        """Encrypt and authenticate. If `iv` is given, it must be 16 fresh random bytes."""
        iv = iv or os.urandom(IV_SIZE)
        ciphertext = self._ciphers.apply_stream(iv, plaintext)
        return b"".join((iv, ciphertext, self._ciphers.tag(iv, ciphertext)))

    def unseal(self, sealed: Bytes) -> bytes:
        """Authenticate and decrypt. Raises `DamageError` if the data or the key is wrong."""
        if len(sealed) < OVERHEAD:
            raise DamageError("it is cut short")
        iv, mac = bytes(sealed[:IV_SIZE]), bytes(sealed[-MAC_SIZE:])
        ciphertext = memoryview(sealed)[IV_SIZE:-MAC_SIZE]
        if iv == _ZERO_IV:
            raise DamageError("it starts with zeros")
        if not self._ciphers.is_authentic(iv, ciphertext, mac):
            raise DamageError("it fails authentication")
        return self._ciphers.apply_stream(iv, ciphertext)
