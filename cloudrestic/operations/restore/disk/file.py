"""Holds the state of regular files while they are being restored."""

import os
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from cloudrestic.format.node import Node
from cloudrestic.format.tree_runs import StoredRun
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.trees.file_content import FileLayout
from cloudrestic.runtime.events import Action


@dataclass(slots=True, eq=False)
class TargetFile:
    """A regular file of the snapshot, with what is known of it in the target."""

    path: bytes
    node: Node
    layout: FileLayout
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
    def size(self) -> int:
        return self.layout.size

    @property
    def action(self) -> Action:
        return "unchanged" if self.intact else "updated" if self.found else "restored"


class TargetRun(NamedTuple):
    """Plain files for a directory that this restore has created, so that nothing is in the way."""

    folder: bytes
    files: StoredRun
    sizes: list[int]
    ids: list[bytes]
    places: list[BlobLocation]
    """`ids` and `places` belong to the files that are not empty."""
