"""Defines `Snapshot` and `Summary`, and encodes and decodes snapshot files."""

import dataclasses
import reprlib
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any

import msgspec

from cloudrestic.format.coverage import Gap, unread_in
from cloudrestic.format.documents import UInt32, decode, edit
from cloudrestic.format.ids import parse_id, short
from cloudrestic.format.times import UNSET, format_time, parse_time
from cloudrestic.runtime.text import lossy_text

_brief = reprlib.Repr()
"""Shortens a snapshot's paths, of which there can be millions."""
_brief.maxtuple, _brief.maxstring = 3, 80

REWRITE_TAG = "rewrite"
"""Marks the copy that `rewrite` saves when it keeps the original."""
REPAIRED_TAG = "repaired"
"""Marks the copy that `repair snapshots` saves when it keeps the original."""


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The statistics of the backup that made a snapshot.

    Attributes:
        backup_start_ns: When the backup started, in nanoseconds since 1970.
        backup_end_ns: When the backup ended, in nanoseconds since 1970.
        files_new: The number of files that the parent snapshot does not have.
        files_changed: The number of files that differ from the parent snapshot.
        files_unmodified: The number of files that are the same as in the parent snapshot.
        dirs_new: The number of directories that the parent snapshot does not have.
        dirs_changed: The number of directories that differ from the parent snapshot.
        dirs_unmodified: The number of directories that are the same as in the parent snapshot.
        data_blobs: The number of data blobs that were added to the repository.
        tree_blobs: The number of tree blobs that were added to the repository.
        data_added: The bytes that were added, before compression and encryption.
        data_added_packed: The bytes that were added, as they are stored.
        total_files_processed: The number of files in the snapshot.
        total_bytes_processed: The total size of those files in bytes.
    """

    backup_start_ns: int = 0
    backup_end_ns: int = 0
    files_new: int = 0
    files_changed: int = 0
    files_unmodified: int = 0
    dirs_new: int = 0
    dirs_changed: int = 0
    dirs_unmodified: int = 0
    data_blobs: int = 0
    tree_blobs: int = 0
    data_added: int = 0
    data_added_packed: int = 0
    total_files_processed: int = 0
    total_bytes_processed: int = 0


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """One backup in a repository: its root tree, and when, where and how it was made.

    Attributes:
        id: The snapshot's ID, as 64 hex digits.
        time_ns: The time of the snapshot, in nanoseconds since 1970. `time` gives a `datetime`.
        utc_offset: The time zone in which it was made, in seconds east of UTC.
        tree: The ID of the root tree, in hex.
        paths: The paths or the bucket URL that were backed up.
        parent: The ID of the snapshot that the backup compared files with, if any.
        hostname: The host name that was recorded.
        username: The name of the user who made the backup.
        uid: That user's numeric ID.
        gid: The numeric ID of that user's group.
        excludes: The exclude patterns that were recorded.
        tags: The snapshot's tags.
        original: The ID of the snapshot from which this one was derived, for example by a change of
            tags, a rewrite or a copy.
        program_version: The name and version of the program that made the backup.
        summary: The statistics of the backup, or None if that program recorded none.
        document: The JSON as it is stored, including unknown fields.
    """

    id: str
    time_ns: int
    utc_offset: int
    tree: str
    paths: tuple[str, ...] = ()
    parent: str | None = None
    hostname: str = ""
    username: str = ""
    uid: int = 0
    gid: int = 0
    excludes: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    original: str | None = None
    program_version: str = ""
    summary: Summary | None = None
    document: bytes = field(default=b"", repr=False, compare=False)

    def __repr__(self) -> str:
        when = format_time(self.time_ns - self.time_ns % 10**9, self.utc_offset)
        paths = _brief.repr(self.paths)
        return f"<Snapshot {self.short_id} {when} hostname={self.hostname!r} paths={paths}>"

    def as_dict(self) -> dict[str, Any]:
        """Return the snapshot as `cloudrestic snapshots --json` prints it."""
        fields = snapshot_fields(self) | {"id": self.id, "short_id": self.short_id}
        if unread := self.unread:
            gaps = [vars(gap) | {"path": lossy_text(gap.path)} for gap in unread]
            fields["incomplete"] = {"count": sum(gap.count for gap in unread), "unread": gaps}
        return fields

    @property
    def short_id(self) -> str:
        """The first 8 hex digits of `id`."""
        return short(self.id)

    @property
    def unread(self) -> tuple[Gap, ...]:
        """The paths that the backup could not read.

        Past 1,000 entries, their common folders are listed instead.
        """
        return unread_in(self.document)

    @property
    def unread_count(self) -> int:
        """The number of items that the backup could not read. If not 0, it is incomplete."""
        return sum(gap.count for gap in self.unread)

    @property
    def time(self) -> datetime:
        """The snapshot's time in UTC, cut to microseconds and clamped to the years 1 to 9999."""
        epoch = datetime.fromtimestamp(0, UTC)
        try:
            return epoch + timedelta(microseconds=self.time_ns // 1000)
        except OverflowError:
            return (datetime.min if self.time_ns < 0 else datetime.max).replace(tzinfo=UTC)


_TIMES = ("backup_start", "backup_end")
_COUNTERS = [f.name for f in dataclasses.fields(Summary) if not f.name.endswith("_ns")]


class _Stored(msgspec.Struct):
    """The JSON fields of a snapshot file."""

    tree: str
    time: str | None = None
    parent: str | None = None
    paths: tuple[str, ...] | None = None
    hostname: str | None = None
    username: str | None = None
    uid: UInt32 | None = None
    gid: UInt32 | None = None
    excludes: tuple[str, ...] | None = None
    tags: tuple[str, ...] | None = None
    original: str | None = None
    program_version: str | None = None
    summary: dict[str, Any] | None = None


_decoder = msgspec.json.Decoder(_Stored)


def summary_fields(summary: Summary, utc_offset: int | None = None) -> dict[str, int | str]:
    """Return the summary's fields under the names that restic stores and prints."""
    times = {name: format_time(getattr(summary, f"{name}_ns"), utc_offset) for name in _TIMES}
    return {**times, **{name: getattr(summary, name) for name in _COUNTERS}}


def snapshot_fields(s: Snapshot) -> dict[str, object]:
    """Return the fields that restic knows, in restic's order and without the empty ones."""
    fields = {
        "time": format_time(s.time_ns, s.utc_offset),
        "parent": s.parent,
        "tree": s.tree,
        "paths": s.paths or None,
        "hostname": s.hostname,
        "username": s.username,
        "uid": s.uid,
        "gid": s.gid,
        "excludes": s.excludes,
        "tags": s.tags,
        "original": s.original,
        "program_version": s.program_version,
        "summary": s.summary and summary_fields(s.summary, s.utc_offset),
    }
    return {name: value for name, value in fields.items() if value or name == "paths"}


def with_totals(snapshot: Snapshot, files: int, size: int) -> msgspec.Raw:
    """Return the JSON of the snapshot's summary with these totals, and the rest unchanged."""
    unset = dict.fromkeys(_TIMES, UNSET) | dict.fromkeys(_COUNTERS, 0)
    stored = decode(_decoder, snapshot.document).summary or unset
    totals = {"total_files_processed": files, "total_bytes_processed": size}
    return msgspec.Raw(msgspec.json.encode(stored | totals))


def encode_snapshot(snapshot: Snapshot) -> bytes:
    return msgspec.json.encode(snapshot_fields(snapshot))


def decode_snapshot(id: str, document: bytes) -> Snapshot:
    s = decode(_decoder, document)
    time_ns, utc_offset = parse_time(s.time or UNSET)
    return Snapshot(
        id=id,
        time_ns=time_ns,
        utc_offset=utc_offset,
        tree=parse_id(s.tree).hex(),
        paths=s.paths or (),
        parent=parse_id(s.parent).hex() if s.parent else None,
        hostname=s.hostname or "",
        username=s.username or "",
        uid=s.uid or 0,
        gid=s.gid or 0,
        excludes=s.excludes or (),
        tags=s.tags or (),
        original=parse_id(s.original).hex() if s.original else None,
        program_version=s.program_version or "",
        summary=None if s.summary is None else _decode_summary(s.summary),
        document=document,
    )


def _decode_summary(stored: dict[str, Any]) -> Summary:
    """Decode a summary, and skip invalid counters. Other programs write other fields here."""
    values = {
        name: value
        for name in _COUNTERS
        if isinstance(value := stored.get(name), int) and 0 <= value < 1 << 64
    }
    for name in _TIMES:
        if isinstance(text := stored.get(name), str):
            values[f"{name}_ns"] = parse_time(text)[0]
    return Summary(**values)


class Mark(StrEnum):
    """The fields that say how a bucket's snapshot was made. Each is either true or missing."""

    UPDATE = "cloudrestic_update"
    """Single keys were looked up, and the bucket was not listed."""
    PAST = "cloudrestic_past"
    """The snapshot was made from old versions."""
    WITH_ACL = "cloudrestic_with_acl"
    """The objects' ACLs and locks were asked for."""

    def is_on(self, snapshot: Snapshot) -> bool:
        return f'"{self}":true'.encode() in snapshot.document


def marked(document: bytes, marks: Collection[Mark]) -> bytes:
    return edit(document, **{mark.value: True for mark in marks}) if marks else document
