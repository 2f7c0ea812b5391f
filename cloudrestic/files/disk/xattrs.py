"""Extended attributes, which include POSIX ACLs and file capabilities."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence

_NONE_HERE = (errno.ENOTSUP, errno.ENODATA)


def read_xattrs(file: int | bytes) -> tuple[tuple[bytes, bytes], ...]:
    """In the order the file system gives them."""
    follow = isinstance(file, int)

    def each() -> Iterator[tuple[bytes, bytes]]:
        for name in _names(file, follow):
            try:
                yield name, os.getxattr(file, name, follow_symlinks=follow)
            except OSError as error:
                if error.errno not in _NONE_HERE:
                    raise

    return tuple(each())


def write_xattrs(
    file: int | bytes, xattrs: Sequence[tuple[bytes, bytes]], wanted: Callable[[bytes], bool]
) -> list[tuple[bytes, OSError]]:
    """Set these and remove all others, among the wanted names. Returns what failed."""
    follow = isinstance(file, int)  # Python's way to say that a descriptor is not a symlink.
    values = {name: value for name, value in xattrs if wanted(name)}
    failures = []
    for name in filter(wanted, _names(file, follow)):
        try:
            if name not in values:
                os.removexattr(file, name, follow_symlinks=follow)
        except OSError as error:
            # SELinux labels every file, and lets nobody take the label away.
            if error.errno not in _NONE_HERE and name != b"security.selinux":
                failures.append((name, error))
    for name, value in values.items():
        try:
            os.setxattr(file, name, value, follow_symlinks=follow)
        except OSError as error:
            failures.append((name, error))
        except ValueError:
            failures.append((name, OSError(errno.EINVAL, "the name is not valid")))
    return failures


def _names(file: int | bytes, follow_symlinks: bool) -> list[bytes]:
    try:
        return [os.fsencode(n) for n in os.listxattr(file, follow_symlinks=follow_symlinks)]
    except OSError as error:
        if error.errno in _NONE_HERE:
            return []
        raise
