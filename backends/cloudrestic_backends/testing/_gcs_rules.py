"""The rules of the JSON API of Google Cloud Storage."""

import base64
import json
import re
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import google_crc32c
from urllib3 import HTTPHeaderDict

from cloudrestic_backends.testing._gzip import decompressed
from cloudrestic_backends.testing._http import Reply, Request
from cloudrestic_backends.testing._rule import Memory, Send, rule

_DOCS = "https://cloud.google.com/storage/docs/"
_COMPRESSED_TYPES = ("application/gzip", "application/x-gzip", "application/zip")
_NAMES = re.compile(r"(?:/upload|/download)?/storage/v1/b/([^/]+)(?:/o(?:/([^/]+))?)?")


class _Upload(NamedTuple):
    """What a request uploads. A resumable upload sends the two in separate requests."""

    resource: dict[str, Any] | None = None
    data: bytes | None = None


@rule("https://github.com/googleapis/python-storage/issues/1541")
def verified_crc32c(request: Request, send: Send, memory: Memory) -> Reply:
    """An upload that does not match its CRC32C is refused, with a reason in indented JSON."""
    resource, data = _upload_in(request)
    given = (resource or memory.get(request.query.get("upload_id"), {})).get("crc32c")
    is_whole = re.match(r"bytes 0-\d+/\d", request.headers.get("Content-Range", "bytes 0-0/1"))
    if data is not None and is_whole and given:
        calculated = base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
        if given != calculated:
            message = f'Provided CRC32C "{given}" doesn\'t match calculated CRC32C "{calculated}".'
            return _refusal(400, "invalid", message)
    reply = send(request)
    if resource and (
        session := re.search(r"upload_id=([\w-]+)", reply.headers.get("Location", ""))
    ):
        memory[session[1]] = resource
    return reply


@rule(f"{_DOCS}objects#naming")
def object_names(request: Request, send: Send, memory: Memory) -> Reply:
    """A name has at most 1,024 bytes and no carriage return or line feed."""
    name = _new_name(request)
    if name is not None and (len(name.encode()) > 1024 or re.search(r"[\r\n]|\A\.\.?\Z", name)):
        return _refusal(400, "invalid", "The specified object name is not valid.")
    return send(request)


@rule(f"{_DOCS}request-preconditions")
def preconditions(request: Request, send: Send, memory: Memory) -> Reply:
    """`ifGenerationMatch=0` is enforced for large uploads too."""
    name = _new_name(request)
    if name and request.query.get("ifGenerationMatch") == "0" and _object(request, send, name):
        return _refusal(412, "conditionNotMet", "At least one of the pre-conditions did not hold.")
    return send(request)


@rule(f"{_DOCS}json_api#partial-response")
def only_requested_fields(request: Request, send: Send, memory: Memory) -> Reply:
    """A listing has only the fields that were asked for."""
    reply, wanted = send(request), re.search(r"items\((.*?)\)", request.query.get("fields", ""))
    if wanted and reply.status == 200:
        page, names = json.loads(reply.body), wanted[1].split(",")
        page["items"] = [{n: i[n] for n in names if n in i} for i in page.get("items") or []]
        reply.body = json.dumps(page).encode()
    return reply


@rule(f"{_DOCS}composing-objects")
def temporary_objects(request: Request, send: Send, memory: Memory) -> Reply:
    """The sources of a composition cost extra, unless `deleteSourceObjects` deletes them."""
    reply = send(request)
    if request.path.endswith("/compose") and reply.status == 200:
        document = json.loads(request.body)
        if not document.get("deleteSourceObjects"):
            reply.breach = "the sources are billed for early deletion, or kept as old versions"
        for source in document["sourceObjects"] if not reply.breach else ():
            send(Request("DELETE", _path_of(request, source["name"])))
    return reply


@rule(f"{_DOCS}composite-objects")
def composed_class(request: Request, send: Send, memory: Memory) -> Reply:
    """A composition has 1 to 32 sources of one storage class, and its result has that class."""
    if resource := _upload_in(request).resource:
        memory[_path_of(request, _new_name(request))] = resource.get("storageClass", "STANDARD")
    elif request.path.endswith("/compose"):
        document = json.loads(request.body)
        sources = [_path_of(request, source["name"]) for source in document["sourceObjects"]]
        classes = {memory.get(source, "STANDARD") for source in sources}
        classes |= {document["destination"].get("storageClass") or min(classes)}
        if len(classes) != 1 or len(sources) > 32:
            return _refusal(400, "invalid", "Up to 32 components must share one storage class.")
        if not all(send(Request("GET", source)).status == 200 for source in sources):
            return _refusal(404, "notFound", "A source object was not found.")
        memory[_path_of(request, _new_name(request))] = min(classes)
    return send(request)


