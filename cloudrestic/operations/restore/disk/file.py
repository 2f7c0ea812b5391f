"""A regular file on its way into the target."""

import os
import threading
from dataclasses import dataclass, field

from cloudrestic.format.node import Node
from cloudrestic.runtime.events import Action


@dataclass(slots=True, eq=False)
class TargetFile:
    path: bytes
    node: Node
    size: int
    number: int
    """Its place in the walk."""
    found: os.stat_result | None
    """What lay at `path` when it was planned."""

    base: bytes | None = None
    """A file in the target from which blobs are yet to be copied."""
    keep: bytes = b""
    """For each blob, whether `base` or the draft has it, so that it need not be fetched."""
    have: bytearray | None = None
    """For each blob, whether the draft has it."""
    is_shared: bool = False
    """What lies at `path` has other names too."""
    intact: bool = False
    """What lies at `path` is this file already."""

    pending: int = 0
    """Blobs that are yet to arrive."""
    draft: bytes = b""
    """Where it is written, once that has begun: its partial file, or else `path` itself."""
    over_old_data: bool = False
    failed: bool = False
    mutex: threading.Lock = field(default_factory=threading.Lock)

    @property
    def action(self) -> Action:
        return "unchanged" if self.intact else "updated" if self.found else "restored"
