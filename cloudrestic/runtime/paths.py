"""Normalises local paths without resolving symlinks, and names temporary files."""

import hashlib
import os
from contextlib import suppress

from cloudrestic.errors import InputError

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]
"""A path as text, as bytes or as a path object."""

_SAFE_NAME = 143
_DIGEST = 16


def clean(path: bytes) -> bytes:
    path = os.path.normpath(path)
    return path[1:] if path.startswith(b"//") else path


def absolute(path: bytes) -> bytes:
    return clean(path if path.startswith(b"/") else os.path.join(_working_directory(), path))


def longest_name(directory: int | bytes) -> int:
    """Return a safe name length in bytes. Some encrypting file systems hide their limit of 143."""
    with suppress(OSError):
        return min(os.statvfs(directory).f_namemax or _SAFE_NAME, _SAFE_NAME)
    return _SAFE_NAME


def draft_name(name: bytes, suffix: bytes, longest: int) -> bytes:
    """Append the suffix. If the result is too long, a digest replaces the end of the name."""
    if len(name) + len(suffix) <= longest:
        return name + suffix
    digest = hashlib.sha256(name + suffix).hexdigest().encode()
    if (room := longest - len(suffix) - _DIGEST) < 0:
        return digest[:longest]
    return name[:room].decode(errors="ignore").encode() + digest[:_DIGEST] + suffix


def draft_beside(path: str, ending: str) -> str:
    """Return a new temporary path in the same directory, to be renamed to `path` later."""
    directory, name = os.path.split(os.fsencode(path))
    suffix = f".{os.urandom(4).hex()}{ending}".encode()
    draft = draft_name(name, suffix, longest_name(directory or b"."))
    return os.fsdecode(os.path.join(directory, draft))


def _working_directory() -> bytes:
    """Return the working directory as the shell names it, so that symlinks stay unresolved."""
    with suppress(KeyError, OSError):
        logical = os.environb[b"PWD"]
        if logical.startswith(b"/") and os.path.samefile(logical, b"."):
            return logical
    try:
        return os.getcwdb()
    except OSError:
        raise InputError(
            "the working directory no longer exists", "change to one that exists"
        ) from None
