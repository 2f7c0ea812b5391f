"""Translates the exceptions of Microsoft's SDK and Azure's error codes into store errors."""

import re
from xml.etree.ElementTree import ParseError

import urllib3.exceptions
from azure.core.exceptions import AzureError, ClientAuthenticationError, DeserializationError

from cloudrestic_backends.azure.client import CREDENTIALS_HINT
from cloudrestic_backends.errors import (
    ArchivedError,
    ConflictError,
    DeniedError,
    NoBucketError,
    NotFoundError,
    StoreError,
)
from cloudrestic_backends.network import tls
from cloudrestic_backends.network.http_status import TRANSIENT, Meaning, meaning_of_status

_MALFORMED = (DeserializationError, ParseError, ValueError, KeyError, TypeError, AttributeError)
"""What the SDK raises for a response that it cannot parse."""
SDK_ERRORS = (AzureError, urllib3.exceptions.HTTPError, OSError, *_MALFORMED)

_PERMISSIONS_HINT = (
    "check the credentials; they need the role Storage Blob Data Contributor, or a SAS that may"
    " read, write, delete and list"
)
_ARCHIVED: Meaning = ArchivedError, "rehydrate it; for a repository, run `cloudrestic thaw`"
_BY_CODE: dict[str, Meaning] = {
    "ContainerNotFound": (NoBucketError, "check the container's name and the account"),
    "BlobAlreadyExists": (ConflictError, ""),
    "BlobArchived": _ARCHIVED,
    "BlobBeingRehydrated": _ARCHIVED,
    "AuthenticationFailed": (DeniedError, "check the key, the expiry of the SAS, and the clock"),
    "BlobImmutableDueToPolicy": (DeniedError, "wait until its immutability period ends"),
    "BlobImmutableDueToLegalHold": (DeniedError, "ask for its legal hold to be cleared"),
    "LeaseIdMissing": (DeniedError, "another program has a lease on it"),
    "InvalidBlockList": (NotFoundError, ""),
    "InvalidBlobOrBlock": (
        StoreError,
        "another program has left an unfinished upload to it, which expires after 7 days",
    ),
    "ContainerBeingDeleted": TRANSIENT,
    "Md5Mismatch": TRANSIENT,
}


def status_of(error: Exception) -> int:
    return getattr(error, "status_code", None) or 0


def code_of(error: Exception) -> str:
    response = getattr(error, "response", None)
    code = response.headers.get("x-ms-error-code") if response is not None else None
    return str(code or "")


def translate(error: Exception, action: str) -> StoreError:
    """Return the store error for an exception. `action` completes the words "cannot ..."."""
    # Later lines and a URL's query can hold a signature.
    first_line = str(getattr(error, "message", None) or error).strip().partition("\n")[0]
    cause, status = re.sub(r"\?\S+", "?***", first_line)[:300].rstrip("."), status_of(error)
    if status >= 300:
        general = meaning_of_status(status, _PERMISSIONS_HINT, "check the azure options")
        kind, hint = _BY_CODE.get(code_of(error), general)
        kind, hint = TRANSIENT if status == 400 and "MD5" in cause else (kind, hint)
        cause = "it is archived" if kind is ArchivedError else cause
        cause += f" ({code_of(error)[:80] or status})"
    elif isinstance(error, ClientAuthenticationError):
        kind, hint, cause = DeniedError, CREDENTIALS_HINT, "no credential gave a token"
    elif isinstance(error, _MALFORMED):
        kind, hint = StoreError, "check that the endpoint is Azure's Blob service"
        cause = f"the request or its response is malformed ({type(error).__name__})"
    else:
        kind, hint = (StoreError, advice) if (advice := tls.advice(error)) else TRANSIENT
    return kind(f"cannot {action}: {cause}", hint)
