"""Converts objects to the nodes of a snapshot, and back. The format is in docs/guides/buckets.md.

Metadata that a node has no field for goes into extended attributes, which restic preserves. A
*part* is the text between two slashes of a key. A part that cannot be a file name is stored under a
*stand-in* name that ends in a hash.
"""

import hashlib
import re
from functools import lru_cache

from msgspec.structs import replace

from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.runtime.text import as_bytes, as_text, lossy_text
from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import Item

_PREFIX = b"user.cloudrestic."
_NAME = _PREFIX + b"name"
_MARKER = _PREFIX + b"marker"
_SERVICE, _CHECKSUM, _CLASS, _TAGS = (
    _PREFIX + name.encode() for name in (names.SERVICE, names.CHECKSUM, names.CLASS, names.TAGS)
)
_ASKED_FOR = {_PREFIX + name.encode() for name in names.ACCESS}

_STAND_IN = re.compile(rb"%key-[0-9a-f]{16}\Z")
_LONGEST_NAME = 255
_STEM = 100
SHORTEST_STEM = _STEM - 3
"""A stand-in begins with at least this many bytes of a long part."""
_MODES = {False: type_and_mode(0o100644), True: type_and_mode(0o040755)}


def is_plain(part: str) -> bool:
    """Return whether this part of a key can be a file name as it is."""
    return _is_plain(as_bytes(part))


def _is_plain(name: bytes) -> bool:
    return (
        name not in (b"", b".", b"..")
        and len(name) <= _LONGEST_NAME
        and 0 not in name
        and not _STAND_IN.search(name)
    )


def has_stand_in(path: bytes) -> bool:
    return b"%key-" in path and any(map(_STAND_IN.search, path.split(b"/")))


def name_for(part: str, type: str, *, has_twin: bool = False) -> bytes:
    """Return the node name for a part. `has_twin` means that a folder has this file's name."""
    name = as_bytes(part)
    if _is_plain(name) and not has_twin:
        return name
    stem = name[:_STEM].decode(errors="ignore").replace("\0", "_")
    return f"{stem}%key-{hashlib.sha256(f'{type} '.encode() + name).hexdigest()[:16]}".encode()


def names_for(part: str) -> tuple[bytes, bytes, bytes]:
    """Return the names that a part can have: as a folder, as a file, and as a file with a twin."""
    return name_for(part, "dir"), name_for(part, "file"), name_for(part, "file", has_twin=True)


def named(node: Node, part: str, *, has_twin: bool = False) -> Node:
    """Return the node with its name for this part. An attribute records a stand-in's real name."""
    name = name_for(part, node.type, has_twin=has_twin)
    xattrs = [xattr for xattr in node.xattrs if xattr[0] != _NAME]
    if name != as_bytes(part):
        xattrs.append((_NAME, as_bytes(part)))
    return replace(node, name=name, xattrs=tuple(sorted(xattrs)))


def blank(*, is_folder: bool) -> Node:
    """Return a node without a name. It does not depend on the time, host or user of a backup."""
    type, mode = _MODES[is_folder]
    return Node(name=b"", type=type, mode=mode, utc_offsets=(0, 0, 0), links=int(not is_folder))


def describing(node: Node, item: Item | None, attributes: Attributes | None = None) -> Node:
    """Return the node with an object's metadata. For a folder, the object is its marker or None.

    `attributes` replace the item's own. A hash of the version tag takes the place of the inode, so
    that restic's test for changed files works.
    """
    xattrs = [xattr for xattr in node.xattrs if xattr[0] == _NAME]
    time_ns = inode = 0
    if item:
        time_ns = item.modified_ns
        inode = inode_of(item)
        if (attributes := item.attributes if attributes is None else attributes) is not None:
            xattrs += xattrs_of(attributes)
        elif item.storage_class:
            xattrs.append(_as_xattr((names.CLASS, item.storage_class)))
        if node.type == "dir":
            xattrs.append((_MARKER, b"1"))
    return replace(
        node,
        size=item.size if item else 0,
        inode=inode,
        mtime_ns=time_ns,
        atime_ns=time_ns,
        ctime_ns=time_ns,
        xattrs=tuple(sorted(xattrs)),
    )


def xattrs_of(attributes: Attributes) -> list[tuple[bytes, bytes]]:
    return sorted(map(_as_xattr, attributes.items()))


@lru_cache(maxsize=256)
def _as_xattr(attribute: tuple[str, str]) -> tuple[bytes, bytes]:
    return xattr_name(attribute[0]), as_bytes(attribute[1])


def inode_of(item: Item) -> int:
    return int.from_bytes(hashlib.sha256(as_bytes(item.version)).digest()[:8]) >> 12 or 1


def inheriting(node: Node, item: Item, earlier: Node) -> Node:
    """Return a listed object's node with what `earlier`, which has its content, knows besides.

    ACLs and locks are not inherited, as a backup that does not ask for them cannot vouch for them.
    """
    now, before = dict(node.xattrs), dict(earlier.xattrs)
    now.pop(_TAGS, None)
    if item.attributes is not None:
        kept = {_TAGS: before[_TAGS]} if _TAGS in before else {}
    else:
        kept = {name: value for name, value in before.items() if name not in _ASKED_FOR}
        if earlier.mtime_ns != node.mtime_ns:  # A copy may have other headers.
            kept.pop(_SERVICE, None)
    return replace(node, xattrs=tuple(sorted((kept | now).items())))


def is_described(node: Node) -> bool:
    """Return whether a node records its object's class, encryption and the like."""
    return any(name == _SERVICE for name, _ in node.xattrs)


def has_same_content(now: Node, before: Node) -> bool:
    """Return whether the service vouches that two objects, written at any time, are equal."""
    checksum = dict(now.xattrs).get(_CHECKSUM)
    return (before.type, before.size) == (now.type, now.size) and (
        before.inode == now.inode or (_CHECKSUM, checksum) in before.xattrs
    )


def class_of(node: Node) -> bytes:
    return dict(node.xattrs).get(_CLASS, names.STANDARD.encode())


def xattr_name(attribute: str) -> bytes:
    return _PREFIX + as_bytes(attribute)


def part_of(node: Node) -> str:
    """Return the part of a key that the node's name stands for."""
    if _STAND_IN.search(node.name):
        part = dict(node.xattrs).get(_NAME, b"/")
        if b"/" not in part:
            return as_text(part)
    return as_text(node.name)


class KeyPaths:
    """Translates paths in a snapshot to the keys that they stand for."""

    def __init__(self) -> None:
        self._parts: dict[bytes, bytes] = {}

    def spellings(self, path: bytes, node: Node | None = None) -> tuple[bytes, ...]:
        """Return the path, followed by its real spelling if it contains a stand-in.

        Only the stand-ins of nodes that were passed to this method can be translated.
        """
        if not has_stand_in(path):
            return (path,)
        if node and (part := as_bytes(part_of(node))) != node.name:
            self._parts[node.name] = part
        return path, b"/".join(self._parts.get(name, name) for name in path.split(b"/"))


def has_marker(folder: Node) -> bool:
    """Return whether the bucket had an empty object with this folder's prefix as its key."""
    return any(name == _MARKER for name, _ in folder.xattrs)


def attributes_of(node: Node) -> Attributes:
    """Return the attributes that a node has recorded for its object."""
    ours = (
        (lossy_text(name.removeprefix(_PREFIX)), lossy_text(value))
        for name, value in node.xattrs
        if name.startswith(_PREFIX)
    )
    return {
        name: value for name, value in ours if name in names.NAMES or name.startswith(names.USER)
    }
