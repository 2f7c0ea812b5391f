"""Lists and loads snapshots, and finds one by its ID or as the latest that passes a filter."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cloudrestic.errors import DamageError, InputError, MissingFileError
from cloudrestic.format.snapshot import REWRITE_TAG, Snapshot, decode_snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time, nanoseconds
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.arguments import expect, expect_list
from cloudrestic.runtime.events import SnapshotChosen
from cloudrestic.runtime.options import LIST, MOMENT, DeclaredOptions, Moment, option
from cloudrestic.runtime.paths import absolute
from cloudrestic.runtime.text import as_bytes, lossy_text, plural, valid_text

if TYPE_CHECKING:
    from cloudrestic.repository.session import Session
    from cloudrestic.runtime.job import Job

LATEST = "latest"

_REMEMBERED_SIZE = 16 << 10


@dataclass(frozen=True, kw_only=True)
class SnapshotFilter(DeclaredOptions):
    """Selects the snapshots that meet all the given conditions."""

    hosts: Sequence[str] = option(
        (),
        LIST,
        "Select snapshots made on any of the given hosts.",
        flags="-H --host",
        metavar="NAME",
        env="RESTIC_HOST",
        zero_is_default=True,
    )
    tags: Sequence[str] = option(
        (),
        LIST,
        'Select snapshots by their tags. `["a,b", "c"]` selects those that have both a and b, or'
        ' that have c. `[""]` selects those without tags, and `[]` selects all snapshots.',
        flags="--tag",
        flag_help="Select snapshots that have all of these tags. Repeat the flag to allow other"
        " combinations. --tag '' selects snapshots without tags.",
        metavar="A,B",
    )
    paths: Sequence[str | os.PathLike[str]] = option(
        (),
        LIST,
        "Select snapshots that were made of all the given paths.",
        flags="--path",
        metavar="PATH",
    )
    at: Moment = option(
        None,
        MOMENT,
        "Select snapshots made at or before this time, so that `latest` is the newest of those.",
        flag_help="Select snapshots made at or before this time, so that latest is the newest of"
        " those. Write it like '2026-11-01 22:08', 2026-11-01T21:08Z, yesterday or '2h ago'.",
    )

    def __repr__(self) -> str:
        """Leave out an unset time. This text is in the key of a check's checkpoint."""
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__qualname__}({', '.join(fields)})"


class ImpliedFilter(SnapshotFilter):
    """A filter that comes from the environment, and so does not show what the user intends."""


def names_source(filter: SnapshotFilter) -> bool:
    """Return whether the filter selects by anything but time."""
    return bool(filter.hosts or filter.tags or filter.paths)


def steps_back(name: str) -> int | None:
    """Return 0 for `latest`, N for `latest~N`, and None for any other name."""
    if match := re.fullmatch(f"{LATEST}(?:~([0-9]{{1,9}}))?", name):
        return int(match[1] or 0)
    if name.startswith(f"{LATEST}~"):
        raise InputError(f"{shown(name)} is not a snapshot's name", "write it like latest~1")
    return None


def pick_latest(
    newest_first: Sequence[Snapshot], name: str, filter: SnapshotFilter, job: Job
) -> Snapshot | None:
    """Return the snapshot that `latest` or `latest~N` names, or None if there are none at all.

    `newest_first` are those that pass the filter. A choice by time or position is announced.
    """
    if not newest_first:
        return None
    latest, steps = newest_first[0], steps_back(name) or 0
    source = latest.hostname, sorted(latest.paths)
    line = [s for s in newest_first if (s.hostname, sorted(s.paths)) == source]
    if steps >= len(line):
        raise InputError(
            f"there is no {name}: {describe_snapshot(latest)} has"
            f" {plural(len(line) - 1, 'earlier snapshot')} of its host and paths",
            "see `cloudrestic snapshots`",
        )
    if steps or filter.at:
        job.emit(
            SnapshotChosen("info", f"{name}{by_time(filter)} is {describe_snapshot(line[steps])}")
        )
    return line[steps]


def by_time(filter: SnapshotFilter) -> str:
    """Return the filter's time as the end of a phrase, or "" if it has none."""
    return f" at or before {format_time(nanoseconds(filter.at))}" if filter.at else ""


def describe_snapshot(s: Snapshot) -> str:
    paths = " ".join(map(shown, s.paths[:10])) + " ..." * (len(s.paths) > 10)
    when = format_time(s.time_ns, s.utc_offset)
    return f"snapshot {s.short_id} of [{paths}] at {when} by {shown(f'{s.username}@{s.hostname}')}"


def snapshot_name(snapshot: Snapshot | str) -> str:
    """Return the ID of a `Snapshot`, or a name as it was given."""
    expect("a snapshot", snapshot, Snapshot | str)
    return snapshot.id if isinstance(snapshot, Snapshot) else snapshot


def snapshot_names(snapshots: Iterable[Snapshot | str]) -> tuple[str, ...]:
    expect_list("snapshots", snapshots)
    return tuple(map(snapshot_name, snapshots))


def split_tags(lists: Iterable[str]) -> list[str]:
    """Split comma-separated lists of tags into single tags."""
    tags = (valid_text(tag.strip()) for items in lists for tag in items.split(","))
    return [tag for tag in tags if tag]


