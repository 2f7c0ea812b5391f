"""Snapshots: a root tree, and when, where and how it was made."""

import dataclasses
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from cloudrestic.format.coverage import Gap, unread_in
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.ids import parse_id, short
from cloudrestic.format.times import UNSET, format_time, parse_time

REWRITE_TAG = "rewrite"
"""Marks the copy that `rewrite` saves when it keeps the original."""
REPAIRED_TAG = "repaired"
"""Marks the copy that `repair snapshots` saves when it keeps the original."""


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a backup did. `data_added` counts plaintext, `data_added_packed` stored bytes."""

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
    id: str
    time_ns: int
    utc_offset: int
    """Seconds east of UTC where the snapshot was made."""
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
    """The JSON as it is stored, with any fields that we do not know."""

    @property
    def short_id(self) -> str:
        return short(self.id)

    @property
    def unread(self) -> tuple[Gap, ...]:
        """What the backup could not read. Past 1,000 entries it names their common folders."""
        return unread_in(self.document)

    @property
    def unread_count(self) -> int:
        """How many things the backup could not read. The snapshot is incomplete if any."""
        return sum(gap.count for gap in self.unread)

    @property
    def time(self) -> datetime:
        """`time_ns` in UTC, cut to microseconds and to the years that `datetime` has."""
        epoch = datetime.fromtimestamp(0, UTC)
        try:
            return epoch + timedelta(microseconds=self.time_ns // 1000)
        except OverflowError:
            return (datetime.min if self.time_ns < 0 else datetime.max).replace(tzinfo=UTC)


_TIMES = ("backup_start", "backup_end")
_COUNTERS = [f.name for f in dataclasses.fields(Summary) if not f.name.endswith("_ns")]


class _Stored(msgspec.Struct):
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
    """Under the names that restic stores and prints."""
    times = {name: format_time(getattr(summary, f"{name}_ns"), utc_offset) for name in _TIMES}
    return {**times, **{name: getattr(summary, name) for name in _COUNTERS}}


def snapshot_fields(s: Snapshot) -> dict[str, object]:
    """The fields that restic knows, in its order and without the empty ones."""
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
    """Its summary with these totals, and all other fields as they are."""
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
    """Other programs write other fields here, so only what fits is taken."""
    values = {
        name: value
        for name in _COUNTERS
        if isinstance(value := stored.get(name), int) and 0 <= value < 1 << 64
    }
    for name in _TIMES:
        if isinstance(text := stored.get(name), str):
            values[f"{name}_ns"] = parse_time(text)[0]
    return Summary(**values)
