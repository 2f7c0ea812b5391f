"""The events that an operation sends to its `progress` callback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from cloudrestic.errors import one_line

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
    """How far the work is. It is sent about ten times a second. Unknown totals are 0.

    Attributes:
        phase: The step that the operation is in.
        seconds_elapsed: The time since this phase began.
        items_done: The finished items. By phase, these are files, packs, blobs or snapshots.
        items_total: The number of all items of this phase.
        bytes_done: The bytes that are finished.
        bytes_total: The bytes of all items of this phase.
        items_skipped: The items that a restore did not need to write.
        bytes_skipped: The size of the skipped items.
        items_deleted: The items that a restore has deleted.
        errors: The number of problems so far.
        current: The paths that are being read.
    """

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


@dataclass(frozen=True)
class Notice:
    """A message for people to read. Its wording may change between releases.

    Attributes:
        level: How important the message is.
        message: The text.
    """

    level: Literal["detail", "info", "warning"]
    message: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", one_line(self.message))


class SnapshotChosen(Notice):
    """Says which snapshot a time or a position selects. It is shown even beside JSON or data."""


@dataclass(frozen=True)
class Problem:
    """Something failed. The operation continues, but will not report success.

    Attributes:
        message: What failed, and why.
        path: The file or object concerned, if there is one.
    """

    message: str
    path: bytes = b""

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", one_line(self.message))


Action = Literal["new", "modified", "unchanged", "excluded", "restored", "updated", "deleted"]


@dataclass(frozen=True)
class ItemDone:
    """A file or directory is finished. This is sent only if the options have `report_items`.

    Attributes:
        action: What happened to the item.
        path: The item's path.
        size: The size of a file, in bytes.
        seconds: How long a backup took to save the item.
        data_added: The bytes of new file content, before compression.
        data_added_packed: The bytes of new file content, as stored.
        metadata_added: The bytes of new trees, before compression.
        metadata_added_packed: The bytes of new trees, as stored.
    """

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
    """A backup has counted what it is going to process.

    Attributes:
        files: The number of files.
        size: Their total size, in bytes.
        seconds: How long the count took.
    """

    files: int
    size: int
    seconds: float


Event = Progress | Notice | Problem | ItemDone | ScanDone
"""Any event. Later releases may add more kinds."""

ProgressCallback = Callable[[Event], object]
"""A function that gets one event at a time, from any thread. Its result is ignored."""
