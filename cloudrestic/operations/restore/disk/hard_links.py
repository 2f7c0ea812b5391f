"""Recognising the further names of a file."""

from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import Node


class HardLinks:
    """Remembers a file until all its names have been met, in some 200 bytes beside its path."""

    def __init__(self) -> None:
        self._awaited: dict[bytes, tuple[bytes, int]] = {}

    def first_name(self, path: bytes, node: Node) -> bytes | None:
        """None if this is the first."""
        if node.links < 2 or not node.inode:
            return None
        # With the content, as an inode's number can pass to another file during a backup.
        key = blob_id(b"%d %d %b" % (node.device_id, node.inode, node.content or b""))
        first, left = self._awaited.pop(key, (None, node.links))
        if left > 1:
            self._awaited[key] = first or path, left - 1
        return first