def passing(snapshots: Iterable[Snapshot], filter: SnapshotFilter) -> Iterator[Snapshot]:
    """Yield the snapshots that pass the filter."""
    hosts = set(map(valid_text, filter.hosts))
    tag_lists = [set(split_tags([items])) for items in filter.tags]
    # A path also matches as it is spelled, because it may come from another kind of system.
    spellings = [
        {valid_text(os.fspath(path)), lossy_text(absolute(as_bytes(os.fspath(path))))}
        for path in filter.paths
    ]
    # A datetime ends at microseconds, and a snapshot's own time must select it.
    end_ns = nanoseconds(filter.at) + 1000 if filter.at else None
    for s in snapshots:
        paths = set(s.paths)
        tagged = any(tags <= set(s.tags) if tags else not s.tags for tags in tag_lists)
        if (
            (not hosts or s.hostname in hosts)
            and (not tag_lists or tagged)
            and (end_ns is None or s.time_ns < end_ns)
            and all(paths & spelling for spelling in spellings)
        ):
            yield s


def in_order(snapshot: Snapshot) -> tuple[int, bool, int, str]:
    """Return the key that sorts snapshots by time.

    A copy made by `rewrite` has the time of its original. The original counts as the later one.
    Of two backups that were given the same time, the one that was made last does.
    """
    return snapshot.time_ns, REWRITE_TAG not in snapshot.tags, made_ns(snapshot), snapshot.id


def made_ns(snapshot: Snapshot) -> int:
    """Return when the snapshot's backup really ended, or 0 if that is not recorded."""
    return max(0, snapshot.summary.backup_end_ns) if snapshot.summary else 0


def split_subfolder(name: str) -> tuple[str, bytes]:
    """Split a name like `latest:some/folder` into the snapshot's name and an absolute path."""
    name, _, folder = name.partition(":")
    return name, posixpath.normpath(b"/" + os.fsencode(folder).lstrip(b"/"))


def pinned(name: str, id: str) -> str:
    """Return the name with this full ID in place of `latest` or a prefix. A subfolder is kept."""
    _, colon, folder = name.partition(":")
    return id + colon + folder


def expand_prefix(prefix: str, ids: Iterable[str], kind: str) -> str:
    """Return the one ID that starts with the prefix, or raise `InputError`."""
    found = [id for id in ids if id.startswith(prefix.lower())] if prefix else []
    if len(found) > 1:
        raise InputError(f"several {kind} IDs start with {shown(prefix)}", "give more digits")
    if not found:
        lister = {"snapshot": "snapshots", "key": "key list"}.get(kind, "list")
        raise InputError(
            f"no {kind} has an ID that starts with {prefix!r}", f"see `cloudrestic {lister}`"
        )
    return found[0]


class SnapshotList:
    """The snapshots that one listing showed. Create it before loading the index."""

    def __init__(self, repo: Session) -> None:
        self._repo = repo
        self.sizes = repo.list_documents(FileType.SNAPSHOT)
        self.ids = sorted(self.sizes)
        if memory := repo.memory:
            listed = self.sizes.items()
            memory.snapshots = {file: s for file, s in memory.snapshots.items() if file in listed}

    def __iter__(self) -> Iterator[Snapshot | DamageError]:
        """Yield each snapshot or its error. Skip those that were forgotten since the listing."""
        return (s for _, s in self.load(self.ids) if not isinstance(s, MissingFileError))

    def find(self, name: str, filter: SnapshotFilter) -> Snapshot:
        """Find a snapshot by a prefix of its ID, or as `latest` or `latest~N` with the filter."""
        if steps_back(name) is None:
            id = expand_prefix(name, self.sizes, FileType.SNAPSHOT)
            return next(_intact(snapshot for _, snapshot in self.load([id])))
        if snapshot := pick_latest(self.timely(filter, None), name, filter, self._repo.job):
            return snapshot
        raise InputError(
            f"no snapshot{by_time(filter)} passes the filter"
            if self.sizes
            else "the repository has no snapshot",
            "see `cloudrestic snapshots`",
        )

    def timely(self, filter: SnapshotFilter, not_after_ns: int | None) -> list[Snapshot]:
        """Return the snapshots that pass the filter and are not after a time, newest first.

        This raises if any snapshot is damaged, because that one may be the latest.
        """
        try:
            candidates = passing(_intact(self), filter)
            timely = (s for s in candidates if not_after_ns is None or s.time_ns <= not_after_ns)
            return sorted(timely, key=in_order, reverse=True)
        except DamageError as error:
            hint = "name a snapshot by its ID; for a backup, set `parent` or `force`"
            raise DamageError(str(error), hint) from None

    def load(self, ids: Iterable[str]) -> Iterator[tuple[str, Snapshot | DamageError]]:
        """Yield each of these snapshots, or its error. A `MemoryCache` decodes each only once."""
        sizes = {id: self.sizes[id] for id in ids}
        if not (memory := self._repo.memory):
            yield from self._read(sizes)
            return
        kept = memory.snapshots
        new = {id: size for id, size in sizes.items() if (id, size) not in kept}
        with closing(self._read(new)) as reading:
            for file in sizes.items():
                id, loaded = next(reading) if file[0] in new else (file[0], kept[file])
                if isinstance(loaded, Snapshot) and len(loaded.document) <= _REMEMBERED_SIZE:
                    kept[id, sizes[id]] = loaded
                yield id, loaded

    def _read(
        self, sizes: Mapping[str, int]
    ) -> Generator[tuple[str, Snapshot | DamageError], None, None]:
        for id, document in self._repo.load_documents(FileType.SNAPSHOT, sizes):
            try:
                loaded = decode_snapshot(id, document) if isinstance(document, bytes) else document
            except DamageError as error:
                loaded = self._repo.storage.damaged(FileType.SNAPSHOT, id, error)
            yield id, loaded


def _intact(snapshots: Iterable[Snapshot | DamageError]) -> Iterator[Snapshot]:
    for snapshot in snapshots:
        if isinstance(snapshot, DamageError):
            raise snapshot
        yield snapshot
