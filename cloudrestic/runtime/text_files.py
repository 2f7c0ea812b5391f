"""Reads text files in the encodings that editors save: UTF-8, or any with a byte-order mark."""

import codecs
import sys

from cloudrestic.errors import InputError
from cloudrestic.runtime.text import as_text


def decode(raw: bytes, origin: str) -> str:
    """Decode by the byte-order mark, or else as UTF-8 that keeps any invalid bytes."""
    if not raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return as_text(raw.removeprefix(codecs.BOM_UTF8))
    try:
        return raw.decode("utf-32" if raw.startswith(codecs.BOM_UTF32_LE) else "utf-16")
    except UnicodeDecodeError:
        raise InputError(f"{origin} is not valid UTF-16", "save it as UTF-8") from None


def read_bytes(path: str, what: str, *, dash_is_stdin: bool = False) -> bytes:
    try:
        if dash_is_stdin and path == "-":
            return sys.stdin.buffer.read()
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise InputError(
            f"cannot read the {what} {_shown(path)}: {error.strerror}", "check the path"
        ) from None


def read_text(path: str, what: str, *, dash_is_stdin: bool = False) -> str:
    return decode(read_bytes(path, what, dash_is_stdin=dash_is_stdin), f"the {what} {_shown(path)}")


def _shown(path: str) -> str:
    return path if path.isprintable() else ascii(path)