@rule(f"{_DOCS}transcoding")
def transcoding(request: Request, send: Send, memory: Memory) -> Reply:
    """A gzip object is decompressed unless gzip is accepted; with a compressed type, even then."""
    is_download = request.method == "GET" and request.query.get("alt") == "media"
    found = _object(request, send, _names_in(request)[1]) if is_download else None
    if not found or found.get("contentEncoding") != "gzip":
        return send(request)
    is_kept = "no-transform" in found.get("cacheControl", "") or (
        "gzip" in request.headers.get("Accept-Encoding", "")
        and found.get("contentType") not in _COMPRESSED_TYPES
    )
    as_stored = replace(request, headers=request.headers | {"Accept-Encoding": "gzip"})
    reply = send(as_stored) if is_kept else decompressed(request, send)
    reply.headers["x-goog-stored-content-encoding"] = "gzip"
    return reply


@rule("https://github.com/pulumi/docs/issues/12973")
def uniform_access(request: Request, send: Send, memory: Memory) -> Reply:
    """An organization's policy can demand uniform bucket-level access of every new bucket."""
    if (request.method, request.path) == ("POST", "/storage/v1/b"):
        access = json.loads(request.body).get("iamConfiguration", {})
        if not access.get("uniformBucketLevelAccess", {}).get("enabled"):
            constraint = "constraints/storage.uniformBucketLevelAccess"
            return _refusal(412, "conditionNotMet", f"Request violates constraint '{constraint}'")
    return send(request)


@rule(f"{_DOCS}requester-pays")
def user_project(request: Request, send: Send, memory: Memory) -> Reply:
    """A Requester Pays bucket, here one named `requester-pays*`, needs a project to bill."""
    is_charged = "/b/requester-pays" in request.path and "upload_id" not in request.query
    if is_charged and "userProject" not in request.query:
        message = "Bucket is a requester pays bucket but no user project provided."
        return _refusal(400, "required", message)
    return send(request)


def _upload_in(request: Request) -> _Upload:
    if "upload_id" in request.query:
        return _Upload(data=request.body)
    if request.query.get("uploadType") == "resumable":
        return _Upload(json.loads(request.body))
    if request.query.get("uploadType") == "multipart":
        _, resource, data, _ = request.body.split(request.body.partition(b"\r\n")[0])
        resource, data = (part.partition(b"\r\n\r\n")[2][:-2] for part in (resource, data))
        return _Upload(json.loads(resource), data)
    return _Upload()


def _names_in(request: Request) -> tuple[str, str]:
    """Return the bucket and the object that the path names."""
    match = _NAMES.match(request.path)
    return (match[1], unquote(match[2] or "")) if match else ("", "")


def _new_name(request: Request) -> str | None:
    """Return the name of the object that the request creates, if it creates one."""
    if resource := _upload_in(request).resource:
        return str(resource["name"])
    return _names_in(request)[1] if request.path.endswith("/compose") else None


def _path_of(request: Request, name: str | None) -> str:
    return f"/storage/v1/b/{_names_in(request)[0]}/o/{quote(name or '', safe='')}"


def _object(request: Request, send: Send, name: str) -> dict[str, Any] | None:
    reply = send(Request("GET", _path_of(request, name)))
    return json.loads(reply.body) if reply.status == 200 else None


def _refusal(status: int, reason: str, message: str) -> Reply:
    details = [{"message": message, "domain": "global", "reason": reason}]
    body = json.dumps({"error": {"code": status, "message": message, "errors": details}}, indent=2)
    headers = HTTPHeaderDict({"Content-Type": "application/json"})
    return Reply(status, headers, body.encode(), breach=message)


GCS = (
    user_project,
    uniform_access,
    object_names,
    preconditions,
    verified_crc32c,
    only_requested_fields,
    temporary_objects,
    composed_class,
    transcoding,
)
