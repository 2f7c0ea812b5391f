"""Changes botocore's requests in the ways for which it has no setting."""

from functools import partial
from typing import Any

from cloudrestic_backends.s3.checksums import md5_header

ACCEPT_GZIP = "AcceptGzip"
"""An argument for `get_object`, with which the request says that it accepts gzip."""
EXPIRES_AS_TEXT = "ExpiresAsText"
"""An argument for a new object: its `Expires` header, which need not be a valid time."""

_IS_LARGE = "cloudrestic_is_large"
_SMALL_BODY = 64 << 10
_NEW_CHECKSUM = ("x-amz-checksum-crc32", "x-amz-sdk-checksum-algorithm")


def adjust_requests(client: Any, expectation: "Expectation", *, requester_pays: bool) -> None:
    events = client.meta.events
    events.register("provide-client-params.s3.PutObject", _note_size)
    events.register("before-send.s3.PutObject", expectation.skip_if_needless)
    events.register("needs-retry.s3.PutObject", expectation.note_outcome)
    events.register("provide-client-params.s3.GetObject", _note_gzip)
    events.register_last("request-created.s3", _accept_gzip)
    for operation in ("PutObject", "CreateMultipartUpload"):
        events.register(f"provide-client-params.s3.{operation}", _note_expires)
        events.register(f"before-call.s3.{operation}", _add_expires)
    if requester_pays:
        events.register("provide-client-params.s3", _agree_to_pay)


def send_content_md5(client: Any, *, alone: bool) -> None:
    """Add Content-MD5 to the requests that must have a checksum.

    Older services require it, and botocore sends a CRC32 instead. With `alone`, the CRC32 is
    removed, as some of those services refuse it.
    """
    # Handlers for one operation run before the signer, which is registered for all of S3.
    settings = (f"PutObject{name}" for name in ("Retention", "LegalHold", "Tagging", "Acl"))
    for operation in ("DeleteObjects", *settings):
        client.meta.events.register(f"request-created.s3.{operation}", partial(_add_md5, alone))


def _add_md5(alone: bool, request: Any, **_: object) -> None:
    if "Content-MD5" not in request.headers:
        request.headers["Content-MD5"] = md5_header(request.body or b"")
    for name in _NEW_CHECKSUM if alone else ():
        del request.headers[name]


class Expectation:
    """Decides whether an upload asks for `100 Continue` before its body, which costs a round trip.

    Without that, a server that refuses a large upload may hang up before its reason can be read.
    """

    def __init__(self) -> None:
        self._has_succeeded = False

    def is_needed(self, size: int) -> bool:
        """Return false for a small upload, and for any if the last large one succeeded."""
        return size >= _SMALL_BODY and not self._has_succeeded

    def skip_if_needless(self, request: Any, **_: object) -> None:
        if not self.is_needed(int(request.headers.get("Content-Length", 0))):
            request.headers.pop("Expect", None)  # This header is never signed.

    def note_outcome(self, response: Any, request_dict: dict[str, Any], **_: object) -> None:
        if request_dict["context"].get(_IS_LARGE):
            self._has_succeeded = response is not None and response[0].status_code < 300


def _note_size(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    context[_IS_LARGE] = len(params.get("Body", b"")) >= _SMALL_BODY


def _note_gzip(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    context[ACCEPT_GZIP] = params.pop(ACCEPT_GZIP, False)


def _accept_gzip(request: Any, **_: object) -> None:
    """Add the header after the signing, because GCS changes it before it checks the signature."""
    if request.context.get(ACCEPT_GZIP):
        request.headers["Accept-Encoding"] = "gzip"


def _note_expires(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    context[EXPIRES_AS_TEXT] = params.pop(EXPIRES_AS_TEXT, None)


def _add_expires(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    if expires := context.get(EXPIRES_AS_TEXT):
        params["headers"]["Expires"] = expires


def _agree_to_pay(params: dict[str, Any], model: Any, **_: object) -> None:
    if "RequestPayer" in model.input_shape.members:
        params["RequestPayer"] = "requester"
