"""The events that an operation sends to its `progress` callback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Phase = Literal[
    "backup",
    "restore",
    "check",
    "read-data",
    "plan",
    "repack",
    "delete",
    "repair",
    "mirror",
    "verify",
    "copy",
    "migrate",
    "thaw",
    "protect",
]


@dataclass(frozen=True, kw_only=True)
class Progress:
    """How far the work is. It is sent about ten times a second. Unknown totals are 0."""

    phase: Phase
    seconds_elapsed: float
    items_done: int = 0
    items_total: int = 0
    bytes_done: int = 0
    bytes_total: int = 0
    items_skipped: int = 0
    bytes_skipped: int = 0
    items_deleted: int = 0
    errors: int = 0
    current: tuple[bytes, ...] = ()
    """The paths that are being read."""


@dataclass(frozen=True)
class Notice:
    """A message for people to read. Its wording may change between releases."""

    level: Literal["detail", "info", "warning"]
    message: str


@dataclass(frozen=True)
class Problem:
    """Something failed. The operation continues, but will not report success."""

    message: str
    path: bytes = b""
    """The file or object concerned, if there is one."""


Action = Literal["new", "modified", "unchanged", "excluded", "restored", "updated", "deleted"]


@dataclass(frozen=True)
class ItemDone:
    """A file or directory is finished. This is sent only if the options have `report_items`."""

    action: Action
    path: bytes
    size: int = 0
    seconds: float = 0.0
    data_added: int = 0
    data_added_packed: int = 0
    metadata_added: int = 0
    metadata_added_packed: int = 0


@dataclass(frozen=True)
class ScanDone:
    """A backup has counted what it is going to process."""

    files: int
    size: int
    seconds: float


Event = Progress | Notice | Problem | ItemDone | ScanDone
"""Any event. Later releases may add more kinds."""

ProgressCallback = Callable[[Event], object]
"""A function that gets one event at a time, from any thread. Its result is ignored."""
