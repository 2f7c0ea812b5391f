"""Recognises the nodes of a snapshot that are hard links to an earlier file."""

from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import Node


class HardLinks:
    """Remembers each linked file until all its names are seen, at about 200 bytes plus its path."""

    def __init__(self) -> None:
        self._awaited: dict[bytes, tuple[bytes, int]] = {}

    def first_name(self, path: bytes, node: Node) -> bytes | None:
        """Return the path under which this file was first seen, or None if this is that path."""
        if node.links < 2 or not node.inode:
            return None
        # The key includes the content, because an inode number can be reused during a backup.
        key = blob_id(b"%d %d %b" % (node.device_id, node.inode, node.content or b""))
        first, left = self._awaited.pop(key, (None, node.links))
        if left > 1:
            self._awaited[key] = first or path, left - 1
        return first
