"""Computes the checksum headers with which an S3 server verifies an upload."""

import base64
import hashlib
from typing import Any


def md5_header(data: bytes | memoryview) -> str:
    return base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()


def checksum_arguments(
    algorithm: str | None, data: bytes | memoryview, sha256: bytes | None
) -> dict[str, Any]:
    """Return the checksum arguments of a request that uploads an object or a part.

    SHA-256 costs nothing if the caller already has it, but only Content-MD5 works everywhere.
    """
    if algorithm == "md5":
        return {"ContentMD5": md5_header(data)}
    digest = sha256 or hashlib.sha256(data).digest()
    return {"ChecksumAlgorithm": "SHA256", "ChecksumSHA256": base64.b64encode(digest).decode()}
