"""Reads S3 requests and writes S3 replies, for the rules of the strict proxy."""

import re
from urllib.parse import unquote
from xml.sax.saxutils import escape

from urllib3 import HTTPHeaderDict

from cloudrestic_backends.testing._http import Reply, Request

NOT_IMPLEMENTED = "A header you provided implies functionality that is not implemented"


def key_of(request: Request) -> str:
    """Return the key that a request in path style names, or "" if it is about the bucket."""
    return unquote(request.path[1:].partition("/")[2])


def is_upload(request: Request) -> bool:
    """Return whether the request carries an object or a part."""
    is_copy = "x-amz-copy-source" in request.headers
    is_plain = request.query.keys() <= {"partNumber", "uploadId"}
    return request.method == "PUT" and bool(key_of(request)) and is_plain and not is_copy


def creates_object(request: Request) -> bool:
    """Return whether the request gives a new object its key and its metadata."""
    kind = request.method, *request.query
    return bool(key_of(request)) and kind in (("PUT",), ("POST", "uploads"))


def is_read(request: Request) -> bool:
    is_plain = request.query.keys() <= {"versionId"}
    return request.method in ("GET", "HEAD") and bool(key_of(request)) and is_plain


def is_listing(request: Request) -> bool:
    return request.method == "GET" and not key_of(request) and "prefix" in request.query


def header_like(request: Request, pattern: str) -> str | None:
    """Return the name of the first header that the regular expression matches at its start."""
    return next((name for name in map(str.lower, request.headers) if re.match(pattern, name)), None)


def as_xml_text(text: str) -> bytes:
    """Escape text as S3 does: a control character becomes a reference that XML 1.0 forbids."""
    odd = r"[\x00-\x1f\ufffe\uffff]"
    return re.sub(odd, lambda match: f"&#x{ord(match[0]):x};", escape(text)).encode()


def xml_reply(body: bytes, status: int = 200) -> Reply:
    return Reply(status, HTTPHeaderDict({"Content-Type": "application/xml"}), body)


def refusal(status: int, code: str, message: str) -> Reply:
    fields = code.encode(), as_xml_text(message)
    reply = xml_reply(b"<Error><Code>%b</Code><Message>%b</Message></Error>" % fields, status)
    reply.breach = message
    return reply
