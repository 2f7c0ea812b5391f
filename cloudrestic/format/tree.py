"""Encodes and decodes trees (directory listings), byte for byte as restic 0.19 writes them.

A tree's ID is the hash of its JSON, so any other formatting would defeat deduplication.
"""

from base64 import b64encode
from binascii import unhexlify
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.file_run import FileRun
from cloudrestic.format.ids import ID_SIZE, BlobType, parse_id
from cloudrestic.format.node import Node
from cloudrestic.format.strings import encode_name, json_string, unquote
from cloudrestic.format.times import UNSET, format_time, parse_time
from cloudrestic.runtime.text import as_text, valid_text

_SHORT = 256
_BEFORE_IDS = len(',"content":[')


class TreeBuilder:
    """Builds a tree from nodes that are added in name order, and keeps only their JSON."""

    def __init__(self) -> None:
        self._encoded = bytearray(b'{"nodes":[')
        self.last_name: bytes | None = None

    @property
    def is_empty(self) -> bool:
        return self.last_name is None

    def add(self, node: Node) -> None:
        self.add_entry(node.name, _encode_node(node).encode())

    def add_run(self, run: FileRun, entries: bytes) -> None:
        """Add plain files, given their entries with commas between them."""
        self.add_entry(run.name(0), entries)
        self.last_name = run.name(-1)

    def add_entry(self, name: bytes, entry: bytes) -> None:
        if self.last_name is not None:
            if name <= self.last_name:
                raise ValueError(f"node {name!r} is out of order")
            self._encoded += b","
        self._encoded += entry
        self.last_name = name

    def add_entries(self, entries: Sequence[msgspec.Raw]) -> None:
        """Add entries that are known to be in order among themselves."""
        self.add_entry(name_in(entries[0]), b",".join(entries))
        self.last_name = name_in(entries[-1])

    def copy(self) -> "TreeBuilder":
        other = TreeBuilder()
        other._encoded, other.last_name = self._encoded.copy(), self.last_name
        return other

    def finish(self) -> bytes | bytearray:
        self._encoded += b"]}\n"
        return self._encoded


def encode_tree(nodes: Iterable[Node]) -> bytes:
    builder = TreeBuilder()
    for node in sorted(nodes, key=lambda node: node.name):
        builder.add(node)
    return bytes(builder.finish())


def decode_tree(tree: bytes) -> Iterator[Node]:
    """Yield a tree's nodes lazily, so that a huge directory takes little more than its JSON."""
    for entry in split_entries(tree):
        yield decode_node(entry)


def split_entries(tree: bytes | memoryview) -> list[msgspec.Raw]:
    """Return the JSON of each node, including unknown fields."""
    return decode(_tree_decoder, tree).nodes or []


def decode_node(entry: msgspec.Raw) -> Node:
    return _as_node(decode(_node_decoder, entry))


def name_in(entry: msgspec.Raw) -> bytes:
    """Return a node's name without decoding the rest."""
    return unquote(decode(_name_decoder, entry).name)


def join_entries(entries: Iterable[bytes | msgspec.Raw]) -> bytes:
    return b'{"nodes":[%b]}\n' % b",".join(entries)


def tree_references(tree: bytes) -> Iterator[tuple[BlobType, bytes]]:
    """Yield every blob that the nodes refer to, without validating their types or other fields."""
    for node in decode(_references_decoder, tree).nodes or ():
        for id in node.content or ():
            yield BlobType.DATA, parse_id(id)
        if node.subtree is not None:
            yield BlobType.TREE, parse_id(node.subtree)


def content_if_same(entry: bytes, file: Node) -> bytes | None:
    """Return the entry's blob IDs if all its other fields are encoded exactly as for `file`."""
    head = _encode_head(file).encode()
    if entry.startswith(head):
        tail = entry[len(head) :]
        try:
            content = unhexlify(tail[_BEFORE_IDS:].translate(None, b'",]}'))
        except ValueError:
            return None
        if not len(content) % ID_SIZE and tail == _encode_content(content).encode() + b"}":
            return content
    return None


def _encode_node(n: Node) -> str:
    text = _encode_head(n) + _encode_content(n.content)
    if n.subtree is not None:
        text += f',"subtree":"{n.subtree.hex()}"'
    if n.error:
        text += f',"error":{json_string(n.error)}'
    return text + "}"


def _encode_content(content: bytes | None) -> str:
    if not content:
        return ',"content":null' if content is None else ',"content":[]'
    ids = content.hex(" ", ID_SIZE).replace(" ", '","')
    return f',"content":["{ids}"]'


def _encode_head(n: Node) -> str:
    """Encode the fields that come before `content`."""
    mtime, atime, ctime = _encode_times(n)
    mode = f',"mode":{n.mode}' if n.mode else ""
    text = (
        f'{{"name":{encode_name(n.name)},"type":{_common_string(n.type)}{mode},'
        f'"mtime":"{mtime}","atime":"{atime}","ctime":"{ctime}",'
        f"{encode_owner(n.uid, n.gid, n.user, n.group)}"
    )
    if n.inode:
        text += f',"inode":{n.inode}'
    if n.device_id:
        text += f',"device_id":{n.device_id}'
    if n.size:
        text += f',"size":{n.size}'
    if n.links:
        text += f',"links":{n.links}'
    if n.link_target or n.xattrs or n.generic_attributes or n.device:
        text += "".join(_encode_rare_fields(n))
    return text


