"""Creates and opens key files, which hold the master key encrypted with a password.

The key that encrypts the master key is derived from the password with scrypt.
"""

import os
import time
from dataclasses import dataclass

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.crypto import Key
from cloudrestic.format.documents import decode
from cloudrestic.format.scrypt import scrypt
from cloudrestic.format.times import UNSET, format_time, parse_time

SALT_SIZE = 64
_TARGET_SECONDS = 0.35
"""In this time libsodium does the work for which restic aims to take half a second."""


@dataclass(frozen=True)
class Cost:
    """The cost parameters of scrypt."""

    n: int
    r: int
    p: int

    def derive(self, password: bytes, salt: bytes) -> Key:
        return Key.from_bytes(scrypt(password, salt, self.n, self.r, self.p))


class _KeyFile(msgspec.Struct):
    """The JSON of a key file."""

    created: str = ""
    username: str = ""
    hostname: str = ""
    kdf: str = ""
    n: int = msgspec.field(default=0, name="N")
    r: int = 0
    p: int = 0
    salt: bytes = b""
    data: bytes = b""


class _Mac(msgspec.Struct):
    """The JSON of the master key's Poly1305-AES part."""

    k: bytes
    r: bytes


class _MasterKey(msgspec.Struct):
    """The JSON of the master key."""

    mac: _Mac
    encrypt: bytes


_key_file_decoder = msgspec.json.Decoder(_KeyFile)
_master_key_decoder = msgspec.json.Decoder(_MasterKey)


def calibrate() -> Cost:
    """Choose the scrypt cost as restic does: 32 MiB, and the rounds that fit its target time.

    The trial measures processor time, so a busy machine does not get a weaker key.
    """
    trial = Cost(32768, 8, 1)
    start = time.thread_time()
    trial.derive(b"", bytes(SALT_SIZE))
    rounds = int(_TARGET_SECONDS / max(time.thread_time() - start, 0.01))
    return Cost(trial.n, trial.r, max(rounds, 3))


def encode_master_key(key: Key) -> bytes:
    return msgspec.json.encode(_MasterKey(_Mac(key.k, key.r), key.encrypt))


def encode_key_file(
    master: Key, password: bytes, cost: Cost, *, now_ns: int, username: str, hostname: str
) -> bytes:
    salt = os.urandom(SALT_SIZE)
    data = cost.derive(password, salt).seal(encode_master_key(master))
    return msgspec.json.encode(
        _KeyFile(
            format_time(now_ns), username, hostname, "scrypt", cost.n, cost.r, cost.p, salt, data
        )
    )


def describe(document: bytes) -> tuple[int, str, str]:
    """Return a key file's creation time in nanoseconds, its user name and its host name."""
    file = decode(_key_file_decoder, document)
    return parse_time(file.created or UNSET)[0], file.username, file.hostname


def open_key_file(document: bytes, password: bytes) -> Key | None:
    """Return the master key, or None if the password does not open this key file."""
    file = decode(_key_file_decoder, document)
    if file.kdf != "scrypt" or len(file.salt) != SALT_SIZE:
        raise DamageError("it does not use scrypt with a 64-byte salt")
    n, r, p = file.n, file.r, file.p
    if n < 2 or n & (n - 1) or r < 1 or p < 1 or n.bit_length() > 16 * r:
        raise DamageError("its scrypt parameters are not valid")
    if 128 * r * (n + p) > limits.SCRYPT_MEMORY or n * r * p > limits.SCRYPT_WORK:
        raise DamageError(f"its scrypt cost (N={n}, r={r}, p={p}) is above the limit")
    try:
        plaintext = Cost(n, r, p).derive(password, file.salt).unseal(file.data)
    except DamageError:
        return None
    master = decode(_master_key_decoder, plaintext)
    return Key(master.encrypt, master.mac.k, master.mac.r)
