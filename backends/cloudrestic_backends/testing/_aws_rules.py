"""The rules of Amazon S3. Those in `COMMON` belong to the protocol, and so to every S3 profile."""

import base64
import hashlib
import re
import zlib
from collections.abc import Callable
from email.header import decode_header, make_header
from xml.etree import ElementTree

from urllib3 import HTTPHeaderDict

from cloudrestic_backends.testing._http import Reply, Request
from cloudrestic_backends.testing._rule import Memory, Send, rule
from cloudrestic_backends.testing._s3_messages import (
    as_xml_text,
    creates_object,
    header_like,
    is_listing,
    is_read,
    is_upload,
    key_of,
    refusal,
)

API = "https://docs.aws.amazon.com/AmazonS3/latest/API/API_"
_GUIDE = "https://docs.aws.amazon.com/AmazonS3/latest/userguide/"
_META = "x-amz-meta-"
_DISGUISE = "%F4%8F%BF%BD%EF%B7%90"
"""Hides a percent-encoded character that moto cannot handle, but for its last two digits."""
_CUSTOMER_KEY = "x-amz-server-side-encryption-customer-key"
_DIGESTS: dict[str, Callable[[bytes], bytes]] = {
    "content-md5": lambda body: hashlib.md5(body, usedforsecurity=False).digest(),
    "x-amz-checksum-crc32": lambda body: zlib.crc32(body).to_bytes(4),
    "x-amz-checksum-sha256": lambda body: hashlib.sha256(body).digest(),
}


@rule(f"{_GUIDE}object-keys.html")
def key_length(request: Request, send: Send, memory: Memory) -> Reply:
    """A key has at most 1,024 bytes."""
    if len(key_of(request).encode()) > 1024:
        return refusal(400, "KeyTooLongError", "Your key is too long")
    return send(request)


@rule(f"{API}PutObject.html")
def verified_checksums(request: Request, send: Send, memory: Memory) -> Reply:
    """A body is refused if it does not match its checksum header."""
    for name, digest in _DIGESTS.items():
        if name in request.headers and base64.b64decode(request.headers[name]) != digest(
            request.body
        ):
            return refusal(400, "BadDigest", f"The {name} did not match what we received")
    return send(request)


@rule("https://github.com/boto/boto3/issues/2005")
def batch_deletes(request: Request, send: Send, memory: Memory) -> Reply:
    """DeleteObjects takes a checksum and up to 1,000 keys, and only those that XML 1.0 can hold."""
    if (request.method, *request.query) == ("POST", "delete"):
        if not header_like(request, "content-md5|x-amz-checksum-"):
            return refusal(400, "InvalidRequest", "Missing required header: Content-MD5")
        try:
            count = len(ElementTree.fromstring(request.body).findall("{*}Object"))
        except ElementTree.ParseError:
            count = 0
        if not 1 <= count <= 1000:
            return refusal(400, "MalformedXML", "The XML you provided was not well-formed")
    return send(request)


@rule("https://github.com/aws/aws-sdk-ruby/issues/1303")
def keys_in_replies(request: Request, send: Send, memory: Memory) -> Reply:
    """A reply repeats the key even if XML 1.0 cannot hold it, which no XML parser then accepts."""
    reply, key = send(request), key_of(request)
    if key and (reply.status >= 400 or request.method == "POST"):
        element = b"<Key>%b</Key>" % as_xml_text(key)
        body = re.sub(rb"(?s)<(Key|Location)>.*?</\1>", b"", reply.body)
        reply.body = re.sub(rb"(</\w+>\s*)\Z", lambda end: element + end[0], body)
    return reply


@rule(f"{_GUIDE}UsingMetadata.html")
def metadata_size(request: Request, send: Send, memory: Memory) -> Reply:
    """The names and values of an object's user metadata have at most 2 KB together."""
    fields = (
        name[len(_META) :] + _text_of(value)
        for name, value in request.headers.items()
        if name.lower().startswith(_META)
    )
    if len("".join(fields).encode()) > 2048:
        return refusal(400, "MetadataTooLarge", "Your metadata headers exceed the maximum size")
    return send(request)


@rule(f"{_GUIDE}UsingMetadata.html")
def encoded_metadata(request: Request, send: Send, memory: Memory) -> Reply:
    """User metadata is decoded as in RFC 2047 when it is stored, and encoded anew when read."""
    reply = send(request)
    for name, value in list(reply.headers.items()):
        if name.lower().startswith(_META) and (text := _text_of(value)) != value:
            escaped = "".join(f"={byte:02X}" for byte in text.encode())
            is_plain = re.fullmatch("[ -~]*", text) and text == text.strip()
            reply.headers[name] = text if is_plain else f"=?UTF-8?Q?{escaped}?="
    return reply


