"""Translates botocore's exceptions and S3's error codes into store errors."""

import http.client
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime

import urllib3.exceptions
from botocore import exceptions as boto
from botocore.parsers import ResponseParserError

from cloudrestic_backends.errors import (
    ArchivedError,
    DeniedError,
    LocationError,
    NoBucketError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.network import tls
from cloudrestic_backends.network.http_status import FULL, TRANSIENT, Meaning, meaning_of_status
from cloudrestic_backends.redaction import without_secrets

SDK_ERRORS = (
    boto.ClientError,
    boto.BotoCoreError,
    ResponseParserError,
    urllib3.exceptions.HTTPError,
    http.client.HTTPException,
    OSError,
    # botocore raises these for a response that it cannot parse, or for expired credentials.
    KeyError,
    ValueError,
    RuntimeError,
)

_CREDENTIALS = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_PERMISSIONS_HINT = (
    "check the credentials; they need s3:ListBucket on the bucket, and s3:GetObject,"
    " s3:PutObject and s3:DeleteObject on its objects; a Requester Pays bucket also needs the"
    " store option s3.requester-pays=true"
)
_CUSTOMER_KEY_HINT = "give its key with the store option s3.sse-customer-key-file"
_REGION: Meaning = StoreError, "set the store option s3.region to the bucket's region"
_EXPIRED: Meaning = DeniedError, "renew the credentials, or use a profile or role that renews them"

_BY_CODE: dict[str, Meaning] = {
    "NoSuchBucket": (NoBucketError, "check the bucket's name and the endpoint"),
    "InvalidObjectState": (
        ArchivedError,
        "restore it from its archive class; a lifecycle rule should take only tagged packs",
    ),
    "InvalidAccessKeyId": (DeniedError, "check the access key and the endpoint"),
    "SignatureDoesNotMatch": (DeniedError, "check the secret key"),
    "ExpiredToken": _EXPIRED,
    "InvalidToken": _EXPIRED,
    "AuthorizationHeaderMalformed": _REGION,
    "PermanentRedirect": _REGION,
    "QuotaExceeded": FULL,
    "XMinioStorageFull": FULL,
    "BadDigest": TRANSIENT,
    "XAmzContentChecksumMismatch": TRANSIENT,
    "ConditionalRequestConflict": TRANSIENT,
    "IncompleteBody": TRANSIENT,
    "InternalError": TRANSIENT,
    "OperationAborted": TRANSIENT,
    "RequestTimeout": TRANSIENT,
    "SlowDown": TRANSIENT,
    "400": (
        StoreError,
        f"check the s3 options; if the object has a customer key, {_CUSTOMER_KEY_HINT}",
    ),
    "AccessDenied": (DeniedError, _PERMISSIONS_HINT),
}
_BY_STATUS: dict[int, Meaning] = {
    301: _REGION,
    401: (DeniedError, _CREDENTIALS),
    501: (
        StoreError,
        "this service lacks the feature; try the store options s3.checksum=md5 or"
        " s3.list-objects-v1=true, and leave out s3.sse, s3.storage-class and s3.data-tags",
    ),
}
"""The statuses for which S3 has a more specific hint than other services."""


def translate(error: Exception, action: str) -> StoreError:
    """Return the store error for an exception. `action` completes the words "cannot ..."."""
    if isinstance(error, boto.ClientError):
        details = error.response.get("Error", {})
        if error.operation_name == "AssumeRole":
            action += " without the role"
        return _skew(error, action) or refusal(
            action, status_of(error), code_of(error), details.get("Message") or ""
        )
    kind, hint = _meaning(error)
    return kind(f"cannot {action}: {_cause(error)}", hint)


def refusal(action: str, status: int, code: str, message: str) -> StoreError:
    """Return the store error for an error response of the server."""
    general = meaning_of_status(status, _PERMISSIONS_HINT, "check the endpoint and the s3 options")
    kind, hint = _BY_CODE.get(code) or _BY_STATUS.get(status) or general
    if status == 400 and "ObjectLockConfiguration" in message.replace(" ", ""):
        hint = "switch on the bucket's Object Lock, or run `cloudrestic settings --retention 0`"
    if status == 400 and "stored using a form of Server Side Encryption" in message:
        message, hint = "it is encrypted with a customer key (SSE-C)", _CUSTOMER_KEY_HINT
    if kind is ArchivedError:
        message = "it is archived"
    cause = f"{message[:300].rstrip('.') or 'the server refused'} ({code[:80] or status})"
    return kind(f"cannot {action}: {cause}", hint)


def settings_hint(error: Exception) -> str:
    """Return the next step for an error that the AWS settings or the installation cause."""
    if isinstance(error, boto.MissingDependencyException):
        return "install cloudrestic with its extra `crt`, or run `pip install 'botocore[crt]'`"
    return "check the location, and the AWS settings in the environment and in ~/.aws"


def is_network_fault(error: Exception) -> bool:
    return _meaning(error)[0] is TransientError


def is_internal_error(error: StoreError) -> bool:
    cause = error.__cause__
    return isinstance(cause, boto.ClientError) and code_of(cause) == "InternalError"


def may_be_expiry(error: Exception) -> bool:
    """Return whether the error may mean that the credentials have expired.

    The response to a HEAD request has only a status, which is 400 for an expired token.
    """
    return isinstance(error, boto.ClientError) and code_of(error) in (
        "ExpiredToken",
        "InvalidToken",
        "TokenRefreshRequired",
        "400",
    )


def status_of(error: boto.ClientError) -> int:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)


