"""Translates the exceptions of Google's libraries into store errors."""

import http.client
import json
from contextlib import suppress

import urllib3.exceptions
from google.api_core.exceptions import GoogleAPICallError
from google.auth.exceptions import GoogleAuthError, TransportError
from google.cloud.storage.exceptions import DataCorruption, InvalidResponse

from cloudrestic_backends.errors import DeniedError, NoBucketError, StoreError, TransientError
from cloudrestic_backends.gcs.client import CREDENTIALS_HINT
from cloudrestic_backends.network import tls
from cloudrestic_backends.network.http_status import RETRY_HINT, error_for_status
from cloudrestic_backends.redaction import without_secrets

SDK_ERRORS = (
    GoogleAPICallError,
    GoogleAuthError,
    InvalidResponse,
    DataCorruption,
    urllib3.exceptions.HTTPError,
    http.client.HTTPException,
    OSError,  # This includes the exceptions of `requests`.
    KeyError,
    ValueError,
)

_PERMISSIONS_HINT = "check the credentials; they need the role storage.objectUser on the bucket"


def status_of(error: Exception) -> int:
    if isinstance(error, InvalidResponse):
        return int(error.response.status_code)
    return int(error.code or 0) if isinstance(error, GoogleAPICallError) else 0


def is_lost_session(error: Exception) -> bool:
    """Return whether the server has dropped a resumable upload, so that it must start again."""
    status = status_of(error)
    return status == 410 or (status == 404 and "upload_id=" in str(error))


def translate(error: Exception, action: str, *, about_bucket: bool) -> StoreError:
    """Return the store error for an exception. `action` completes the words "cannot ..."."""
    text = _reason_in(error)
    message = f"cannot {action}: {without_secrets(text)[:300]}"
    if status := status_of(error):
        if status == 404 and (about_bucket or "bucket does not exist" in text):
            return NoBucketError(f"cannot {action}: the bucket does not exist", "check its name")
        return _refusal(status, text, f"{message.rstrip('.')} ({status})")
    if hint := tls.advice(error):
        return StoreError(message, hint)
    if isinstance(error, GoogleAuthError):
        if error.retryable or isinstance(error, TransportError):
            return TransientError(message, RETRY_HINT)
        return DeniedError(
            f"cannot {action}: the credentials were rejected or have expired", CREDENTIALS_HINT
        )
    if isinstance(error, KeyError | ValueError):  # The message could quote a token.
        return StoreError(
            f"cannot {action}: the request or its response is malformed ({type(error).__name__})",
            "check the endpoint and the token",
        )
    return TransientError(message, RETRY_HINT)


def _refusal(status: int, reason: str, message: str) -> StoreError:
    if status == 400 and "doesn't match" in reason:  # The upload's checksum is wrong.
        return TransientError(message, RETRY_HINT)
    if status == 400 and "requester pays" in reason.lower():
        return DeniedError(message, "set the store option gs.user-project to the project to bill")
    if status == 412 and "constraint" in reason:
        return StoreError(message, "a policy of the organization forbids it; ask its administrator")
    return error_for_status(
        status, message, CREDENTIALS_HINT if status == 401 else _PERMISSIONS_HINT
    )


def _reason_in(error: Exception) -> str:
    """Return the server's reason, or else the first line of the exception's message."""
    body = ""
    with suppress(AttributeError, RuntimeError, OSError):
        body = getattr(error, "response").text  # noqa: B009
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        body = str(json.loads(body)["error"]["message"])
    reason = " ".join(body.split()) if status_of(error) else ""
    return reason or str(getattr(error, "message", None) or error).partition("\n")[0]
