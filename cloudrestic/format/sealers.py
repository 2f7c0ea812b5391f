"""Chooses the sealer for batches of blobs: the one in C if its libraries can be had, or Python's.

The libraries are the libcrypto that Python itself uses, and the zstd inside `zstandard`. Failing
those, Linux may have its own.
"""

import importlib.util
import os
import sys
import threading
from functools import cache
from typing import Any, Protocol

from cloudrestic import native
from cloudrestic.format.batch import Batch, Blob, Bytes
from cloudrestic.format.crypto import IV_SIZE, Key
from cloudrestic.format.python_sealer import PythonSealer


class Sealer(Protocol):
    """Hashes, seals and opens batches with one key. The stub of `native.Sealer` has the details."""

    def identify(self, batch: Batch, /) -> bytes | None: ...
    def seal(
        self, batch: Batch, ivs: bytes, level: int, verifies: bool, /
    ) -> tuple[Bytes, bytes] | None: ...
    def reseal(self, batch: Batch, ivs: bytes, other: Any, /) -> tuple[Bytes, bytes] | None: ...
    def open(self, batch: Batch, keeps: bool, /) -> list[bytes | None]: ...


class Sealers(threading.local):
    """The sealers of one key. Each thread sees its own."""

    def __init__(self, key: Key) -> None:
        self.reference = PythonSealer(key)
        self.fastest: Sealer = native.Sealer(key.to_bytes()) if has_libraries() else self.reference


@cache
def has_libraries() -> bool:
    """Load the libraries, and tell whether they exist and give the same results as Python."""
    return (
        any(map(native.load_crypto, _candidates("_hashlib", b"libcrypto.so.3")))
        and any(map(native.load_zstd, _candidates("zstandard._cffi", b"libzstd.so.1")))
        and _agrees()
    )


def _candidates(module: str, on_linux: bytes) -> list[bytes]:
    spec = importlib.util.find_spec(module)
    own = [os.fsencode(spec.origin)] if spec and spec.origin and spec.has_location else []
    return own + [on_linux] * (sys.platform == "linux")


def _agrees() -> bool:
    """Cross-check the libraries, as the verification of new blobs uses the same ones."""
    key, texts = Key.from_bytes(bytes(range(64))), [b"one blob" * 99, b"and another one"]
    sealer = native.Sealer(key.to_bytes())
    batch = Batch.of([Blob(b"", text) for text in texts])
    records = sealer.identify(batch)
    sealed = records and sealer.seal(Batch(batch.data, records), b"\xff" * 2 * IV_SIZE, 1, True)
    return bool(sealed and PythonSealer(key).open(Batch(*sealed), True) == texts)
