"""Builds the REST server's HTTP responses: listings, downloads and errors."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from email.utils import formatdate
from http import HTTPStatus

from cloudrestic_backends import (
    ArchivedError,
    ConflictError,
    DeniedError,
    NoSpaceError,
    NotFoundError,
    ObjectInfo,
    StoreError,
    TransientError,
)
from cloudrestic_backends.rest.protocol import V1, V2

_BYTES = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
_STATUSES: Mapping[type[StoreError], tuple[HTTPStatus, str]] = {
    NotFoundError: (HTTPStatus.NOT_FOUND, "it does not exist"),
    ConflictError: (HTTPStatus.FORBIDDEN, "it exists already"),
    DeniedError: (HTTPStatus.FORBIDDEN, "the server's own store refuses; see its log"),
    ArchivedError: (HTTPStatus.FORBIDDEN, "it is archived"),
    NoSpaceError: (HTTPStatus.INSUFFICIENT_STORAGE, "the store is full"),
    TransientError: (HTTPStatus.SERVICE_UNAVAILABLE, "the server cannot reach its store"),
}


@dataclass(frozen=True)
class Reply:
    """An HTTP response. Its body may be produced while it is sent."""

    status: HTTPStatus = HTTPStatus.OK
    length: int = 0
    body: Iterable[bytes] = ()
    headers: Mapping[str, str] = field(default_factory=dict)


class RefusedError(Exception):
    """Ends a request with an error response."""

    def __init__(
        self, status: HTTPStatus, reason: str, headers: Mapping[str, str] | None = None
    ) -> None:
        body = f"{reason}\n".encode()
        self.reply = Reply(
            status, len(body), [body], {"Content-Type": "text/plain", **(headers or {})}
        )


def store_failure(error: StoreError) -> Reply:
    """Return the response for a store error, without its message, which names the bucket."""
    known = (meaning for kind, meaning in _STATUSES.items() if isinstance(error, kind))
    fallback = HTTPStatus.INTERNAL_SERVER_ERROR, "the server's store failed; see its log"
    return RefusedError(*next(known, fallback)).reply


def listing(sizes: Mapping[str, int], accept: str) -> Reply:
    version = V2 if V2 in accept else V1
    entries = [{"name": id, "size": n} for id, n in sizes.items()] if version == V2 else list(sizes)
    body = json.dumps(entries, separators=(",", ":")).encode()
    return Reply(HTTPStatus.OK, len(body), [body], {"Content-Type": version})


def description(info: ObjectInfo) -> Reply:
    when = (
        {"Last-Modified": formatdate(info.modified_ns / 1e9, usegmt=True)}
        if info.modified_ns
        else {}
    )
    return Reply(HTTPStatus.OK, info.size, (), _BYTES | when)


def download(
    read: Callable[[int, int], tuple[bytes, bool]], size: Callable[[], int], range_header: str
) -> Reply:
    """Return a file or a range of it. An unknown form of Range is ignored, as HTTP allows.

    `read(offset, length)` may return fewer bytes than that, and says whether the file ended there.
    """
    wanted = re.fullmatch(r"bytes=(\d{1,18})-(\d{0,18})|bytes=-(\d{1,18})", range_header)
    start, end = 0, 1 << 62
    if wanted and wanted[3]:
        start = max(0, size() - int(wanted[3]))
    elif wanted:
        start, end = int(wanted[1]), int(wanted[2]) + 1 if wanted[2] else end
    first, has_ended = read(start, max(0, end - start))
    total = "*"
    if has_ended:
        total = str(end := start + len(first))
    elif start + len(first) < end:
        total = str(whole := size())
        end = min(end, whole)

    def pieces(piece: bytes) -> Iterator[bytes]:
        offset = start
        while piece:
            offset += len(piece)
            yield piece
            piece = b""  # Free it before the next one is read.
            if offset < end:
                piece = read(offset, end - offset)[0]

    if not wanted or (start == end == 0):
        return Reply(HTTPStatus.OK, end, pieces(first), _BYTES)
    if not first:
        raise RefusedError(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, "it ends before that range")
    where = {"Content-Range": f"bytes {start}-{end - 1}/{total}"}
    return Reply(HTTPStatus.PARTIAL_CONTENT, end - start, pieces(first), _BYTES | where)
