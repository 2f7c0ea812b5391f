"""Warns about the file types and metadata that the vault format cannot store."""

import hashlib
from collections import Counter

from cloudrestic.files.source import Entry
from cloudrestic.format.strings import shown
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import as_text, lossy_text

STORABLE = ("file", "dir", "symlink")

_LONGEST_NAME = 255


class DroppedMetadata:
    """Counts each kind of loss during a vault backup, and reports it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._counts: Counter[str] = Counter()

    def note(self, entry: Entry) -> None:
        """Report what an entry loses: as a warning for the first of a kind, then as a detail."""
        node = entry.node
        losses = {
            "devices, fifos and sockets are left out": node.type not in STORABLE,
            "hard links are stored as separate files": node.type == "file" and node.links > 1,
            "extended attributes and ACLs are not kept": node.xattrs,
            "setuid, setgid and sticky bits are not kept": node.permissions & ~0o777,
            "bytes of a name that are not UTF-8 become U+FFFD": name_of(entry)
            != as_text(node.name),
        }
        for loss in filter(losses.get, losses):
            say = self._job.detail if self._counts[loss] else self._job.warn
            say(f"in a vault, {loss}: {shown(entry.location)}")
            self._counts[loss] += 1

    def sum_up(self) -> None:
        for loss, count in self._counts.items():
            if count > 1:
                self._job.warn(f"in a vault, {loss}: {count} in all; verbose output names them")


def name_of(entry: Entry) -> str:
    """Return an entry's name as valid UTF-8, shortened if the conversion made it too long.

    U+FFFD takes three bytes, and a name that has grown past the limit could not be restored.
    """
    name, raw = lossy_text(entry.node.name), entry.node.name
    if len(grown := name.encode()) <= max(_LONGEST_NAME, len(raw)):
        return name
    tail = "~" + hashlib.sha256(raw).hexdigest()[:16]
    return grown[: _LONGEST_NAME - len(tail)].decode(errors="ignore") + tail
