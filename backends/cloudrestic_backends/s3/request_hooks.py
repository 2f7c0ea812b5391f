"""Changes botocore's requests in the ways for which it has no setting."""

from functools import partial
from typing import Any

from cloudrestic_backends.s3.checksums import md5_header

ACCEPT_GZIP = "AcceptGzip"
"""An argument for `get_object`, with which the request says that it accepts gzip."""

_SMALL_BODY = 64 << 10
_NEW_CHECKSUM = ("x-amz-checksum-crc32", "x-amz-sdk-checksum-algorithm")


def adjust_requests(client: Any, *, requester_pays: bool) -> None:
    events = client.meta.events
    events.register("before-send.s3.PutObject", _skip_expect_if_small)
    events.register("provide-client-params.s3.GetObject", _note_gzip)
    events.register_last("request-created.s3", _accept_gzip)
    if requester_pays:
        events.register("provide-client-params.s3", _agree_to_pay)


def send_content_md5(client: Any, *, alone: bool) -> None:
    """Add Content-MD5 to the requests that must have a checksum.

    Older services require it, and botocore sends a CRC32 instead. With `alone`, the CRC32 is
    removed, as some of those services refuse it.
    """
    # Handlers for one operation run before the signer, which is registered for all of S3.
    for operation in ("DeleteObjects", "PutObjectRetention"):
        client.meta.events.register(f"request-created.s3.{operation}", partial(_add_md5, alone))


def _add_md5(alone: bool, request: Any, **_: object) -> None:
    if "Content-MD5" not in request.headers:
        request.headers["Content-MD5"] = md5_header(request.body)
    for name in _NEW_CHECKSUM if alone else ():
        del request.headers[name]


def _skip_expect_if_small(request: Any, **_: object) -> None:
    """Remove `Expect: 100-continue` from a small upload, as it costs an extra round trip."""
    if int(request.headers.get("Content-Length", 0)) < _SMALL_BODY:
        request.headers.pop("Expect", None)  # This header is never signed.


def _note_gzip(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    context[ACCEPT_GZIP] = params.pop(ACCEPT_GZIP, False)


def _accept_gzip(request: Any, **_: object) -> None:
    """Add the header after the signing, because GCS changes it before it checks the signature."""
    if request.context.get(ACCEPT_GZIP):
        request.headers["Accept-Encoding"] = "gzip"


def _agree_to_pay(params: dict[str, Any], model: Any, **_: object) -> None:
    if "RequestPayer" in model.input_shape.members:
        params["RequestPayer"] = "requester"
