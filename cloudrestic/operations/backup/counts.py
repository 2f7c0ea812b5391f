"""Counts the files and bytes of a running backup, for its progress and its summary."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from cloudrestic.format.batch import RECORD
from cloudrestic.format.pack import packed_size, plaintext_size
from cloudrestic.format.snapshot import Summary
from cloudrestic.runtime.events import Progress


@dataclass(slots=True)
class Added:
    """The number and size of the new blobs of one type. It is stored in checkpoints."""

    blobs: int = 0
    size: int = 0
    packed_size: int = 0

    def count(self, size: int, packed_size: int) -> None:
        """Count one blob. A `packed_size` of 0 means that it already existed."""
        if packed_size:
            self.blobs += 1
            self.size += size
            self.packed_size += packed_size

    def count_all(self, records: bytes) -> None:
        """Count new blobs, given the records of their sealed form."""
        self.blobs += len(records) // RECORD.size
        self.size += plaintext_size(records)
        self.packed_size += packed_size(records)

    def include(self, other: "Added") -> None:
        self.blobs += other.blobs
        self.size += other.size
        self.packed_size += other.packed_size


@dataclass
class BackupCounts:
    """The counters of one backup. Each field has one writer, or its writers share a lock."""

    started: float = field(default_factory=time.monotonic)
    files: Counter[str] = field(default_factory=Counter)
    dirs: Counter[str] = field(default_factory=Counter)
    size: int = 0
    data: Added = field(default_factory=Added)
    trees: Added = field(default_factory=Added)

    files_read: int = 0
    bytes_read: int = 0
    files_reused: int = 0
    bytes_reused: int = 0
    reading: set[bytes] = field(default_factory=set)
    scanned: tuple[int, int] = (0, 0)
    """The total files and bytes, from the scan or from an earlier backup."""
    unsent: Callable[[], int] = lambda: 0
    """Returns the bytes that were read but not uploaded yet: most of the work on a slow link."""
    _bytes_shown: int = 0

    def start_over(self) -> None:
        """Reset the counts for a second pass. What the first pass stored still counts as added."""
        self.files, self.dirs = Counter(), Counter()
        self.size = self.files_read = self.bytes_read = self.files_reused = self.bytes_reused = 0

    def take_back(self, files: int, size: int) -> None:
        """Subtract files that were counted with an earlier tree but are now replaced or deleted."""
        for action in ("unchanged", "new", "modified"):
            count = min(files, self.files[action])
            self.files[action] -= count
            files -= count
        self.size = max(0, self.size - size)

    def progress(self, errors: int) -> Progress:
        done = self.bytes_read + self.bytes_reused - self.unsent()
        self._bytes_shown = max(self._bytes_shown, done)
        (files, size), items = self.scanned, self.files_read + self.files_reused
        return Progress(
            phase="backup",
            seconds_elapsed=time.monotonic() - self.started,
            items_done=items,
            items_total=files and max(files, items),
            bytes_done=self._bytes_shown,
            bytes_total=size and max(size, self._bytes_shown),
            errors=errors,
            current=tuple(sorted(self.reading.copy())),
        )

    def summary(self, start_ns: int, end_ns: int) -> Summary:
        return Summary(
            backup_start_ns=start_ns,
            backup_end_ns=end_ns,
            files_new=self.files["new"],
            files_changed=self.files["modified"],
            files_unmodified=self.files["unchanged"],
            dirs_new=self.dirs["new"],
            dirs_changed=self.dirs["modified"],
            dirs_unmodified=self.dirs["unchanged"],
            data_blobs=self.data.blobs,
            tree_blobs=self.trees.blobs,
            data_added=self.data.size + self.trees.size,
            data_added_packed=self.data.packed_size + self.trees.packed_size,
            total_files_processed=self.files.total(),
            total_bytes_processed=self.size,
        )
