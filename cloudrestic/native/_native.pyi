"""Declares the types of the C extension, and documents its classes and functions."""

from collections.abc import Sequence
from typing import Final, TypeAlias, final, overload

from _typeshed import ReadableBuffer
from msgspec import Raw

_Batch: TypeAlias = tuple[ReadableBuffer, bytes, int]
"""The fields of a `format.batch.Batch`."""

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

    def add_new(self, records: bytes, /) -> bytes:
        """Do as `add` for the ID in each record, and return the records that were not there."""

    def locate(self, ids: bytes, step: int, /) -> bytes:
        """Look up the ID that starts at every `step` bytes.

        Each gets five native 32-bit numbers: its count of copies, and the location of the oldest.
        """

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

    def __init__(self, fields: Sequence[int], /) -> None: ...

@final
class Sealer:
    """Hashes, seals and opens batches of blobs without the GIL, for one thread at a time.

    It needs `load_crypto` and `load_zstd` first. It refuses a blob above 64 MiB, or one that does
    not lie in its batch's buffer, as it refuses a damaged one.
    """

    def __init__(self, key: bytes, /) -> None: ...
    def identify(self, batch: _Batch, /) -> bytes | None:
        """Return the records with the ID of each plaintext, or None if one is refused."""

    def seal(
        self, batch: _Batch, ivs: bytes, level: int, verifies: bool, /
    ) -> tuple[bytes, bytes] | None:
        """Compress plaintexts unless `level` is 0, and encrypt each with the next IV of `ivs`.

        With `verifies`, each is opened again and checked against its ID. Return the data and the
        records of the sealed batch, or None if anything fails.
        """

    def reseal(self, batch: _Batch, ivs: bytes, other: Sealer, /) -> tuple[bytes, bytes] | None:
        """Verify blobs that `other` has sealed, and seal them anew with the same compression."""

    def open(self, batch: _Batch, keeps: bool, /) -> list[bytes | None]:
        """Return each blob's verified plaintext, or None. Without `keeps`, that is empty."""

def load_crypto(path: bytes, /) -> bool:
    """Look for OpenSSL 3 in a shared library or its dependencies. Return whether it is known."""

def load_zstd(path: bytes, /) -> bool:
    """Do as `load_crypto` for zstd."""

def decode_files(entries: list[Raw] | list[bytes], /) -> bytes:
    """Return a file's record for each entry of a tree. It is `ODD` unless the file is plain."""

def encode_files(records: ReadableBuffer, owner: bytes, /) -> bytes:
    """Return the entries of plain files, with commas between them, and times in the local zone."""

def match_files(
    records: ReadableBuffer, owner: bytes, text: ReadableBuffer, /
) -> tuple[bytes, int] | None:
    """See whether a text starts with what `encode_files` would give, except for the IDs.

    If so, return the records as `UNCHANGED` and with those IDs, and the length of their entries.
    """

def compare_files(
    records: ReadableBuffer,
    earlier: list[Raw] | list[bytes],
    is_all: bool,
    minds_inode: bool,
    minds_ctime: bool,
    /,
) -> tuple[int, int]:
    """Compare files with the next entries of an earlier tree, which end there if `is_all`.

    The record of a file that the tree has becomes `MODIFIED`, or `UNCHANGED` with the earlier ID.
    This stops at an entry that is not plain. It returns how many files and entries it has passed.
    """

def decode_indexed_blobs(text: ReadableBuffer, /) -> tuple[bool, bytes] | None:
    """Parse a pack's list of blobs in an index file. Return whether they are trees, and records.

    The result is None for anything unusual, such as other formatting or blobs of both types.
    """

def decode_pack_header(header: ReadableBuffer, /) -> tuple[bool, bytes] | None:
    """Do as `decode_indexed_blobs` for the header of a pack."""

def read_directories(paths: tuple[bytes, ...], most: int, /) -> list[bytes | int]:
    """Return the names in each directory, each followed by NUL, or an errno.

    A symlink fails, and so does a directory with more than `most` entries.
    """

@overload
def stat_files(paths: tuple[bytes, ...], probe_xattrs: bool, /) -> list[Stat | int]:
    """Call `lstat` on each path. The result for a path that fails is its errno."""

@overload
def stat_files(
    paths: tuple[bytes, ...], probe_xattrs: bool, plain: tuple[int, int, bool, bool, bytes], /
) -> list[Stat | int | bytearray]:
    """Do the same, but give one run of records for adjacent plain files of one owner.

    `plain` has their largest size and their device, whether to record the access time and every
    device ID, and the table of printable characters. A run has about 2 MiB of content at most.
    """

def read_files(files: tuple[tuple[bytes, int, tuple[int, int, int]], ...], /) -> list[bytes | None]:
    """Read each (path, size, (inode, mtime_ns, ctime_ns)).

    The result is None unless it is a regular file with exactly these values, and can be read.
    """

def read_runs(runs: tuple[tuple[bytes, ReadableBuffer], ...], /) -> tuple[bytes, bytes]:
    """Read the `NEW` and `MODIFIED` files of each (directory, records), as `read_files` does.

    Return the data and records of a batch with those that are not empty. A file that fails is not
    in it, and its record becomes `ODD`.
    """

@final
class Target:
    """Works in directories below a root, for one thread at a time. It follows no symlink or `..`.

    It keeps the last directory open, and goes from there to the next. A portable build cannot check
    for extended attributes, so it skips every item of a batch.
    """

    def __init__(self, root_fd: int, /) -> None: ...
    def open_directory(self, path: bytes, /) -> int:
        """Return a new descriptor, which is good only as a `dir_fd`, for `fstat` and `fstatvfs`."""

    def make_directory(self, parent: bytes, name: bytes, /) -> int:
        """Create a directory that only its owner can use."""

    def create_files(
        self,
        files: tuple[tuple[bytes, ReadableBuffer, int, bytes], ...],
        suffix: bytes,
        are_free: bool,
        /,
    ) -> list[int]:
        """Create each (directory, records, number of its record, content), with its metadata.

        A file is written as name + suffix, and then renamed over whatever has its name. With
        `are_free`, it is written without any name if the system can do that. Return the positions
        of the files that inherit extended attributes or fail in any step. Nothing is left of them.
        """

    def finish_directories(self, directories: tuple[tuple[bytes, bytes, int], ...], /) -> list[int]:
        """Set the metadata of each (path, record, count), if it shows at least `count` names.

        Return the positions of those with too few names, extended attributes or any failure.
        """

def preallocate(fd: int, size: int, /) -> bool:
    """Reserve disk space if that is cheap, and return whether that worked.

    Where the file system cannot do this, `os.posix_fallocate` would write every block instead.
    """

def join_blobs(batches: tuple[tuple[bytes, bytes, int], ...], trailer: bytes, /) -> bytes:
    """Join blobs and a trailer, in huge pages if there are any: 8 page faults a pack, not 4,096."""

def tune_allocator(largest_reused: int, /) -> None:
    """Make glibc's malloc reuse buffers up to this size across threads, in the whole process."""

def trim_heap() -> None:
    """Make glibc's malloc give its free pages back to the system."""