def code_of(error: boto.ClientError) -> str:
    return error.response.get("Error", {}).get("Code") or ""


def _skew(error: boto.ClientError, action: str) -> StoreError | None:
    """Return an error if this machine's clock is the cause, or else None.

    Signatures include the time, so a wrong clock looks like wrong credentials.
    """
    ahead = 0.0
    headers = error.response.get("ResponseMetadata", {}).get("HTTPHeaders", {})
    with suppress(ValueError):
        ahead = time.time() - parsedate_to_datetime(headers.get("date", "")).timestamp()
    is_far_off = abs(ahead) > 15 * 60
    if code_of(error) != "RequestTimeTooSkewed" and not (status_of(error) == 403 and is_far_off):
        return None
    how = f"{abs(ahead) / 60:.0f} minutes" if is_far_off else "too far"
    return DeniedError(
        f"cannot {action}: this machine's clock is {how} {'ahead of' if ahead > 0 else 'behind'}"
        " the server's",
        "set the clock, for instance with `timedatectl set-ntp true`",
    )


def _meaning(error: Exception) -> Meaning:
    if isinstance(error, boto.SSLError) and (hint := tls.advice(error)):
        return StoreError, hint
    if isinstance(error, boto.HTTPClientError) and isinstance(
        error.kwargs.get("error"), ValueError
    ):
        return DeniedError, "check the access key and the session token for a stray line end"
    if isinstance(error, RuntimeError) and "expired" in str(error):
        return _EXPIRED
    if isinstance(error, KeyError | ValueError | RuntimeError):
        return StoreError, "check that the endpoint is an S3 service"
    if isinstance(error, boto.CredentialRetrievalError | boto.MetadataRetrievalError):
        return TransientError, "check the source of the credentials"
    if isinstance(error, boto.NoCredentialsError | boto.PartialCredentialsError):
        return DeniedError, _CREDENTIALS
    if isinstance(
        error, boto.ConnectionError | boto.HTTPClientError | boto.IncompleteReadError
    ) or not isinstance(error, boto.BotoCoreError):
        return TRANSIENT
    return LocationError, settings_hint(error)


def _cause(error: Exception) -> str:
    """Describe an error without secrets. Only the undocumented `kwargs` holds the original one."""
    if isinstance(error, boto.EndpointConnectionError):
        reason = getattr(error.kwargs.get("error"), "__cause__", None)
        return f"no connection ({getattr(reason, 'strerror', None) or 'the host does not answer'})"
    if isinstance(error, boto.ReadTimeoutError):  # Midway, the SDK's message names the URL "None".
        return "the server stopped responding (read timeout)"
    # If a request could not be sent, the SDK's message quotes its headers and their credentials.
    if type(error) is boto.HTTPClientError:
        return f"the request could not be sent ({type(error.kwargs.get('error')).__name__})"
    if isinstance(error, KeyError):
        return f"the response has no {error}"
    return without_secrets((str(error).splitlines() or [type(error).__name__])[0])[:300]
