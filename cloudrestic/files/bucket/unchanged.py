"""Recognises unchanged objects by the text of their entries in the parent, without making nodes.

The code for a `Node` is the reference. What is not recognised here goes there.
"""

import re
import time
from collections.abc import Callable, Hashable

from msgspec import Raw

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.nodes import inode_of, xattr_name, xattrs_of
from cloudrestic.format.node import Node
from cloudrestic.format.strings import encode_name
from cloudrestic.format.times import format_time
from cloudrestic.format.tree import decode_node, encode_xattrs
from cloudrestic_backends.attributes import USER
from cloudrestic_backends.bucket import Item

_HEAD = (
    '{"name":%s,"type":"file","mode":420,"mtime":"%s","atime":"%s","ctime":"%s","uid":0,"gid":0,'
    '"inode":%d,"size":%d,"links":1,"extended_attributes":['
)
_ONE_BLOB = re.compile(rb'\],"content":\["([0-9a-f]{64})"\]\}')
_TAIL = len('],"content":[""]}') + 64
_METADATA = re.compile(rb'\{"name":"%b[^"\\]*","value":"[^"]*"\},' % re.escape(xattr_name(USER)))
_VERDICTS_KEPT = 1024
_YEAR_9999 = 253_000_000_000


class UnchangedObjects:
    """Compares listed objects of one blob with encoded entries."""

    def __init__(self, keeps: Callable[[Item, Node], bool]) -> None:
        """`keeps` tells whether an unchanged object gets exactly an earlier node's attributes."""
        self._keeps = keeps
        self._verdicts: dict[Hashable, bool] = {}

    def blob_of(self, name: bytes, item: Item, entry: Raw) -> bytes | None:
        """Return the blob's ID in hex if the object would get this very entry again.

        An item that has attributes must have all of them.
        """
        seconds, fraction = divmod(item.modified_ns, 10**9)
        if fraction or not 0 <= seconds < _YEAR_9999:
            when = format_time(item.modified_ns, 0)
        else:
            when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
        head = (_HEAD % (encode_name(name), when, when, when, inode_of(item), item.size)).encode()
        text = bytes(entry)
        if not (text.startswith(head) and (tail := _ONE_BLOB.fullmatch(text, len(text) - _TAIL))):
            return None
        xattrs = text[len(head) : -_TAIL]
        if item.attributes is not None:
            return tail[1] if xattrs == encode_xattrs(xattrs_of(item.attributes)).encode() else None
        # A listing without attributes says nothing about metadata, so that is always inherited.
        facts = _METADATA.sub(b"", xattrs), item.storage_class
        if (verdict := self._verdicts.get(facts)) is None:
            if len(self._verdicts) >= _VERDICTS_KEPT:
                self._verdicts.clear()
            try:
                verdict = self._verdicts[facts] = self._keeps(item, decode_node(entry))
            except DamageError:
                return None
        return tail[1] if verdict else None
