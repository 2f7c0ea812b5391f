"""Reads and writes extended attributes, which on Linux include ACLs and file capabilities."""

import errno
from collections.abc import Callable, Iterator, Sequence

from cloudrestic.platform import system

_NONE_HERE = (errno.ENOTSUP, system.NO_SUCH_XATTR)
_SYSTEM_LABELS = (b"security.selinux", b"com.apple.macl", b"com.apple.provenance")
"""SELinux and macOS put these attributes on new files, and let nobody remove them."""


def read_xattrs(file: int | bytes) -> tuple[tuple[bytes, bytes], ...]:
    """Return the names and values of a file's attributes, in the file system's order."""

    def each() -> Iterator[tuple[bytes, bytes]]:
        for name in _names(file):
            try:
                yield name, system.get_xattr(file, name)
            except OSError as error:
                if error.errno not in _NONE_HERE:
                    raise

    return tuple(each())


def write_xattrs(
    file: int | bytes, xattrs: Sequence[tuple[bytes, bytes]], wanted: Callable[[bytes], bool]
) -> list[tuple[bytes, OSError]]:
    """Set these attributes and remove all others, but touch only the wanted names.

    Return the name and the error of each attribute that failed.
    """
    values = {name: value for name, value in xattrs if wanted(name)}
    failures = []
    for name in filter(wanted, _names(file)):
        try:
            if name not in values:
                system.remove_xattr(file, name)
        except OSError as error:
            if error.errno not in _NONE_HERE and name not in _SYSTEM_LABELS:
                failures.append((name, error))
    for name, value in values.items():
        try:
            system.set_xattr(file, name, value)
        except OSError as error:
            failures.append((name, error))
        except ValueError:
            failures.append((name, OSError(errno.EINVAL, "the name is not valid")))
    return failures


def _names(file: int | bytes) -> list[bytes]:
    try:
        return system.list_xattrs(file)
    except OSError as error:
        if error.errno in _NONE_HERE:
            return []
        raise
