"""Implements the platform interface with the system calls that only Linux has.

`interface.py` documents each function.
"""

import errno
import os
import stat
import time
from functools import cache

from cloudrestic import native
from cloudrestic.platform.interface import PathOrFd

SEARCH_DIRECTORY = os.O_PATH | os.O_DIRECTORY
NO_SUCH_XATTR = errno.ENODATA


def steady_ns() -> int:
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


def usable_cpus() -> int:
    return len(os.sched_getaffinity(0))


def pid_scope() -> str:
    try:
        with open("/proc/sys/kernel/random/boot_id", encoding="ascii") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return ""


def tune_allocator(largest_reused: int) -> None:
    native.tune_allocator(largest_reused)


def unmount_command(path: str) -> list[str]:
    import shutil

    program = shutil.which("fusermount3") or shutil.which("fusermount")
    return [program, "-uz", path] if program else ["umount", "-l", path]


def open_without_atime(path: bytes, flags: int) -> int:
    try:
        return os.open(path, flags | os.O_NOATIME)
    except PermissionError:  # Only root and the file's owner may use the flag.
        return os.open(path, flags)


def preallocate(fd: int, size: int) -> None:
    native.preallocate(fd, size)


def copy_content(source: int, target: int) -> None:
    while os.sendfile(target, source, None, 1 << 30):
        pass


def flush_to_disk(fd: int) -> None:
    os.fsync(fd)


def remove_at(parent: int, name: bytes) -> None:
    try:
        os.unlink(name, dir_fd=parent)
    except IsADirectoryError:
        os.rmdir(name, dir_fd=parent)


def make_node_at(parent: int, name: bytes, mode: int, device: int) -> None:
    os.mknod(name, mode, device, dir_fd=parent)


def chmod_at(parent: int, name: bytes, mode: int, path: bytes) -> None:
    fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent)
    try:
        if stat.S_IFMT(os.fstat(fd).st_mode) != stat.S_IFMT(mode):
            raise OSError(errno.EBUSY, "it was replaced by another type of file")
        # `fchmod` refuses an O_PATH descriptor.
        os.chmod(b"/proc/self/fd/%d" % fd if _has_proc() else path, stat.S_IMODE(mode))
    finally:
        os.close(fd)


def address_at(parent: int, name: bytes, path: bytes) -> tuple[bytes, int | None]:
    return b"/proc/self/fd/%d/%b" % (parent, name) if _has_proc() else path, None


def unsaved_metadata() -> str:
    return ""


# Python accepts a descriptor only together with `follow_symlinks=True`.


def list_xattrs(file: PathOrFd) -> list[bytes]:
    return [os.fsencode(name) for name in os.listxattr(file, follow_symlinks=isinstance(file, int))]


def get_xattr(file: PathOrFd, name: bytes) -> bytes:
    return os.getxattr(file, name, follow_symlinks=isinstance(file, int))


def set_xattr(file: PathOrFd, name: bytes, value: bytes) -> None:
    os.setxattr(file, name, value, follow_symlinks=isinstance(file, int))


def remove_xattr(file: PathOrFd, name: bytes) -> None:
    os.removexattr(file, name, follow_symlinks=isinstance(file, int))


@cache
def _has_proc() -> bool:
    """Return whether /proc is mounted. A rescue system may lack it."""
    return os.path.isdir("/proc/self/fd")
