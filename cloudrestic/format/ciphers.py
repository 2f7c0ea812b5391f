"""Calls AES and Poly1305 in `cryptography`. This module is loaded while a key is being derived."""

import threading

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.poly1305 import Poly1305

from cloudrestic.format.batch import Bytes


class Ciphers(threading.local):
    """One thread's cipher contexts. For a small blob, a new one costs more than the encryption."""

    def __init__(self, encrypt: bytes, k: bytes, r: bytes) -> None:
        self._stream = Cipher(algorithms.AES(encrypt), modes.CTR(bytes(16))).encryptor()
        self._block = Cipher(algorithms.AES(k), modes.ECB()).encryptor()
        self._r = r

    def apply_stream(self, iv: bytes, data: Bytes) -> bytes:
        self._stream.reset_nonce(iv)
        return self._stream.update(data)

    def tag(self, iv: bytes, ciphertext: Bytes) -> bytes:
        return Poly1305.generate_tag(self._r + self._block.update(iv), ciphertext)

    def is_authentic(self, iv: bytes, ciphertext: Bytes, tag: bytes) -> bool:
        try:
            Poly1305.verify_tag(self._r + self._block.update(iv), ciphertext, tag)
        except InvalidSignature:
            return False
        return True
