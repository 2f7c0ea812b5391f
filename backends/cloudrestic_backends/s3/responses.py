"""Reads the body and the object details from S3 responses."""

from collections.abc import Mapping
from typing import Any

from cloudrestic_backends.base import ObjectInfo
from cloudrestic_backends.network.ranges import announced_length, cut_short, wrong_range


def read_body(response: Mapping[str, Any], offset: int, length: int | None, url: str) -> bytes:
    """Read the body of a GetObject response, and check that it is the whole requested range."""
    in_range = announced_length(response.get("ContentRange"), offset, url)
    sent = response.get("ContentLength")
    if length and max(in_range or 0, sent or 0) > length:
        raise wrong_range(url)
    data: bytes = response["Body"].read(length if sent is None else None)
    if {in_range, sent} - {None, len(data)}:
        raise cut_short(url)
    return data


def describe(key: str, size: int, details: Mapping[str, Any]) -> ObjectInfo:
    modified = details.get("LastModified")
    modified_ns = int(modified.timestamp() * 1000) * 10**6 if modified else 0
    return ObjectInfo(
        key,
        size,
        modified_ns,
        details.get("ETag", "").strip('"'),
        details.get("StorageClass") or "",
    )
