"""Derives key material with scrypt, and can begin that before it is asked for.

Every command waits for this, so it uses libsodium, which takes two thirds of OpenSSL's time. The
module loads little else, because the command line needs it before anything else.
"""

import threading
from contextlib import suppress

import nacl.hashlib

from cloudrestic.format import limits

_Inputs = tuple[bytes, bytes, int, int, int]
_begun: dict[_Inputs, tuple[threading.Thread, list[bytes]]] = {}


def scrypt(password: bytes, salt: bytes, n: int, r: int, p: int) -> bytes:
    """Return 64 bytes. If `begin` was called with exactly these inputs, wait for its result."""
    inputs = password, salt, n, r, p
    if begun := _begun.pop(inputs, None):
        begun[0].join()
    return begun[1][0] if begun and begun[1] else _compute(*inputs)


def begin(password: bytes, salt: bytes, n: int, r: int, p: int) -> None:
    """Start in a thread what a later call of `scrypt` may ask for."""
    results: list[bytes] = []

    def work() -> None:
        with suppress(Exception):  # The later call meets the same error, and reports it.
            results.append(_compute(password, salt, n, r, p))

    thread = threading.Thread(target=work, name="cloudrestic-key", daemon=True)
    thread.start()
    _begun[password, salt, n, r, p] = thread, results


def _compute(password: bytes, salt: bytes, n: int, r: int, p: int) -> bytes:
    return nacl.hashlib.scrypt(password, salt, n, r, p, maxmem=2 * limits.SCRYPT_MEMORY, dklen=64)
