"""Converts between bytes and text, and formats counts, sizes and JSON for output."""

import json
import re
from collections.abc import Callable
from contextlib import suppress

_NOT_UNICODE = re.compile("[\ud800-\udfff]")

to_json: Callable[[object], str] = json.JSONEncoder(separators=(",", ":")).encode
"""Encodes a value as compact JSON in ASCII, on one line."""


def as_text(raw: bytes) -> str:
    """Decode reversibly, whatever the locale: each invalid byte becomes a lone surrogate."""
    return raw.decode("utf-8", "surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def valid_text(text: str) -> str:
    """Replace each invalid byte with U+FFFD, as restic's JSON does."""
    if text.isascii():
        return text
    with suppress(UnicodeEncodeError):  # In an ASCII locale valid UTF-8 comes as surrogates too.
        text = as_text(as_bytes(text))
    return _NOT_UNICODE.sub("\ufffd", text)


def lossy_text(raw: bytes) -> str:
    """Decode for JSON and other places that need valid text: invalid bytes become U+FFFD."""
    return valid_text(as_text(raw))


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def byte_size(count: float) -> str:
    for shift, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if count >= 1 << shift:
            return f"{count / (1 << shift):.3f} {unit}"
    return f"{count:.0f} B"
