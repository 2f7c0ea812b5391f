"""Implements the platform interface with POSIX calls, for macOS and other systems.

POSIX has no extended attributes, so the `xattr` package provides them. `interface.py` documents
each function.
"""

import errno
import fcntl
import os
import stat
import sys
import time
from typing import Any

from cloudrestic.platform.interface import PathOrFd

try:
    import xattr
except ImportError:
    xattr = None

# Without O_SEARCH, opening a directory also needs the permission to read it.
SEARCH_DIRECTORY: int = getattr(os, "O_SEARCH", os.O_RDONLY) | os.O_DIRECTORY
NO_SUCH_XATTR: int = getattr(errno, "ENOATTR", None) or errno.ENODATA

_COPY_BYTES = 1 << 20


def steady_ns() -> int:
    # On macOS this clock counts sleep, unlike `time.monotonic`. Locks are safe where it does not:
    # a holder also checks its lock's age by the wall clock, and other locks only look younger.
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)


def usable_cpus() -> int:
    return os.cpu_count() or 1


def pid_scope() -> str:
    # POSIX cannot tell one boot or container from another, so a lock expires only by its age.
    return ""


def tune_allocator(largest_reused: int) -> None:
    """Do nothing, because POSIX has no settings for malloc."""


def unmount_command(path: str) -> list[str]:
    return ["umount", "-f", path]


def open_without_atime(path: bytes, flags: int) -> int:
    # Setting the access time back afterwards would change the ctime, which is worse.
    return os.open(path, flags)


def preallocate(fd: int, size: int) -> None:
    """Do nothing: macOS lacks `posix_fallocate`, and elsewhere it may write every block."""


def copy_content(source: int, target: int) -> None:
    while data := os.read(source, _COPY_BYTES):
        while data:
            data = data[os.write(target, data) :]


def flush_to_disk(fd: int) -> None:
    # On macOS, `fsync` leaves the data in the drive's cache.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(fd, full_sync)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):
                raise
    os.fsync(fd)


def remove_at(parent: int, name: bytes) -> None:
    # `unlink` refuses a directory with EPERM, which cannot be told from a lack of permission.
    if stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
        os.rmdir(name, dir_fd=parent)
    else:
        os.unlink(name, dir_fd=parent)


def make_node_at(parent: int, name: bytes, mode: int, device: int) -> None:
    try:
        if stat.S_ISFIFO(mode):
            os.mkfifo(name, stat.S_IMODE(mode), dir_fd=parent)
        else:
            os.mknod(name, mode, device, dir_fd=parent)
    except NotImplementedError:  # macOS has these calls with `dir_fd` since version 13.
        raise OSError(errno.ENOTSUP, "this system cannot create FIFOs and devices safely") from None
    except OverflowError:
        raise OSError(errno.EINVAL, "its device number is out of range") from None


def chmod_at(parent: int, name: bytes, mode: int, path: bytes) -> None:
    if stat.S_IFMT(os.lstat(name, dir_fd=parent).st_mode) != stat.S_IFMT(mode):
        raise OSError(errno.EBUSY, "it was replaced by another type of file")
    try:
        os.chmod(name, stat.S_IMODE(mode), dir_fd=parent, follow_symlinks=False)
    except (NotImplementedError, ValueError):  # Python raises these in place of ENOTSUP.
        raise OSError(errno.ENOTSUP, "chmod would have to follow symlinks") from None


def address_at(parent: int, name: bytes, path: bytes) -> tuple[bytes, int | None]:
    return name, parent


def unsaved_metadata() -> str:
    if xattr is None:
        return "extended attributes and ACLs (extended attributes need `pip install xattr`)"
    return "" if sys.platform == "linux" else "ACLs"  # Only Linux keeps ACLs in attributes.


def list_xattrs(file: PathOrFd) -> list[bytes]:
    try:
        return [name.encode() for name in _xattrs_of(file).list()]
    except UnicodeDecodeError:
        raise OSError(errno.EILSEQ, "the name of one of them is not UTF-8") from None


def get_xattr(file: PathOrFd, name: bytes) -> bytes:
    return bytes(_xattrs_of(file).get(name))


def set_xattr(file: PathOrFd, name: bytes, value: bytes) -> None:
    if b"\0" in name:  # The package would cut the name short, and set another attribute.
        raise ValueError("embedded null byte")
    _xattrs_of(file).set(name, value)


def remove_xattr(file: PathOrFd, name: bytes) -> None:
    _xattrs_of(file).remove(name)


def _xattrs_of(file: PathOrFd) -> Any:
    if xattr is None:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    return xattr.xattr(file, 0 if isinstance(file, int) else xattr.XATTR_NOFOLLOW)
