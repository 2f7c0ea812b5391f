"""Reads the body and the object details from S3 responses."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from botocore.exceptions import IncompleteReadError

from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.base import ObjectInfo
from cloudrestic_backends.bucket import Item
from cloudrestic_backends.network.ranges import announced_length, cut_short, wrong_range
from cloudrestic_backends.s3.lifecycle_fields import ARCHIVES, MAY_ARCHIVE


def read_body(response: Mapping[str, Any], offset: int, length: int | None, url: str) -> bytes:
    """Read the body of a GetObject response, and check that it is the whole requested range."""
    announced = _announced_sizes(response, offset, length, url)
    data: bytes = response["Body"].read(None if "ContentLength" in response else length)
    if announced - {len(data)}:
        raise cut_short(url)
    return data


def read_pieces(
    response: Mapping[str, Any], offset: int, sizes: Sequence[int], url: str
) -> Iterator[bytes]:
    """Do as `read_body`, a piece at a time. A piece is short only where the object ends."""
    announced, total = _announced_sizes(response, offset, sum(sizes), url), 0

    def read(size: int) -> bytes:
        nonlocal total
        piece = b""
        with suppress(IncompleteReadError):  # The headers show that too.
            while len(piece) < size and (more := response["Body"].read(size - len(piece))):
                piece += more
        total += len(piece)
        if len(piece) < size and announced - {total}:
            raise cut_short(url)
        return piece

    return map(read, sizes)


def _announced_sizes(
    response: Mapping[str, Any], offset: int, length: int | None, url: str
) -> set[int]:
    """Return the sizes that the headers give for the body, if they fit the requested range."""
    sizes = (
        announced_length(response.get("ContentRange"), offset, url),
        response.get("ContentLength"),
    )
    announced = {size for size in sizes if size is not None}
    if length and max(announced, default=0) > length:
        raise wrong_range(url)
    return announced


def version_in(details: Mapping[str, Any]) -> str:
    """Return the ETag without its quotes, and without the mark of a weak one."""
    tag: str = details.get("ETag", "")
    return tag.removeprefix("W/").strip('"')


def size_in(response: Mapping[str, Any]) -> int | None:
    """Return the size of the whole object, if the response tells it."""
    if "ContentRange" not in response:
        return response.get("ContentLength")
    total = response["ContentRange"].partition("/")[2]
    return int(total) if re.fullmatch("[0-9]{1,19}", total) else None


def may_be_decompressed(response: Mapping[str, Any], *, accepts_gzip: bool = False) -> bool:
    """Return whether the headers suggest that the server decompresses the object on the way."""
    stored = response["ResponseMetadata"]["HTTPHeaders"].get("x-goog-stored-content-encoding")
    is_weak = response.get("ETag", "").startswith("W/")
    is_marked = stored == "gzip" or (is_weak and not accepts_gzip)
    return is_marked and "ContentRange" not in response and "ContentEncoding" not in response


def describe(key: str, size: int, details: Mapping[str, Any]) -> ObjectInfo:
    modified = details.get("LastModified")
    modified_ns = int(modified.timestamp() * 1000) * 10**6 if modified else 0
    return ObjectInfo(
        key,
        size,
        modified_ns,
        version_in(details),
        details.get("StorageClass") or "",
    )


def item_of(info: ObjectInfo, attributes: Attributes | None = None) -> Item:
    # A listing calls this for every key, and keywords would take a third of its time.
    storage_class = info.storage_class
    may_be_archived, is_archived = storage_class in MAY_ARCHIVE, storage_class in ARCHIVES
    return Item(
        info.key,
        info.size,
        info.modified_ns // 10**9 * 10**9,  # A listing may report fractions, but a header cannot.
        info.version,
        attributes,
        may_be_archived,
        False,
        is_archived,
        storage_class,
    )


def version_markers(cursor: Hashable | None) -> dict[str, Any]:
    """Return the arguments that continue a listing of versions after a (key, version ID)."""
    markers = cursor if isinstance(cursor, tuple) else (None, None)
    return {name: v for name, v in zip(("KeyMarker", "VersionIdMarker"), markers, strict=True) if v}


def versions_in(page: Mapping[str, Any], start: str) -> Iterator[tuple[Mapping[str, Any], bool]]:
    """Yield a page's entries whose key begins with `start`, and whether each is a delete marker."""
    for kind in ("Versions", "DeleteMarkers"):
        for entry in page.get(kind, []):
            if entry["Key"].startswith(start):
                yield entry, kind == "DeleteMarkers"
