"""Paths on this machine, cleaned and made absolute by their spelling alone, as restic does."""

import os
from contextlib import suppress

from cloudrestic.errors import InputError

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]


def clean(path: bytes) -> bytes:
    path = os.path.normpath(path)
    return path[1:] if path.startswith(b"//") else path


def absolute(path: bytes) -> bytes:
    return clean(path if path.startswith(b"/") else os.path.join(_working_directory(), path))


def _working_directory() -> bytes:
    """By the name the shell knows it under, so that symlinks stay unresolved."""
    with suppress(KeyError, OSError):
        logical = os.environb[b"PWD"]
        if logical.startswith(b"/") and os.path.samefile(logical, b"."):
            return logical
    try:
        return os.getcwdb()
    except OSError:
        raise InputError("the working directory is gone", "change to one that exists") from None