def _encode_times(n: Node) -> tuple[str, str, str]:
    if n.utc_offsets is not None:
        m, a, c = n.utc_offsets
        if m == a == c and n.mtime_ns == n.atime_ns == n.ctime_ns:
            return (mtime := format_time(n.mtime_ns, m)), mtime, mtime
        return format_time(n.mtime_ns, m), format_time(n.atime_ns, a), format_time(n.ctime_ns, c)
    mtime = format_time(n.mtime_ns)
    atime = mtime if n.atime_ns == n.mtime_ns else format_time(n.atime_ns)
    return mtime, atime, mtime if n.ctime_ns == n.mtime_ns else format_time(n.ctime_ns)


_common_string = lru_cache(maxsize=16)(json_string)


@lru_cache(maxsize=1024)
def encode_owner(uid: int, gid: int, user: str, group: str) -> str:
    names = (("user", user), ("group", group))
    return f'"uid":{uid},"gid":{gid}' + "".join(f',"{k}":{json_string(v)}' for k, v in names if v)


def encode_xattrs(xattrs: Iterable[tuple[bytes, bytes]]) -> str:
    uncached = _common_xattr.__wrapped__
    return ",".join([(_common_xattr if len(x[1]) < _SHORT else uncached)(x) for x in xattrs])


@lru_cache(maxsize=256)
def _common_xattr(xattr: tuple[bytes, bytes]) -> str:
    return f'{{"name":{json_string(as_text(xattr[0]))},"value":"{b64encode(xattr[1]).decode()}"}}'


def _encode_rare_fields(n: Node) -> Iterator[str]:
    if n.link_target:
        target = as_text(n.link_target)
        yield f',"linktarget":{json_string(target)}'
        if valid_text(target) != target:
            yield f',"linktarget_raw":"{b64encode(n.link_target).decode()}"'
    if n.xattrs:
        yield f',"extended_attributes":[{encode_xattrs(n.xattrs)}]'
    if n.generic_attributes:
        yield ',"generic_attributes":' + n.generic_attributes.decode(errors="replace")
    if n.device:
        yield f',"device":{n.device}'


class _StoredXattr(msgspec.Struct, gc=False):
    """The JSON of an extended attribute."""

    name: str = ""
    value: bytes | None = None


class _StoredNode(msgspec.Struct, gc=False):
    """The JSON of a node."""

    name: str = ""
    type: str = ""
    mode: UInt32 | None = None
    mtime: str | None = None
    atime: str | None = None
    ctime: str | None = None
    uid: UInt32 | None = None
    gid: UInt32 | None = None
    user: str | None = None
    group: str | None = None
    inode: int | None = None
    device_id: int | None = None
    size: int | None = None
    links: int | None = None
    linktarget: str | None = None
    linktarget_raw: bytes | None = None
    extended_attributes: list[_StoredXattr] | None = None
    generic_attributes: msgspec.Raw = msgspec.Raw()
    device: int | None = None
    content: list[str] | None = None
    subtree: str | None = None
    error: str | None = None


class _NodeName(msgspec.Struct, gc=False):
    """A node of which only the name is decoded."""

    name: str = ""


class _StoredTree(msgspec.Struct):
    """The JSON of a tree, with its nodes not yet decoded."""

    nodes: list[msgspec.Raw] | None = None


class _NodeReferences(msgspec.Struct, gc=False):
    """The fields of a node that refer to blobs."""

    content: list[str] | None = None
    subtree: str | None = None


class _TreeReferences(msgspec.Struct):
    """A tree of which only the references to blobs are decoded."""

    nodes: list[_NodeReferences] | None = None


_references_decoder = msgspec.json.Decoder(_TreeReferences)
_name_decoder = msgspec.json.Decoder(_NodeName)
_tree_decoder = msgspec.json.Decoder(_StoredTree)
_node_decoder = msgspec.json.Decoder(_StoredNode)


def _as_node(s: _StoredNode) -> Node:
    mtime = parse_time(s.mtime or UNSET)
    atime = mtime if s.atime == s.mtime else parse_time(s.atime or UNSET)
    ctime = mtime if s.ctime == s.mtime else parse_time(s.ctime or UNSET)
    inode, device_id, size = s.inode or 0, s.device_id or 0, s.size or 0
    links, device = s.links or 0, s.device or 0
    if (inode | device_id | size | links | device) >> 64:
        raise DamageError("it has a number that is out of range")
    xattrs = s.extended_attributes
    return Node(
        name=unquote(s.name),
        type=s.type,
        mode=s.mode or 0,
        mtime_ns=mtime[0],
        atime_ns=atime[0],
        ctime_ns=ctime[0],
        utc_offsets=(mtime[1], atime[1], ctime[1]),
        uid=s.uid or 0,
        gid=s.gid or 0,
        user=s.user or "",
        group=s.group or "",
        inode=inode,
        device_id=device_id,
        size=size,
        links=links,
        link_target=s.linktarget_raw or (s.linktarget or "").encode(),
        xattrs=tuple((x.name.encode(), x.value or b"") for x in xattrs) if xattrs else (),
        generic_attributes=bytes(s.generic_attributes),
        device=device,
        content=None if s.content is None else b"".join(map(parse_id, s.content)),
        subtree=None if s.subtree is None else parse_id(s.subtree),
        error=s.error or "",
    )