@rule(f"{API}PutObject.html")
def retention_needs_checksum(request: Request, send: Send, memory: Memory) -> Reply:
    """An upload with a retention period needs Content-MD5 or a checksum algorithm."""
    is_retained = is_upload(request) and header_like(request, "x-amz-object-lock-")
    if is_retained and not header_like(request, "content-md5|x-amz-sdk-checksum-algorithm"):
        return refusal(400, "InvalidRequest", "Object Lock parameters require Content-MD5")
    return send(request)


@rule(f"{API}CompleteMultipartUpload.html")
def part_checksums(request: Request, send: Send, memory: Memory) -> Reply:
    """Each part carries the checksum that its upload declared, and the completion lists them."""
    id, has = request.query.get("uploadId"), header_like(request, "x-amz-checksum-(crc|sha)")
    if id in memory and is_upload(request):
        if has != (memory[id] and f"x-amz-checksum-{memory[id].lower()}"):
            return refusal(400, "InvalidRequest", "Checksum Type mismatch occurred")
    elif memory.get(id) and request.method == "POST":
        sums = request.body.count(f"<Checksum{memory[id]}>".encode())
        if sums != request.body.count(b"<Part>"):
            return refusal(400, "InvalidRequest", "The request must include each part's checksum")
    reply = send(request)
    if creates_object(request) and (begun := re.search(rb"<UploadId>(.*?)<", reply.body)):
        memory[begun[1].decode()] = request.headers.get("x-amz-checksum-algorithm")
    return reply


@rule(f"{API}GetObject.html")
def customer_keys(request: Request, send: Send, memory: Memory) -> Reply:
    """An object written with a customer key (SSE-C) is read only with it, and others without."""
    headers, path = request.headers, request.path
    source = headers.get("x-amz-copy-source", "").partition("?")[0]
    needs_key = is_read(request) or (is_upload(request) and "uploadId" in request.query)
    offers = {path: headers.get(_CUSTOMER_KEY)} if needs_key else {}
    if source:
        offers[f"/{source.lstrip('/')}"] = headers.get(f"x-amz-copy-source-{_CUSTOMER_KEY[6:]}")
    for name, offered in offers.items():
        if (stored := memory.get(name, offered)) and not offered:
            message = "The object was stored using a form of Server Side Encryption."
            return refusal(400, "InvalidRequest", message)
        if offered and not stored:
            message = "The encryption parameters are not applicable to this object."
            return refusal(400, "InvalidRequest", message)
        if offered != stored:
            return refusal(403, "AccessDenied", "Access Denied")
    reply = send(request)
    if creates_object(request) and reply.status == 200:
        memory[path] = headers.get(_CUSTOMER_KEY)
    if is_read(request) and memory.get(path):
        reply.headers["x-amz-server-side-encryption-customer-algorithm"] = "AES256"
    return reply


@rule(f"{API}GetObject.html")
def requester_pays(request: Request, send: Send, memory: Memory) -> Reply:
    """A Requester Pays bucket, here one named `requester-pays*`, needs consent in each request."""
    names = request.path, request.headers.get("x-amz-copy-source", "")
    is_charged = any(name.lstrip("/").startswith("requester-pays") for name in names)
    if is_charged and request.headers.get("x-amz-request-payer") != "requester":
        return refusal(403, "AccessDenied", "Access Denied")
    return send(request)


@rule(f"{_GUIDE}object-keys.html")
def any_character(request: Request, send: Send, memory: Memory) -> Reply:
    """A key may have control characters, and a metadata name all that a header's name may."""
    headers = _renamed(request.headers, "[^a-z0-9-]", lambda match: f".{ord(match[0]):02x}")
    target = re.sub("%(?=[01][0-9A-F])|%EF%BF%(?=B[EF])", _DISGUISE, request.target)
    reply = send(Request(request.method, target, headers, request.body))
    reply.headers = _renamed(reply.headers, r"\.(..)", lambda match: chr(int(match[1], 16)))
    if is_listing(request):
        disguise = _DISGUISE.encode()
        reply.body = reply.body.replace(disguise + b"B", b"%EF%BF%B").replace(disguise, b"%")
    return reply


def _renamed(
    headers: HTTPHeaderDict, pattern: str, replace: Callable[[re.Match[str]], str]
) -> HTTPHeaderDict:
    """Return the headers with a replacement made in the names of user metadata."""
    pairs = [(name.lower(), value) for name, value in headers.items()]
    return HTTPHeaderDict(
        [(re.sub(pattern, replace, n) if n.startswith(_META) else n, v) for n, v in pairs]
    )


def _text_of(value: str) -> str:
    if value.startswith("=?") and value.endswith("?="):
        return str(make_header(decode_header(value)))
    return value.encode("latin-1").decode(errors="replace")


COMMON = (keys_in_replies, key_length, verified_checksums, batch_deletes)
AWS = (
    *COMMON,
    metadata_size,
    encoded_metadata,
    retention_needs_checksum,
    part_checksums,
    customer_keys,
    requester_pays,
    any_character,
)
