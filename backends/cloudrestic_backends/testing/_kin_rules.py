"""The rules of three S3-compatible services: Cloudflare R2, Backblaze B2 and older MinIO."""

import re
import unicodedata
import uuid
from dataclasses import replace
from urllib.parse import quote, unquote

from cloudrestic_backends.testing._aws_rules import COMMON
from cloudrestic_backends.testing._gzip import compressed, decompressed
from cloudrestic_backends.testing._http import Reply, Request
from cloudrestic_backends.testing._rule import Memory, Send, rule
from cloudrestic_backends.testing._s3_messages import (
    NOT_IMPLEMENTED,
    creates_object,
    header_like,
    is_listing,
    is_read,
    is_upload,
    key_of,
    refusal,
)

_NEW_CHECKSUMS = "x-amz-(sdk-checksum-algorithm|checksum-)"


@rule("https://developers.cloudflare.com/r2/api/s3/api/")
def r2_features(request: Request, send: Send, memory: Memory) -> Reply:
    """There are no tags, versions, Object Lock or Requester Pays."""
    if name := header_like(request, "x-amz-(tagging|object-lock-|request-payer)"):
        return refusal(501, "NotImplemented", f"Header '{name}' not implemented")
    if request.query.keys() & {"versions", "retention", "object-lock", "tagging"}:
        return refusal(501, "NotImplemented", "This operation is not implemented")
    return send(request)


@rule("https://github.com/distribution/distribution/pull/3940")
def equal_parts(request: Request, send: Send, memory: Memory) -> Reply:
    """All parts of an upload but the last have the same size."""
    if id := request.query.get("uploadId"):
        sizes = memory.setdefault(id, {})
        if is_upload(request):
            sizes[int(request.query["partNumber"])] = len(request.body)
        elif request.method == "POST" and len({sizes[n] for n in sorted(sizes)[:-1]}) > 1:
            return refusal(400, "InvalidPart", "All non-trailing parts must have the same length.")
    return send(request)


@rule("https://github.com/rclone/rclone/issues/8137")
def gzip_on_the_way(request: Request, send: Send, memory: Memory) -> Reply:
    """A gzip object is decompressed unless gzip is accepted, and text is compressed if it is."""
    reply = send(request)
    if not is_read(request) or reply.status >= 300:
        return reply
    is_accepted = "gzip" in request.headers.get("Accept-Encoding", "")
    is_stored = reply.headers.get("Content-Encoding") == "gzip"
    if is_stored and not is_accepted:
        reply = decompressed(request, send)
    elif is_accepted and not is_stored and reply.status == 200:
        reply = compressed(reply)
    else:
        return reply
    reply.headers["ETag"] = f"W/{reply.headers['ETag']}"
    return reply


@rule("https://developers.cloudflare.com/r2/reference/unicode-interoperability/")
def equivalent_keys(request: Request, send: Send, memory: Memory) -> Reply:
    """Keys that are equal in Unicode's form NFC name one object, listed as it was last written."""
    path = request.path
    name = unicodedata.normalize("NFC", unquote(path))
    before = memory.get(name, path)
    if not creates_object(request):
        return send(replace(request, target=before + request.target.removeprefix(path)))
    if unquote(before) != unquote(path):
        send(Request("DELETE", before, request.headers))
    memory[name] = quote(unquote(path))
    return send(request)


@rule("https://github.com/sathinduga/obsidian-s3-sync-and-backup/issues/78")
def no_conditional_writes(request: Request, send: Send, memory: Memory) -> Reply:
    """A write must not have a condition."""
    if request.method in ("PUT", "POST") and header_like(request, "if-(none-)?match"):
        return refusal(501, "NotImplemented", NOT_IMPLEMENTED)
    return send(request)


@rule("https://github.com/home-assistant/core/issues/143995")
def b2_checksums(request: Request, send: Send, memory: Memory) -> Reply:
    """The newer checksum headers are refused, as they were until 2025."""
    return _unsupported(request, _NEW_CHECKSUMS) or send(request)


@rule("https://github.com/Intrinsec/s3proxy/issues/34")
def b2_tags(request: Request, send: Send, memory: Memory) -> Reply:
    """The headers for tags are refused."""
    return _unsupported(request, "x-amz-tagging") or send(request)


@rule("https://restic.readthedocs.io/en/stable/030_preparing_a_new_repo.html#backblaze-b2")
def always_versioned(request: Request, send: Send, memory: Memory) -> Reply:
    """Every bucket keeps the versions that were deleted, so every write reports a version."""
    reply = send(request)
    if is_upload(request) and reply.status == 200:
        reply.headers.setdefault("x-amz-version-id", uuid.uuid4().hex)
    return reply


@rule("https://github.com/fsspec/s3fs/issues/931")
def md5_for_deletes(request: Request, send: Send, memory: Memory) -> Reply:
    """DeleteObjects needs Content-MD5, and takes no other checksum in its place."""
    if "delete" in request.query and "Content-MD5" not in request.headers:
        return refusal(400, "MissingContentMD5", "Missing required header: Content-Md5.")
    return send(request)


@rule("https://github.com/boto/boto3/issues/4392")
def no_new_checksums(request: Request, send: Send, memory: Memory) -> Reply:
    """The newer checksums, in headers or in the trailer of a chunked body, are not understood."""
    if header_like(request, f"{_NEW_CHECKSUMS}|x-amz-trailer"):
        return refusal(501, "NotImplemented", NOT_IMPLEMENTED)
    return send(request)


@rule("https://github.com/minio/minio/pull/12564")
def keys_are_paths(request: Request, send: Send, memory: Memory) -> Reply:
    """A key is a path on a disk: no part of it is empty, `.`, `..` or longer than 255 bytes."""
    name = request.query["prefix"].rpartition("/")[0] if is_listing(request) else key_of(request)
    parts = name.removesuffix("/").encode().split(b"/") if name else []
    if any(re.fullmatch(rb"(?s)\.{0,2}|.{256,}", part) for part in parts):
        return refusal(
            400, "XMinioInvalidObjectName", "Object name contains unsupported characters."
        )
    return send(request)


def _unsupported(request: Request, pattern: str) -> Reply | None:
    if name := header_like(request, pattern):
        message = f"Unsupported header '{name}' received for this API call."
        return refusal(400, "InvalidArgument", message)
    return None


R2 = (*COMMON, r2_features, equal_parts, gzip_on_the_way, equivalent_keys)
B2 = (b2_checksums, *COMMON, no_conditional_writes, b2_tags, always_versioned)
OLD_MINIO = (no_new_checksums, md5_for_deletes, *COMMON, keys_are_paths)
