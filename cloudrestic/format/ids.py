"""Computes and parses the IDs of blobs and files, which are SHA-256 digests.

A blob's ID is the 32 raw bytes, since there are many blobs. A file's ID is its name, in hex.
"""

import hashlib
import re
from enum import StrEnum

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Bytes

ID_SIZE = 32

_FILE_ID = re.compile(r"[0-9a-f]{64}")


class BlobType(StrEnum):
    """The two kinds of blob: a chunk of a file's content, or a directory's tree."""

    DATA = "data"
    TREE = "tree"


def blob_id(plaintext: Bytes) -> bytes:
    return hashlib.sha256(plaintext).digest()


def file_id(stored: bytes) -> str:
    return hashlib.sha256(stored).hexdigest()


def is_file_id(name: str) -> bool:
    return _FILE_ID.fullmatch(name) is not None


def parse_id(text: str) -> bytes:
    try:
        if len(text) == 2 * ID_SIZE and len(digest := bytes.fromhex(text)) == ID_SIZE:
            return digest
    except ValueError:
        pass
    raise DamageError(f"{text[:70]!r} is not an ID")


def short(id: bytes | str) -> str:
    return id[:8] if isinstance(id, str) else id[:4].hex()
