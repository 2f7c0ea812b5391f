"""Holds the state of one regular file while it is being restored."""

import os
import threading
from dataclasses import dataclass, field

from cloudrestic.format.node import Node
from cloudrestic.runtime.events import Action


@dataclass(slots=True, eq=False)
class TargetFile:
    """A regular file of the snapshot, with what is known of it in the target."""

    path: bytes
    node: Node
    size: int
    number: int
    """The file's position among the regular files of the walk."""
    found: os.stat_result | None
    """The status of what was at `path` when the file was planned."""

    base: bytes | None = None
    """A file in the target from which blobs still have to be copied."""
    keep: bytes = b""
    """For each blob, whether `base` or the draft has it, so that it need not be fetched."""
    have: bytearray | None = None
    """For each blob, whether the draft has it."""
    is_shared: bool = False
    """Whether the existing file at `path` has other hard links."""
    intact: bool = False
    """Whether the existing file at `path` already equals this file."""

    pending: int = 0
    """The number of blobs that have not arrived yet."""
    draft: bytes = b""
    """The path being written, once writing has begun: the partial file, or else `path` itself."""
    over_old_data: bool = False
    failed: bool = False
    mutex: threading.Lock = field(default_factory=threading.Lock)

    @property
    def action(self) -> Action:
        return "unchanged" if self.intact else "updated" if self.found else "restored"
