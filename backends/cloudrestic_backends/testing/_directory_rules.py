"""The rules of Amazon S3's directory buckets (S3 Express One Zone)."""

import re
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

from cloudrestic_backends.testing._aws_rules import API, COMMON, part_checksums
from cloudrestic_backends.testing._http import Reply, Request
from cloudrestic_backends.testing._rule import Memory, Send, rule
from cloudrestic_backends.testing._s3_messages import (
    NOT_IMPLEMENTED,
    creates_object,
    header_like,
    is_listing,
    is_upload,
    key_of,
    refusal,
    xml_reply,
)


@rule(f"{API}CreateSession.html")
def sessions(request: Request, send: Send, memory: Memory) -> Reply:
    """Requests are signed with the short-lived credentials that CreateSession returns."""
    if "session" not in request.query:
        return send(request)
    end = (datetime.now(UTC) + timedelta(minutes=5)).strftime("%Y-%m-%dT%H:%M:%SZ")
    fields = {"AccessKeyId": "a", "SecretAccessKey": "b", "SessionToken": "c", "Expiration": end}
    credentials = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    return xml_reply(f"<Result><Credentials>{credentials}</Credentials></Result>".encode())


@rule(f"{API}ListObjectsV2.html")
def whole_folders(request: Request, send: Send, memory: Memory) -> Reply:
    """A listing's prefix must end in `/`."""
    if is_listing(request) and request.query["prefix"][-1:] not in ("", "/"):
        message = "This bucket does not support a prefix that does not end in a delimiter."
        return refusal(400, "InvalidRequest", message)
    return send(request)


@rule(f"{API}ListObjectsV2.html")
def unsorted_listings(request: Request, send: Send, memory: Memory) -> Reply:
    """A listing is not sorted."""
    reply = send(request)
    for element in (b"Contents", b"CommonPrefixes") if is_listing(request) else ():
        pieces = re.split(rb"(?s)(<%b>.*?</%b>)" % (element, element), reply.body)
        pieces[1::2] = pieces[-2::-2]
        reply.body = b"".join(pieces)
    return reply


@rule(f"{API}ListObjectsV2.html")
def folders_of_uploads(request: Request, send: Send, memory: Memory) -> Reply:
    """A listing also shows the folders that hold nothing but an unfinished upload."""
    reply, query = send(request), request.query
    if creates_object(request) and "uploads" in query:
        memory[request.path] = key_of(request)
    elif "uploadId" in query and request.method in ("POST", "DELETE"):
        memory.pop(request.path, None)
    elif is_listing(request) and query.get("delimiter"):
        prefix, end = query["prefix"], b"</ListBucketResult>"
        rests = (key.removeprefix(prefix) for key in [*memory.values()] if key.startswith(prefix))
        for folder in {prefix + rest.partition("/")[0] for rest in rests if "/" in rest}:
            listed = f"<CommonPrefixes><Prefix>{quote(folder)}/</Prefix></CommonPrefixes>".encode()
            if listed not in reply.body:
                reply.body = reply.body.replace(end, listed + end)
    return reply


@rule("https://github.com/ByConity/ByConity/issues/1798")
def no_md5(request: Request, send: Send, memory: Memory) -> Reply:
    """An upload of an object or a part must not have a Content-MD5."""
    if is_upload(request) and "Content-MD5" in request.headers:
        return refusal(501, "NotImplemented", "This bucket does not support Content Md5 header.")
    return send(request)


@rule(f"{API}PutObject.html")
def fewer_features(request: Request, send: Send, memory: Memory) -> Reply:
    """There are no tags, versions, Object Lock, customer keys or listings of version 1."""
    query = request.query.keys()
    is_old_listing = is_listing(request) and not query & {"list-type", "uploads"}
    if (
        is_old_listing
        or query & {"versions", "retention", "object-lock", "start-after", "upload-id-marker"}
        or header_like(request, r"x-amz-(tagging\Z|object-lock-|server-side-encryption-customer)")
    ):
        return refusal(501, "NotImplemented", NOT_IMPLEMENTED)
    return send(request)


DIRECTORY_BUCKET = (
    sessions,
    *COMMON,
    whole_folders,
    unsorted_listings,
    folders_of_uploads,
    no_md5,
    fewer_features,
    part_checksums,
)
