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
from cloudrestic.format.small_inputs import SHORT_WORK, Bytes, small_pieces

IV_SIZE = 16
MAC_SIZE = 16
OVERHEAD = IV_SIZE + MAC_SIZE

_ZERO_IV = bytes(IV_SIZE)
_SCRATCH_SIZE = 3 << 20


class _Ciphers(threading.local):
    """One thread's cipher contexts. For a small blob, a new one costs more than the encryption."""

    def __init__(self, encrypt: bytes, k: bytes) -> None:
        self.stream = Cipher(algorithms.AES(encrypt), modes.CTR(_ZERO_IV)).encryptor()
        self.block = Cipher(algorithms.AES(k), modes.ECB()).encryptor()
        self.scratch = memoryview(b"")

    def apply_stream(self, iv: bytes, data: Bytes) -> bytes:
        stream = self.stream
        stream.reset_nonce(iv)
        if len(data) in SHORT_WORK:
            return b"".join(map(stream.update, small_pieces(data)))
        return stream.update(data)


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

    def unseal(self, sealed: bytes | memoryview) -> bytes:
        """Authenticate and decrypt. Raises `DamageError` if the data or the key is wrong."""
        return self._ciphers.apply_stream(*self._authenticate(sealed))

    def unseal_briefly(self, sealed: bytes | memoryview) -> Bytes:
        """Unseal into a reused buffer, which saves an allocation and a copy.

        The result is valid only until this thread's next call.
        """
        if not SHORT_WORK.stop <= len(sealed) <= _SCRATCH_SIZE:
            return self.unseal(sealed)
        iv, ciphertext = self._authenticate(sealed)
        ciphers = self._ciphers
        if len(ciphers.scratch) < len(sealed):
            ciphers.scratch = memoryview(bytearray(len(sealed)))
        ciphers.stream.reset_nonce(iv)
        return ciphers.scratch[: ciphers.stream.update_into(ciphertext, ciphers.scratch)]

    def _authenticate(self, sealed: bytes | memoryview) -> tuple[bytes, memoryview]:
        """Verify the tag, and return the IV and the ciphertext."""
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
        return iv, ciphertext
