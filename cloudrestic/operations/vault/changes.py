"""Detects which files are unchanged since a vault's parent snapshot.

The vault format stores neither ctime nor inode. A file that was changed or moved has a ctime newer
than the snapshot. A file in a moved directory does not, so the vault keeps a mark of each
directory's path and inode beside the snapshot.
"""

import hashlib
import posixpath

from cloudrestic.files.source import Entry
from cloudrestic.runtime.clock import SECOND
from cloudrestic.vault.manifests import Record
from cloudrestic.vault.session import VaultSession

_COARSEST_CLOCK = 2 * SECOND
"""The coarsest timestamp resolution of any file system."""
_MARK_SIZE = 8


class ChangeDetector:
    """Tells whether a file was left untouched, from its ctime and its directory's mark."""

    def __init__(self, vault: VaultSession, parent: Record | None) -> None:
        self.marks = bytearray()
        """The marks of the directories seen so far, to be saved for the next backup."""
        earlier = vault.marks_of(parent) if parent else b""
        self._earlier = {earlier[at : at + _MARK_SIZE] for at in range(0, len(earlier), _MARK_SIZE)}
        self._before_ns = parent.snapshot.time_ns - _COARSEST_CLOCK if parent else 0
        self._unmoved: set[bytes] = set()

    def enter(self, directory: Entry) -> None:
        facts = b"%d %s" % (directory.node.inode, directory.location)
        self.marks += (mark := hashlib.sha256(facts).digest()[:_MARK_SIZE])
        if mark in self._earlier:
            self._unmoved.add(directory.location)

    def is_untouched(self, file: Entry) -> bool:
        is_old = file.node.ctime_ns < self._before_ns
        return is_old and posixpath.dirname(file.location) in self._unmoved
