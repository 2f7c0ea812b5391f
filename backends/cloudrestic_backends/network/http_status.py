"""Maps HTTP status codes to store errors, for responses that carry no more specific code."""

from cloudrestic_backends.errors import (
    ConflictError,
    DeniedError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
)

Meaning = tuple[type[StoreError], str]
"""The class of store error to raise, and its hint."""

RETRY_HINT = "check the endpoint and the network, then try again"
TRANSIENT: Meaning = TransientError, RETRY_HINT
FULL: Meaning = NoSpaceError, "free some space or raise the quota, then run the command again"

_MEANINGS: dict[int, Meaning] = {
    404: (NotFoundError, ""),
    408: TRANSIENT,
    412: (ConflictError, ""),
    413: (StoreError, "raise the server's size limit, or lower `pack_size`"),
    429: TRANSIENT,
    507: FULL,
}


def meaning_of_status(status: int, if_denied: str, otherwise: str) -> Meaning:
    """Return the error class and the hint for an HTTP status.

    `if_denied` is the hint for 401 and 403, and `otherwise` is the hint for an unexpected status.
    """
    if status in (401, 403):
        return DeniedError, if_denied
    is_server_fault = status >= 500 and status != 501
    return _MEANINGS.get(status, TRANSIENT if is_server_fault else (StoreError, otherwise))


def error_for_status(status: int, message: str, if_denied: str) -> StoreError:
    """Return the store error for an HTTP status. `if_denied` is the hint for 401 and 403."""
    kind, hint = meaning_of_status(status, if_denied, "check the location and its options")
    return kind(message, hint)
