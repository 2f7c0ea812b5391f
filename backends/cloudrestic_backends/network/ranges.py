"""Checks that an HTTP response holds exactly the byte range that was requested."""

import re

from cloudrestic_backends.errors import StoreError, TransientError
from cloudrestic_backends.network.http_status import RETRY_HINT


def announced_length(content_range: str | None, offset: int, url: str) -> int | None:
    """Return the length from a Content-Range header, or None if there is no such header.

    Raises `StoreError` unless the body starts at `offset`.
    """
    match = re.match(r"bytes (\d{1,19})-(\d{1,19})", content_range or "")
    if (int(match[1]) if match else 0) != offset:
        raise wrong_range(url)
    return int(match[2]) + 1 - offset if match else None


def wrong_range(url: str) -> StoreError:
    return StoreError(
        f"cannot read {url}: the server sent a different range than was requested",
        "check for a proxy that drops the Range header",
    )


def cut_short(url: str) -> TransientError:
    return TransientError(f"cannot read {url}: the download was cut short", RETRY_HINT)
