"""Declares the types of the C extension, and documents its classes and functions."""

from typing import Final, final

from _typeshed import ReadableBuffer

@final
class Rabin:
    """Finds chunk boundaries by restic's Rabin fingerprint."""

    def __init__(self, polynomial: int, vectors: bool = True, /) -> None:
        """Use vector instructions if the processor has them, unless `vectors` is false."""

    @property
    def uses_vectors(self) -> bool: ...
    def find_cut(self, data: ReadableBuffer, start: int, end: int, /) -> int:
        """Return the least n in [start, end) at which data[n - 64:n] makes a cut, or else end."""

@final
class BlobTable:
    """A compact hash table from a blob's ID to the locations of its copies."""

    def __init__(self, salt: int, /) -> None: ...
    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> tuple[bytes, int, int, int, int]:
        """Return a record's ID, pack, offset, length and uncompressed length.

        Records are numbered in the order in which they were added, and keep their numbers.
        """

    def extend(self, pack: int, records: ReadableBuffer, /) -> None:
        """Add the records of one pack.

        A record is an ID, followed by the offset, length and uncompressed length as native 32-bit
        numbers. A location that is already known is dropped, and so are a blob's copies after the
        64th.
        """

    def add(self, id: bytes, /) -> bool:
        """Add an ID to a table that is used as a set. Return False if it was already there."""

    def find(self, id: bytes, /) -> list[tuple[int, int, int, int]]:
        """Return the (pack, offset, length, uncompressed length) of each copy, oldest first."""

    def first(self, id: bytes, /) -> int | None:
        """Return the number of the blob's oldest record, or None if it has none."""

@final
class Stat:
    """The result of `lstat` for one file."""

    mode: Final[int]
    inode: Final[int]
    device_id: Final[int]
    links: Final[int]
    uid: Final[int]
    gid: Final[int]
    size: Final[int]
    rdev: Final[int]
    atime_ns: Final[int]
    mtime_ns: Final[int]
    ctime_ns: Final[int]
    has_xattrs: Final[bool]
    """Whether the file may have extended attributes. A portable build cannot rule that out."""

def read_directory(path: bytes, /) -> bytes:
    """Return the names in a directory, each followed by NUL. This fails if `path` is a symlink."""

def stat_files(paths: tuple[bytes, ...], probe_xattrs: bool, /) -> list[Stat | int]:
    """Call `lstat` on each path. The result for a path that fails is its errno."""

def read_files(files: tuple[tuple[bytes, int], ...], /) -> list[bytes | None]:
    """Read each (path, size). The result is None unless it is a regular file of that exact size.

    It is also None for a file that cannot be read.
    """

def open_beneath(root_fd: int, path: bytes, /) -> int:
    """Open a directory below the root without following a symlink or `..`.

    The descriptor is good only as a `dir_fd` and for `fstat` and `fstatvfs`.
    """

def create_files(
    root_fd: int,
    suffix: bytes,
    files: tuple[tuple[bytes, bytes, bytes, int, int, int, int, int], ...],
    /,
) -> list[bool]:
    """Create each (directory, name, content, uid, gid, permissions, atime_ns, mtime_ns).

    A file is written as name + suffix, and then renamed over whatever has its name. The result is
    False, and nothing has changed, if the new file inherits extended attributes or any step fails.
    A portable build cannot check for attributes, so all its results are False.
    """

def preallocate(fd: int, size: int, /) -> bool:
    """Reserve disk space if that is cheap, and return whether that worked.

    Where the file system cannot do this, `os.posix_fallocate` would write every block instead.
    """

def join(pieces: tuple[bytes, ...], /) -> bytes:
    """Join bytes, into huge pages if the kernel has them. A pack takes 8 page faults, not 4,096."""

def tune_allocator(largest_reused: int, /) -> None:
    """Make glibc's malloc reuse buffers up to this size across threads, in the whole process."""
