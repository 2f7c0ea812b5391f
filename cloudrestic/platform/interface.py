"""Declares the operating system calls that `linux.py` and `portable.py` both provide."""

from typing import Protocol

PathOrFd = int | bytes
"""An open file descriptor, or a path. If the path names a symlink, the link itself is meant."""


class System(Protocol):
    """The calls that differ between operating systems. A call that fails raises `OSError`."""

    SEARCH_DIRECTORY: int
    """The flags that open a directory only to reach its entries through `dir_fd`."""
    NO_SUCH_XATTR: int
    """The errno for an extended attribute that does not exist."""

    def steady_ns(self) -> int:
        """Return nanoseconds on a clock that never runs ahead of real time.

        The clock counts time spent suspended, if the system has such a clock.
        """

    def usable_cpus(self) -> int:
        """Return the number of processors that this process may use."""

    def pid_scope(self) -> str:
        """Return a text that two processes share only if a process ID means the same to both.

        The text is empty if the system cannot tell.
        """

    def tune_allocator(self, largest_reused: int) -> None:
        """Make the whole process reuse freed buffers of up to this many bytes, if it can."""

    def unmount_command(self, path: str) -> list[str]:
        """Return the command that unmounts a FUSE file system even if it is in use."""

    def open_without_atime(self, path: bytes, flags: int) -> int:
        """Open a file so that reading does not update its access time, where that is possible."""

    def preallocate(self, fd: int, size: int) -> None:
        """Reserve disk space for a file if that is cheap. This call never fails."""

    def copy_content(self, source: int, target: int) -> None:
        """Copy the rest of one open file into another, from and to their current positions."""

    def flush_to_disk(self, fd: int) -> None:
        """Wait until a file's content would survive a power failure."""

    def remove_at(self, parent: int, name: bytes) -> None:
        """Remove a file or an empty directory from the directory `parent`."""

    def make_node_at(self, parent: int, name: bytes, mode: int, device: int) -> None:
        """Create a FIFO or a device in the directory `parent`. `mode` includes the file type."""

    def chmod_at(self, parent: int, name: bytes, mode: int, path: bytes) -> None:
        """Change the mode of an entry of `parent`, even if the entry cannot be opened.

        `mode` includes the file type that the entry must have, so a symlink is never followed.
        `path` is the entry's full path, and is the last resort.
        """

    def address_at(self, parent: int, name: bytes, path: bytes) -> tuple[bytes, int | None]:
        """Return the path and the `dir_fd` by which calls reach an entry of `parent`.

        The calls for extended attributes take no `dir_fd`, so they can reach the entry only if it
        is None. `path` is the entry's full path, and is the last resort.
        """

    def unsaved_metadata(self) -> str:
        """Name the metadata that a backup saves on Linux but not here, or return an empty text."""

    def list_xattrs(self, file: PathOrFd) -> list[bytes]:
        """Return the names of a file's extended attributes."""

    def get_xattr(self, file: PathOrFd, name: bytes) -> bytes:
        """Return the value of an extended attribute."""

    def set_xattr(self, file: PathOrFd, name: bytes, value: bytes) -> None:
        """Set an extended attribute. A name that contains NUL raises `ValueError`."""

    def remove_xattr(self, file: PathOrFd, name: bytes) -> None:
        """Remove an extended attribute."""
