"""Between bytes and text. File names are bytes until they are shown."""

import re
from contextlib import suppress

_NOT_UNICODE = re.compile("[\ud800-\udfff]")


def as_text(raw: bytes) -> str:
    """Decode reversibly, whatever the locale: each invalid byte becomes a lone surrogate."""
    return raw.decode("utf-8", "surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def valid_text(text: str) -> str:
    """With U+FFFD for each invalid byte, as it reads after a trip through restic's JSON."""
    if text.isascii():
        return text
    with suppress(UnicodeEncodeError):  # In an ASCII locale valid UTF-8 comes as surrogates too.
        text = as_text(as_bytes(text))
    return _NOT_UNICODE.sub("\ufffd", text)


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def byte_size(count: float) -> str:
    for shift, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if count >= 1 << shift:
            return f"{count / (1 << shift):.3f} {unit}"
    return f"{count:.0f} B"
