"""Checks whether a local file that was listed, but cannot be found, has really been deleted."""

import errno
import os
import sys
from collections.abc import Callable
from typing import TypeVar

from cloudrestic.files.source import NOT_FOUND
from cloudrestic.native import read_directories

T = TypeVar("T")

_TRIES = 6
"""A file such as a database's journal can come and go several times during the check."""


def list_names(directory: bytes) -> list[bytes]:
    """Return the names in a directory. This fails if a symlink has replaced the directory."""
    (listing,) = read_directories((directory,), sys.maxsize)
    if isinstance(listing, int):
        raise OSError(listing, os.strerror(listing), directory)
    return listing.split(b"\0")[:-1]


class DiskAbsence:
    """Counts a file as vanished only if its directory no longer lists it. It is thread-safe."""

    def __init__(self) -> None:
        self._last: tuple[bytes, set[bytes]] = b"", set()
        """The directory that was listed last, and its names. One listing can serve many files."""
        self._faulty: bytes | None = None
        """The last directory that kept listing a name that cannot be found."""

    def retry_while_listed(self, path: bytes, attempt: Callable[[], T]) -> T:
        """Call `attempt`, and retry while it does not find a `path` that is still listed.

        This raises `FileNotFoundError` only if the file is proven to be gone.
        """
        is_faulty = self._faulty is not None and os.path.dirname(path) == self._faulty
        for _ in range(1 if is_faulty else _TRIES):
            try:
                return attempt()
            except FileNotFoundError:
                if self._is_gone(path):
                    raise
        self._faulty = os.path.dirname(path)
        raise OSError(errno.EIO, NOT_FOUND)

    def _is_gone(self, path: bytes) -> bool:
        """Return whether the nearest directory that exists no longer lists the way to `path`."""
        while path not in (b"", b"/"):
            directory, name = os.path.split(path)
            if name != b".":
                try:
                    return not self._lists(directory or b".", name)
                except FileNotFoundError:
                    pass
                except OSError:
                    return False
            path = directory
        return False

    def _lists(self, directory: bytes, name: bytes) -> bool:
        last, names = self._last
        if last != directory or name in names:
            names = set(list_names(directory + b"/."))
            self._last = directory, names
        return name in names
