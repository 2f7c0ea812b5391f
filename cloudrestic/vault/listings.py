"""Encodes and decodes a vault's directories and part lists, byte for byte as Kopia does.

Their IDs are hashes of this JSON, so the formatting must match exactly.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Generic, Literal, TypeVar

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.times import UNSET, format_time, parse_time

T = TypeVar("T")

_NEEDS_ESCAPE = re.compile('[\x00-\x1f"\\\\<>&\u2028\u2029]')
_SHORT = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_Size = (
    Annotated[int, msgspec.Meta(ge=0)] | Annotated[str, msgspec.Meta(pattern=r"\A[0-9]{1,18}\Z")]
)
"""A size. Kopia's format document writes it as a string."""


class VaultEntry(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """One entry of a directory in a vault."""

    name: str
    type: Literal["f", "d", "s", "b"]
    """The kind of entry: file, directory, symlink, or bundle of small files."""
    permissions: int = 0
    size: int = 0
    mtime_ns: int = 0
    uid: int = 0
    gid: int = 0
    object: str = "B"
    members: tuple["VaultEntry", ...] = ()


class _Entry(msgspec.Struct):
    """The JSON of a directory entry."""

    name: str = ""
    type: Literal["f", "d", "s", "b"] = "f"
    mode: Annotated[str, msgspec.Meta(pattern=r"\A[0-7]{1,11}\Z")] = "0"
    size: _Size = 0
    mtime: str = UNSET
    uid: UInt32 = 0
    gid: UInt32 = 0
    obj: str | None = None
    bundled: list["_Entry"] | None = None


class _Part(msgspec.Struct):
    """The JSON of one part in a list: its object ID, its start and its length."""

    o: str
    start: _Size = msgspec.field(default=0, name="s")
    length: _Size = msgspec.field(default=0, name="l")


class _Stream(msgspec.Struct, Generic[T]):
    """The JSON that wraps the entries of a directory or a list."""

    stream: str
    entries: list[T]


_directory_decoder = msgspec.json.Decoder(_Stream[_Entry])
_list_decoder = msgspec.json.Decoder(_Stream[_Part])


def quoted(text: str) -> str:
    escaped = _NEEDS_ESCAPE.sub(lambda m: _SHORT.get(m[0]) or f"\\u{ord(m[0]):04x}", text)
    return f'"{escaped}"'


def encode_list(parts: Iterable[tuple[int, str]]) -> bytes:
    """Encode the list of an object's parts, from the length and the ID of each."""
    entries, start = [], 0
    for length, id in parts:
        entries.append("{" + f'"s":{start},' * bool(start) + f'"l":{length},"o":{quoted(id)}}}')
        start += length
    return _framed("indirect", entries)


def decode_list(text: bytes) -> Iterator[tuple[int, str]]:
    start = 0
    for part in _entries(decode(_list_decoder, text), "indirect"):
        if int(part.start) != start:
            raise DamageError("its list has a gap or an overlap")
        start += int(part.length)
        yield int(part.length), part.o


def encode_directory(entries: Iterable[VaultEntry]) -> bytes:
    return _framed("directory", list(map(_encode_entry, entries)))


def decode_directory(text: bytes) -> list[VaultEntry]:
    return [_as_entry(e) for e in _entries(decode(_directory_decoder, text), "directory")]


def _framed(kind: str, entries: Sequence[str]) -> bytes:
    body = ",\n".join(entries)
    return f'{{"stream":"kopia:{kind}","entries":[\n{body}\n]}}'.encode()


def _entries(stream: _Stream[T], kind: str) -> list[T]:
    if stream.stream != f"kopia:{kind}":
        raise DamageError(f"it is not a kopia:{kind}")
    return stream.entries


def _encode_entry(e: VaultEntry) -> str:
    fields = {
        "name": quoted(e.name),
        "type": f'"{e.type}"',
        "mode": e.permissions and f'"0{e.permissions:o}"',
        "size": e.size,
        "mtime": f'"{format_time(e.mtime_ns, 0)}"',
        "uid": e.uid,
        "gid": e.gid,
        "obj": quoted(e.object),
        "bundled": e.members and f"[{','.join(map(_encode_entry, e.members))}]",
    }
    return "{" + ",".join(f'"{key}":{value}' for key, value in fields.items() if value) + "}"


def _as_entry(e: _Entry, *, is_member: bool = False) -> VaultEntry:
    if (is_member and e.type != "f") or (e.bundled and e.type != "b"):
        raise DamageError("it has a bundle of something other than files")
    if e.obj is None and not is_member:
        raise DamageError("it has an entry without an object")
    entry = VaultEntry(
        name=e.name,
        type=e.type,
        permissions=int(e.mode, 8) & 0o777,
        size=int(e.size),
        mtime_ns=parse_time(e.mtime)[0],
        uid=e.uid,
        gid=e.gid,
        object="B" if is_member else e.obj or "",
        members=tuple(_as_entry(member, is_member=True) for member in e.bundled or ()),
    )
    if entry.size >> 62 or (e.type == "b" and entry.size != sum(m.size for m in entry.members)):
        raise DamageError("it has sizes that do not add up")
    return entry
