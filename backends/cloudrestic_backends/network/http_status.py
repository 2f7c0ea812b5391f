"""Maps HTTP status codes to store errors, for responses that carry no more specific code."""

from cloudrestic_backends.errors import (
    ConflictError,
    DeniedError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
)

PASSING_HINT = "check the endpoint and the network, then try again"


def error_for_status(status: int, message: str, if_denied: str) -> StoreError:
    """Return the store error for an HTTP status. `if_denied` is the hint for 401 and 403."""
    if status in (401, 403):
        return DeniedError(message, if_denied)
    if status == 404:
        return NotFoundError(message)
    if status == 412:
        return ConflictError(message)
    if status == 413:
        return StoreError(message, "raise the server's size limit, or lower `pack_size`")
    if status == 507:
        return NoSpaceError(
            message, "free some space or raise the quota, then run the command again"
        )
    if status in (408, 429) or (status >= 500 and status != 501):
        return TransientError(message, PASSING_HINT)
    return StoreError(message, "check the location and its options")
