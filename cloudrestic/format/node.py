"""A node: one entry of a directory in a snapshot."""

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
    name: bytes
    type: str
    """`file`, `dir`, `symlink`, `dev`, `chardev`, `fifo` or `socket`."""
    mode: int = 0
    """Go's FileMode, as restic stores it. `permissions` gives the Unix bits."""
    mtime_ns: int = 0
    atime_ns: int = 0
    ctime_ns: int = 0
    utc_offsets: tuple[int, int, int] | None = None
    """The zones in which the three times were stored, in seconds. None is the local zone."""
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
    """JSON that other platforms wrote, carried as it is."""
    device: int = 0
    content: bytes | None = None
    """A file's blob IDs, end to end."""
    subtree: bytes | None = None
    error: str = ""

    @property
    def permissions(self) -> int:
        """What `chmod` takes: with setuid, setgid and sticky."""
        bits = self.mode & 0o777
        if self.mode & 0xD00000:
            bits |= sum(unix for unix, go in _SPECIAL_BITS if self.mode & go)
        return bits

    @property
    def st_mode(self) -> int:
        return _TYPES.get(self.type, (0, 0))[0] | self.permissions

    @property
    def blob_count(self) -> int:
        return len(self.content or b"") // ID_SIZE

    def blob_ids(self) -> Iterator[bytes]:
        content = self.content or b""
        return (content[i : i + ID_SIZE] for i in range(0, len(content), ID_SIZE))


def type_and_mode(st_mode: int) -> tuple[str, int]:
    """A node's `type` and `mode` for a Unix mode."""
    type, mode = _BY_FORMAT.get(stat.S_IFMT(st_mode), ("irregular", 1 << 19))
    if st_mode & 0o7000:
        mode |= sum(go for unix, go in _SPECIAL_BITS if st_mode & unix)
    return type, mode | st_mode & 0o777
