"""Defines `FileRun`, in which small files cross between Python and C with no object for each file.

A run holds adjacent *plain* files of one directory. A plain file is a regular file of at most one
blob. It has no extended attributes, no setuid, setgid or sticky bit, and a name that needs no
escape. Everything else is a `Node`, and the code for nodes is the reference for runs.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple, cast

from cloudrestic.format.ids import ID_SIZE

NEW, MODIFIED, UNCHANGED, ODD = b"nmu?"
"""The states of a file: how it compares with the parent snapshot, or that C cannot take it."""

_FILE = struct.Struct("=32s3q4Q3IB2x257p")
_ID = struct.Struct(f"32s{_FILE.size - ID_SIZE}x")
_NAME = struct.Struct("103x257p")
_OWNER = struct.Struct("=92xII")
_NO_ID = bytes(ID_SIZE)
_STATE, _SIZE, _LINKS, _WORDS = 100, 9, 10, _FILE.size // 8


class PlainFile(NamedTuple):
    """The fields of one record of a run, as `native/records.h` lays them out."""

    id: bytes = _NO_ID
    """The ID of the file's blob. It is all zeros if the file is empty, or not read yet."""
    mtime_ns: int = 0
    atime_ns: int = 0
    ctime_ns: int = 0
    inode: int = 0
    device_id: int = 0
    size: int = 0
    links: int = 0
    permissions: int = 0
    uid: int = 0
    gid: int = 0
    state: int = NEW
    name: bytes = b""

    def record(self) -> bytes:
        """Encode the fields. Raises `struct.error` if a number does not fit."""
        return _FILE.pack(*self)


class FileRun:
    """Adjacent plain files, in order of name. A backup fills in the records as it goes."""

    __slots__ = ("records",)

    def __init__(self, records: bytes | bytearray) -> None:
        self.records = records

    def __len__(self) -> int:
        return len(self.records) // _FILE.size

    def __getitem__(self, number: int) -> PlainFile:
        return PlainFile._make(_FILE.unpack_from(self.records, number * _FILE.size))

    def part(self, start: int, end: int) -> "FileRun":
        """Return a copy of the files with these numbers."""
        return FileRun(self.records[start * _FILE.size : end * _FILE.size])

    def name(self, number: int) -> bytes:
        """Return one file's name. A negative number counts from the end."""
        name: bytes = _NAME.unpack_from(self.records, number * _FILE.size)[0]
        return name

    def names(self) -> list[bytes]:
        return [name for (name,) in _NAME.iter_unpack(self.records)]

    def owner(self) -> tuple[int, int]:
        """Return the user and group ID of the first file."""
        return _OWNER.unpack_from(self.records)

    def states(self) -> bytes | bytearray:
        return self.records[_STATE :: _FILE.size]

    def sizes(self) -> list[int]:
        return memoryview(self.records).cast("Q")[_SIZE::_WORDS].tolist()

    def has_hard_links(self) -> bool:
        return max(memoryview(self.records).cast("Q")[_LINKS::_WORDS]) > 1

    def blob_ids(self) -> list[bytes]:
        """Return the IDs that are known, which leaves out empty files."""
        return [id for (id,) in _ID.iter_unpack(self.records) if id != _NO_ID]

    def set_ids(self, ids: Iterator[bytes]) -> None:
        """Give the next of `ids` to each file that was read, and is not empty."""
        records, start = cast(bytearray, self.records), 0
        for state, size in zip(self.states(), self.sizes(), strict=True):
            if size and state in (NEW, MODIFIED):
                records[start : start + ID_SIZE] = next(ids)
            start += _FILE.size
