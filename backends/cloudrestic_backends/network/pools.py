"""Decides how many idle connections an HTTP client keeps."""

from cloudrestic_backends.base import PACKS_PER_CONNECTION
from cloudrestic_backends.bucket import MOST_CONNECTIONS


def pool_size(connections: int, *, has_thin_path: bool = False) -> int:
    """Return a size that covers all requests that may be sent at once, so that none reconnects."""
    return PACKS_PER_CONNECTION * connections + 4 + (MOST_CONNECTIONS if has_thin_path else 0)
