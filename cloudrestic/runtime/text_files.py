"""Reads text files in the encodings that editors save: UTF-8, or any with a byte-order mark."""

import codecs
import io
import os
import stat
import sys
from typing import cast

from cloudrestic.errors import InputError
from cloudrestic.runtime.arguments import expect_clean_text
from cloudrestic.runtime.text import as_text

LARGEST_FILE = 16 << 20
"""The most that is read of a file of settings. A device or a pipe may never end."""


def decode(raw: bytes, origin: str) -> str:
    """Decode by the byte-order mark, or else as UTF-8 that keeps any invalid bytes."""
    if not raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return as_text(raw.removeprefix(codecs.BOM_UTF8))
    try:
        return raw.decode("utf-32" if raw.startswith(codecs.BOM_UTF32_LE) else "utf-16")
    except UnicodeDecodeError:
        raise InputError(f"{origin} is not valid UTF-16", "save it as UTF-8") from None


def read_bytes(
    path: str, what: str, *, dash_is_stdin: bool = False, limit: int = LARGEST_FILE
) -> bytes:
    origin = f"the {what} {_shown(path)}"
    expect_clean_text(f"the path of the {what}", path)
    try:
        if dash_is_stdin and path == "-":
            return read_to_end(cast(io.BufferedIOBase, sys.stdin.buffer), origin, limit)
        with open(path, "rb") as file:
            return read_to_end(file, origin, limit)
    except OSError as error:
        raise InputError(f"cannot read {origin}: {error.strerror}", "check the path") from None


def read_text(
    path: str, what: str, *, dash_is_stdin: bool = False, limit: int = LARGEST_FILE
) -> str:
    raw = read_bytes(path, what, dash_is_stdin=dash_is_stdin, limit=limit)
    return decode(raw, f"the {what} {_shown(path)}")


def read_to_end(stream: io.BufferedIOBase, origin: str, limit: int = LARGEST_FILE) -> bytes:
    """Read a stream, and raise `InputError` as soon as it has given more than `limit` bytes."""
    content = io.BytesIO()
    while piece := stream.read1(1 << 20):
        if content.tell() + len(piece) > limit:
            raise InputError(
                f"{origin} is larger than {limit >> 20} MiB", "check that it is the right one"
            )
        content.write(piece)
    return content.getvalue()


def expect_plain_file(path: str, what: str) -> None:
    """Refuse a device, a pipe or a huge file, before code that has no limit opens it.

    A path that cannot be read passes, because that code reports it.
    """
    try:
        found = os.stat(path)
    except OSError:
        return
    if not stat.S_ISDIR(found.st_mode) and (
        not stat.S_ISREG(found.st_mode) or found.st_size > LARGEST_FILE
    ):
        raise InputError(
            f"the {what} {_shown(os.fsdecode(path))} is not a regular file of at most"
            f" {LARGEST_FILE >> 20} MiB",
            "check the path",
        )


def _shown(path: str) -> str:
    return path if path.isprintable() else ascii(path)
