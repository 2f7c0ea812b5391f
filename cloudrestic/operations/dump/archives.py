"""Writes tar and zip archives to a stream that cannot seek."""

import re
import struct
import tarfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import as_text, lossy_text, valid_text

_TAR_TYPES = {
    "file": tarfile.REGTYPE,
    "dir": tarfile.DIRTYPE,
    "symlink": tarfile.SYMTYPE,
}
_ACLS = {b"system.posix_acl_access": "access", b"system.posix_acl_default": "default"}
_ACL_TAGS = {1: "user::", 2: "user:%d:", 4: "group::", 8: "group:%d:", 16: "mask::", 32: "other::"}
_ENCODED = "%encoded"
_ZIP_YEARS = range(315_619_200, 1 << 31)
"""The times, in seconds since 1970, that both of zip's time fields can hold."""


class Member(NamedTuple):
    """One entry of an archive."""

    path: bytes
    """The entry's path, without a leading slash."""
    node: Node
    size: int


Stream = Iterable[Member | bytes]
"""The input for an archive: each member, followed by the pieces of its content."""


def write_tar(stream: Stream, output: IO[bytes], warn: Callable[[str], None]) -> None:
    padding = 0
    for item in stream:
        if isinstance(item, Member):
            output.write(bytes(padding) + _tar_header(item))
            padding = -item.size % tarfile.BLOCKSIZE
        else:
            output.write(item)
    output.write(bytes(padding + 2 * tarfile.BLOCKSIZE))


def write_zip(stream: Stream, output: IO[bytes], warn: Callable[[str], None]) -> None:
    """Write a zip archive. After a failure it gets no central directory, so readers reject it."""
    sink = _Sink(output)
    archive, entry = zipfile.ZipFile(sink, "w"), None  # type: ignore[call-overload]
    try:
        for item in stream:
            if isinstance(item, Member):
                if entry:
                    entry.close()
                entry = archive.open(_zip_info(item, warn), "w")
                entry.write(item.node.link_target)
            elif entry:
                entry.write(item)
    except BaseException:
        sink.output = None
        raise
    finally:
        if entry:
            entry.close()
        archive.close()


class _Sink:
    """A stream that cannot seek, so that zipfile treats every output in the same way."""

    def __init__(self, output: IO[bytes]) -> None:
        self.output: IO[bytes] | None = output

    def write(self, data: bytes) -> int:
        if self.output:
            self.output.write(data)
        return len(data)

    def flush(self) -> None: ...


def _tar_header(member: Member) -> bytes:
    node, info = member.node, tarfile.TarInfo(as_text(member.path))
    info.type, info.size, info.mode = _TAR_TYPES[node.type], member.size, node.permissions
    info.uid, info.gid, info.uname, info.gname = node.uid, node.gid, node.user, node.group
    info.linkname, info.mtime = as_text(node.link_target), node.mtime_ns // 10**9
    info.pax_headers = dict(_pax_records(node))
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")


def _pax_records(node: Node) -> Iterator[tuple[str, str]]:
    seconds, fraction = divmod(abs(node.mtime_ns), 10**9)
    if fraction:
        yield "mtime", f"{'-' * (node.mtime_ns < 0)}{seconds}.{fraction:09d}"
    for name, value in node.xattrs:
        if name in _ACLS and len(value) % 8 == 4:
            yield f"SCHILY.acl.{_ACLS[name]}", _acl_text(value)
        else:
            # Escape as GNU tar does, because the first `=` in a record ends its name.
            escaped = lossy_text(name).replace("%", "%25").replace("=", "%3D")
            yield f"SCHILY.xattr.{escaped}", as_text(value)


def _acl_text(acl: bytes) -> str:
    lines = []
    for tag, rights, id in struct.iter_unpack("<HHI", acl[4:]):
        letters = "".join(
            c if rights & bit else "-" for c, bit in zip("rwx", (4, 2, 1), strict=True)
        )
        if tag in _ACL_TAGS:
            lines.append(f"{_ACL_TAGS[tag].replace('%d', str(id))}{letters}\n")
    return "".join(lines)


def _zip_name(name: bytes) -> str:
    """Return a name for zip, which needs UTF-8.

    Other names are percent-encoded, and get a suffix so that no two names collide.
    """
    text = as_text(name)
    if valid_text(text) == text and not text.endswith(_ENCODED):
        return text
    return re.sub("[%\udc80-\udcff]", lambda m: f"%{ord(m[0]) & 0xFF:02x}", text) + _ENCODED


def _zip_info(member: Member, warn: Callable[[str], None]) -> zipfile.ZipInfo:
    node, name = member.node, "/".join(map(_zip_name, member.path.split(b"/")))
    if name != as_text(member.path):
        warn(f"zip cannot hold the name {shown(member.path)} as it is; tar can")
    seconds = min(max(node.mtime_ns // 10**9, _ZIP_YEARS[0]), _ZIP_YEARS[-1])
    info = zipfile.ZipInfo(name + "/" * (node.type == "dir"), time.localtime(seconds)[:6])
    info.extra = struct.pack("<HHBI", 0x5455, 5, 1, seconds)  # The time, in UTC.
    info.external_attr = node.st_mode << 16 | 0x10 * (node.type == "dir")
    info.compress_type = zipfile.ZIP_DEFLATED if node.type == "file" else zipfile.ZIP_STORED
    info.file_size = member.size
    return info
