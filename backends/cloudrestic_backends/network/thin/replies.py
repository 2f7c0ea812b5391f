"""Receives an HTTP reply, and parses it if it is well-formed, complete and small."""

import re
import socket
from collections.abc import Iterable
from typing import Protocol

_PIECE = 64 << 10
_MAX_HEAD = 64 << 10
_MAX_CHUNK_LINE = 10

_STATUS = re.compile(r"HTTP/1\.([01]) ([2-5][0-9][0-9])(?: [ -~]*)?(?=\r\n)")
# The versions of urllib3 differ in what they do with a value that ends in a blank or has a NUL.
_HEADER = re.compile(r"\n([-!#-'*+.0-9A-Z^-z|~]++):[ \t]*+([^\r]*[^\r \t]|)\r")
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,8})\r\n")


class Link(Protocol):
    """What a reply is received from."""

    def recv(self, size: int, /) -> bytes: ...


class Reply:
    """What has arrived in answer to one request.

    Attributes:
        status: The status, or 0 unless the whole reply was received and parsed.
        headers: The headers, by their names in lower case. Repeated ones are joined.
        body: The body, without the framing of chunks.
        keeps_alive: Whether the connection can carry another request.
        received: All bytes as they arrived, so that an SDK can parse them again.
        error: The failure of the connection that followed them.
        rest: The connection, if more of the reply may follow. It belongs to the reply.
    """

    __slots__ = ("body", "error", "headers", "keeps_alive", "received", "rest", "status")

    def __init__(self, error: Exception | None = None) -> None:
        self.status = 0
        self.headers: dict[str, str] = {}
        self.body = b""
        self.keeps_alive = False
        self.received: list[bytes] = []
        self.error = error
        self.rest: socket.socket | None = None

    def close(self) -> None:
        if self.rest:
            self.rest.close()


class _UnusualError(Exception):
    """The reply is malformed, incomplete or too large, or has a form that is not supported."""


def receive(link: Link, limit: int, *, has_body: bool) -> Reply:
    """Receive one reply whose body has at most `limit` bytes. Stop at anything unusual."""
    reply = Reply()
    try:
        data = _more(link, reply)
        while (end := data.find(b"\r\n\r\n")) < 0:
            if len(data) > _MAX_HEAD or b"\n\n" in data or b"\n\r\n" in data:
                raise _UnusualError
            data += _more(link, reply)
        is_modern, status, headers = _parse_head(data[: end + 2].decode("latin-1"))
        body = data[end + 4 :]
        if not has_body:
            if body:
                raise _UnusualError
        elif "transfer-encoding" in headers:
            body = _chunked_body(link, reply, headers, bytearray(body), limit)
        else:
            body = _sized_body(link, reply, headers.get("content-length", ""), body, limit)
    except _UnusualError:
        return reply
    except OSError as error:
        reply.error = error
        return reply
    reply.status, reply.headers, reply.body = status, headers, body
    reply.keeps_alive = is_modern and "close" not in headers.get("connection", "").lower()
    return reply


def is_number(text: str) -> bool:
    return text.isdigit() and text.isascii() and len(text) < 20


def _more(link: Link, reply: Reply) -> bytes:
    if not (piece := link.recv(_PIECE)):
        raise _UnusualError
    reply.received.append(piece)
    return piece


def _parse_head(head: str) -> tuple[bool, int, dict[str, str]]:
    """Return whether the reply is of HTTP/1.1, its status and its headers."""
    first, pairs = _STATUS.match(head), _HEADER.findall(head)
    # The counts show a line that is no header, and a line end that is not CR LF.
    if not first or not len(pairs) + 1 == head.count("\n") == head.count("\r") or "\0" in head:
        raise _UnusualError
    headers = {name.lower(): value for name, value in pairs}
    status = int(first[2])
    if status in (204, 304):  # They have no body, whatever their headers say.
        raise _UnusualError
    return first[1] == "1", status, headers if len(headers) == len(pairs) else _joined(pairs)


def _joined(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in pairs:
        name = name.lower()
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return headers


def _sized_body(link: Link, reply: Reply, length: str, start: bytes, limit: int) -> bytes:
    if not is_number(length) or (missing := int(length)) > limit:
        raise _UnusualError
    pieces = [start]
    while (missing := missing - len(pieces[-1])) > 0:
        pieces.append(_more(link, reply))
    if missing:
        raise _UnusualError
    return b"".join(pieces)


def _chunked_body(
    link: Link, reply: Reply, headers: dict[str, str], data: bytearray, limit: int
) -> bytes:
    """Receive a body in chunks that have no extensions and no trailer. Its framing counts too."""
    if headers["transfer-encoding"] != "chunked" or "content-length" in headers:
        raise _UnusualError
    chunks, position, size = [], 0, -1
    while size:
        while not (line := _CHUNK_SIZE.match(data, position)):
            if len(data) - position >= _MAX_CHUNK_LINE:
                raise _UnusualError
            data += _more(link, reply)
        start, size = line.end(), int(line[1], 16)
        position = start + size + 2
        if position > limit:
            raise _UnusualError
        while len(data) < position:
            data += _more(link, reply)
        if not data.startswith(b"\r\n", position - 2):
            raise _UnusualError
        chunks.append(data[start : start + size])
    if len(data) > position:
        raise _UnusualError
    return b"".join(chunks)
