"""Turns the arguments of a botocore call into a request, as botocore does."""

import base64
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

from cloudrestic_backends.network.thin.client import LARGEST_PAGE, SMALL
from cloudrestic_backends.s3.checksums import md5_header
from cloudrestic_backends.s3.request_hooks import ACCEPT_GZIP, EXPIRES_AS_TEXT
from cloudrestic_backends.traffic import RequestKind


class Operation(NamedTuple):
    """One of the calls that the thin path makes."""

    name: str
    method: str
    kind: RequestKind
    limit: int = SMALL
    """The size of the largest reply."""
    query: tuple[tuple[str, str], ...] = ()


_ENCODED = ("encoding-type", "url")
OPERATIONS = {
    "get_object": Operation("GetObject", "GET", "get"),
    "head_object": Operation("HeadObject", "HEAD", "head"),
    "put_object": Operation("PutObject", "PUT", "put"),
    "list_objects": Operation("ListObjects", "GET", "list", LARGEST_PAGE, (_ENCODED,)),
    "list_objects_v2": Operation(
        "ListObjectsV2", "GET", "list", LARGEST_PAGE, (_ENCODED, ("list-type", "2"))
    ),
}

# `IfNoneMatch` is missing on purpose: a conditional write is not safe to repeat.
_HEADERS = {
    "CacheControl": "cache-control",
    "ChecksumAlgorithm": "x-amz-sdk-checksum-algorithm",
    "ChecksumSHA256": "x-amz-checksum-sha256",
    "ContentDisposition": "content-disposition",
    "ContentEncoding": "content-encoding",
    "ContentLanguage": "content-language",
    "ContentMD5": "content-md5",
    "ContentType": "content-type",
    EXPIRES_AS_TEXT: "expires",
    "IfMatch": "if-match",
    "Range": "range",
    "SSECustomerAlgorithm": "x-amz-server-side-encryption-customer-algorithm",
    "SSEKMSKeyId": "x-amz-server-side-encryption-aws-kms-key-id",
    "ServerSideEncryption": "x-amz-server-side-encryption",
    "StorageClass": "x-amz-storage-class",
    "Tagging": "x-amz-tagging",
    "WebsiteRedirectLocation": "x-amz-website-redirect-location",
}
_QUERY = {
    "ContinuationToken": "continuation-token",
    "Delimiter": "delimiter",
    "Marker": "marker",
    "MaxKeys": "max-keys",
    "Prefix": "prefix",
    "StartAfter": "start-after",
    "VersionId": "versionId",
}
_ELSEWHERE = frozenset(("Body", "Bucket", "Key", ACCEPT_GZIP))
_CUSTOMER_KEY = "x-amz-server-side-encryption-customer-key"
_PLAIN_KEY = re.compile(r"[\w/.~-]*", re.ASCII)
_RANGE = re.compile(r"bytes=([0-9]+)-([0-9]+)")


def path_of(operation: Operation, arguments: Mapping[str, Any]) -> str | None:
    """Return what follows the bucket in the path, or None if the call is not for the thin path."""
    if operation.kind == "list":
        return ""
    key = arguments["Key"]
    if not key or len(arguments.get("Body", b"")) > SMALL:
        return None
    if "Range" in arguments:
        span = _RANGE.fullmatch(arguments["Range"])
        if not span or int(span[2]) - int(span[1]) >= SMALL:
            return None
    return f"/{key if _PLAIN_KEY.fullmatch(key) else quote(key)}"


def query_and_headers(
    operation: Operation, arguments: Mapping[str, Any]
) -> tuple[str, dict[str, str]] | None:
    """Return the sorted query and the headers to sign, or None if an argument is not known."""
    query, headers = list(operation.query), {}
    for name, value in arguments.items():
        if name in _ELSEWHERE:
            continue
        if name in _HEADERS and value:
            headers[_HEADERS[name]] = value
        elif name in _QUERY:
            query.append((_QUERY[name], quote(str(value), safe="")))
        elif name == "Metadata":
            headers |= {f"x-amz-meta-{key.lower()}": text for key, text in value.items()}
        elif name == "SSECustomerKey":
            headers[_CUSTOMER_KEY] = base64.b64encode(value).decode()
            headers[f"{_CUSTOMER_KEY}-md5"] = md5_header(value)
        elif name == "BucketKeyEnabled":
            headers["x-amz-server-side-encryption-bucket-key-enabled"] = str(value).lower()
        else:
            return None
    return "&".join(map("=".join, sorted(query))) if query else "", headers
