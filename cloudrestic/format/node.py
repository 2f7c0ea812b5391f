"""Defines `Node`, the metadata of one file, directory or other entry in a snapshot."""

import stat
from collections.abc import Iterator

import msgspec

from cloudrestic.format.ids import ID_SIZE

# For each type: its bits in `st_mode`, and in Go's FileMode.
_TYPES = {
    "file": (stat.S_IFREG, 0),
    "dir": (stat.S_IFDIR, 1 << 31),
    "symlink": (stat.S_IFLNK, 1 << 27),
    "dev": (stat.S_IFBLK, 1 << 26),
    "chardev": (stat.S_IFCHR, 1 << 26 | 1 << 21),
    "fifo": (stat.S_IFIFO, 1 << 25),
    "socket": (stat.S_IFSOCK, 1 << 24),
}
_BY_FORMAT = {unix: (name, go) for name, (unix, go) in _TYPES.items()}
_SPECIAL_BITS = ((stat.S_ISUID, 1 << 23), (stat.S_ISGID, 1 << 22), (stat.S_ISVTX, 1 << 20))


class Node(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    """One entry of a directory in a snapshot: a file, a directory, a symlink or a special file.

    Attributes:
        name: The file name, without its directory.
        type: "file", "dir", "symlink", "dev", "chardev", "fifo" or "socket".
        mode: Go's FileMode, as restic stores it. `permissions` and `st_mode` give the Unix bits.
        mtime_ns: The modification time, in nanoseconds since 1970.
        atime_ns: The access time, in nanoseconds since 1970.
        ctime_ns: The time of the last change of the inode, in nanoseconds since 1970.
        utc_offsets: The time zones in which the three times were stored, in seconds east of UTC.
            None means the local zone.
        uid: The owner's numeric ID.
        gid: The group's numeric ID.
        user: The owner's name, or "" if it is unknown.
        group: The group's name, or "" if it is unknown.
        inode: The inode number at the source.
        device_id: The ID of the file system at the source. With `inode`, it identifies hard links.
        size: The size of a file in bytes.
        links: The number of hard links.
        link_target: The target of a symlink.
        xattrs: The extended attributes, as pairs of name and value.
        generic_attributes: JSON with attributes of other platforms, which is kept unchanged.
        device: The device number of a block or character device.
        content: The 32-byte IDs of a file's blobs, concatenated. `blob_ids` splits them.
        subtree: The 32-byte ID of a directory's tree.
        error: A problem that was recorded for this entry, or "".
    """

    name: bytes
    type: str
    mode: int = 0
    mtime_ns: int = 0
    atime_ns: int = 0
    ctime_ns: int = 0
    utc_offsets: tuple[int, int, int] | None = None
    uid: int = 0
    gid: int = 0
    user: str = ""
    group: str = ""
    inode: int = 0
    device_id: int = 0
    size: int = 0
    links: int = 0
    link_target: bytes = b""
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    generic_attributes: bytes = b""
    device: int = 0
    content: bytes | None = None
    subtree: bytes | None = None
    error: str = ""

    @property
    def permissions(self) -> int:
        """The permission bits as `chmod` takes them, including setuid, setgid and sticky."""
        bits = self.mode & 0o777
        if self.mode & 0xD00000:
            bits |= sum(unix for unix, go in _SPECIAL_BITS if self.mode & go)
        return bits

    @property
    def st_mode(self) -> int:
        """The file type and the permission bits, as `os.stat` reports them."""
        return _TYPES.get(self.type, (0, 0))[0] | self.permissions

    @property
    def blob_count(self) -> int:
        """The number of blobs in a file's content."""
        return len(self.content or b"") // ID_SIZE

    def blob_ids(self) -> Iterator[bytes]:
        """Yield the 32-byte IDs of a file's blobs, in the order of its content."""
        content = self.content or b""
        return (content[i : i + ID_SIZE] for i in range(0, len(content), ID_SIZE))


def type_and_mode(st_mode: int) -> tuple[str, int]:
    """Convert a Unix `st_mode` into a node's `type` and `mode`."""
    type, mode = _BY_FORMAT.get(stat.S_IFMT(st_mode), ("irregular", 1 << 19))
    if st_mode & 0o7000:
        mode |= sum(go for unix, go in _SPECIAL_BITS if st_mode & unix)
    return type, mode | st_mode & 0o777


def is_safe_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name
