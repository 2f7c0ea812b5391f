"""What an HTTP status means, where a service says no more than that."""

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
    """`if_denied` is the hint for a refusal."""
    if status in (401, 403):
        return DeniedError(message, if_denied)
    if status == 404:
        return NotFoundError(message)
    if status == 412:
        return ConflictError(message)
    if status == 413:
        return StoreError(message, "raise the server's size limit, or lower --pack-size")
    if status == 507:
        return NoSpaceError(message, "free some space or raise the quota, then run it again")
    if status in (408, 429) or (status >= 500 and status != 501):
        return TransientError(message, PASSING_HINT)
    return StoreError(message, "check the location and its options")
