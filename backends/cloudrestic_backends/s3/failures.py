"""boto3's exceptions, translated into ours."""

import http.client
import re

import urllib3.exceptions
from botocore import exceptions as boto
from botocore.parsers import ResponseParserError

from cloudrestic_backends.errors import (
    ArchivedError,
    ConflictError,
    DeniedError,
    LocationError,
    NoBucketError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
)

SDK_ERRORS = (
    boto.ClientError,
    boto.BotoCoreError,
    ResponseParserError,
    urllib3.exceptions.HTTPError,
    http.client.HTTPException,
    OSError,
    # What botocore lets through for an answer that it cannot parse, or for expired credentials.
    KeyError,
    ValueError,
    RuntimeError,
)

Meaning = tuple[type[StoreError], str]

_CREDENTIALS = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_RIGHTS = (
    "check the credentials; they need s3:ListBucket on the bucket, and s3:GetObject,"
    " s3:PutObject and s3:DeleteObject on its objects"
)
_PASSING: Meaning = TransientError, "check the endpoint and the network, then try again"
_FULL: Meaning = NoSpaceError, "free some space or raise the quota, then run the command again"
_REGION: Meaning = StoreError, "name the bucket's region with -o s3.region="
_EXPIRED: Meaning = DeniedError, "renew the credentials; those from a profile or role renew alone"

_BY_CODE: dict[str, Meaning] = {
    "NoSuchBucket": (NoBucketError, "check the bucket's name and the endpoint"),
    "InvalidObjectState": (ArchivedError, "restore it from its archive storage class first"),
    "InvalidAccessKeyId": (DeniedError, "check the access key and the endpoint"),
    "SignatureDoesNotMatch": (DeniedError, "check the secret key"),
    "RequestTimeTooSkewed": (DeniedError, "this machine's clock is wrong; set it and try again"),
    "ExpiredToken": _EXPIRED,
    "InvalidToken": _EXPIRED,
    "AuthorizationHeaderMalformed": _REGION,
    "PermanentRedirect": _REGION,
    "QuotaExceeded": _FULL,
    "XMinioStorageFull": _FULL,
    "BadDigest": _PASSING,
    "XAmzContentChecksumMismatch": _PASSING,
    "ConditionalRequestConflict": _PASSING,
    "IncompleteBody": _PASSING,
    "InternalError": _PASSING,
    "OperationAborted": _PASSING,
    "RequestTimeout": _PASSING,
    "SlowDown": _PASSING,
    "AccessDenied": (DeniedError, _RIGHTS),
}
_BY_STATUS: dict[int, Meaning] = {
    301: _REGION,
    401: (DeniedError, _CREDENTIALS),
    403: (DeniedError, _RIGHTS),
    404: (NotFoundError, ""),
    408: _PASSING,
    412: (ConflictError, ""),
    429: _PASSING,
    501: (StoreError, "this service lacks the feature; see the s3 options in docs/stores.md"),
    507: _FULL,
}


def translate(error: Exception, action: str) -> StoreError:
    """`action` completes "cannot ..."."""
    if isinstance(error, boto.ClientError):
        details = error.response.get("Error", {})
        return refusal(action, status_of(error), code_of(error), details.get("Message") or "")
    kind, hint = _meaning(error)
    return kind(f"cannot {action}: {_cause(error)}", hint)


def refusal(action: str, status: int, code: str, message: str) -> StoreError:
    """The error for an answer of the server."""
    fallback = _PASSING if status >= 500 else (StoreError, "check the endpoint and the s3 options")
    kind, hint = _BY_CODE.get(code) or _BY_STATUS.get(status) or fallback
    cause = f"{message[:300].rstrip('.') or 'the server refused'} ({code[:80] or status})"
    return kind(f"cannot {action}: {cause}", hint)


def status_of(error: boto.ClientError) -> int:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)


def code_of(error: boto.ClientError) -> str:
    return error.response.get("Error", {}).get("Code") or ""


def _meaning(error: Exception) -> Meaning:
    if isinstance(error, boto.SSLError):
        if "CERTIFICATE" in str(error).upper():
            return StoreError, "name the server's certificate authority with --cacert"
        if "WRONG_VERSION_NUMBER" in str(error) or "RECORD_LAYER_FAILURE" in str(error):
            return StoreError, "if the server speaks plain HTTP, write s3:http://host:port/bucket"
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
        return _PASSING
    return LocationError, "check the location, and the AWS settings in the environment and ~/.aws"


def _cause(error: Exception) -> str:
    if isinstance(error, boto.EndpointConnectionError):
        reason = getattr(error.kwargs.get("error"), "__cause__", None)
        return f"no connection ({getattr(reason, 'strerror', None) or 'the host does not answer'})"
    # Of a request that could not even be sent, the SDK quotes the headers, credentials included.
    if type(error) is boto.HTTPClientError:
        return f"the request could not be sent ({type(error.kwargs.get('error')).__name__})"
    if isinstance(error, KeyError):
        return f"the answer has no {error}"
    return without_userinfo((str(error).splitlines() or [type(error).__name__])[0])[:300]


def without_userinfo(message: str) -> str:
    return re.sub(r"://\S*@", "://***@", message)
