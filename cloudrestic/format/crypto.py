"""Encrypts and authenticates (seals) data as restic does, with AES-256-CTR and Poly1305-AES.

Sealed data is `IV || ciphertext || tag of the ciphertext`.
"""

import os
import threading
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.poly1305 import Poly1305

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Bytes

IV_SIZE = 16
MAC_SIZE = 16
OVERHEAD = IV_SIZE + MAC_SIZE

_ZERO_IV = bytes(IV_SIZE)


class _Ciphers(threading.local):
    """One thread's cipher contexts. For a small blob, a new one costs more than the encryption."""

    def __init__(self, encrypt: bytes, k: bytes) -> None:
        self.stream = Cipher(algorithms.AES(encrypt), modes.CTR(_ZERO_IV)).encryptor()
        self.block = Cipher(algorithms.AES(k), modes.ECB()).encryptor()

    def apply_stream(self, iv: bytes, data: Bytes) -> bytes:
        self.stream.reset_nonce(iv)
        return self.stream.update(data)


class Key:
    """A key that seals and unseals data. It is thread-safe."""

    def __init__(self, encrypt: bytes, k: bytes, r: bytes) -> None:
        if (len(encrypt), len(k), len(r)) != (32, 16, 16):
            raise DamageError("its key has the wrong length")
        self.encrypt, self.k, self.r = encrypt, k, r
        self._ciphers = _Ciphers(encrypt, k)

    @classmethod
    def from_bytes(cls, material: bytes) -> Self:
        return cls(material[:32], material[32:48], material[48:])

    def to_bytes(self) -> bytes:
        return self.encrypt + self.k + self.r

    def seal(self, plaintext: Bytes, iv: bytes | None = None) -> bytes:
        """Encrypt and authenticate. If `iv` is given, it must be 16 fresh random bytes."""
        iv = iv or os.urandom(IV_SIZE)
        ciphers = self._ciphers
        ciphertext = ciphers.apply_stream(iv, plaintext)
        mac = Poly1305.generate_tag(self.r + ciphers.block.update(iv), ciphertext)
        return b"".join((iv, ciphertext, mac))

    def unseal(self, sealed: Bytes) -> bytes:
        """Authenticate and decrypt. Raises `DamageError` if the data or the key is wrong."""
        if len(sealed) < OVERHEAD:
            raise DamageError("it is cut short")
        iv, mac = bytes(sealed[:IV_SIZE]), bytes(sealed[-MAC_SIZE:])
        ciphertext = memoryview(sealed)[IV_SIZE:-MAC_SIZE]
        if iv == _ZERO_IV:
            raise DamageError("it starts with zeros")
        try:
            Poly1305.verify_tag(self.r + self._ciphers.block.update(iv), ciphertext, mac)
        except InvalidSignature:
            raise DamageError("it fails authentication") from None
        return self._ciphers.apply_stream(iv, ciphertext)
