"""Wraps the listing of a source, so that a backup resumes from a checkpoint and stops in time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, cast

from msgspec import Raw

from cloudrestic.files.source import Entry, ListEntries, SlowSource, Source, encoded, finished
from cloudrestic.format.folders import Folders
from cloudrestic.format.shards import Shard
from cloudrestic.format.tree import decode_node
from cloudrestic.operations.backup.assembly import Position
from cloudrestic.runtime.time_limit import TimeLimit

_CHECK_EVERY = 32
_SHARE_FOR_FINISHED = 0.25
_QUICK_ENOUGH = 0.5
"""Rechecking the finished part may take the share above of the time left, or this many seconds."""


class TooSlowError(Exception):
    """Rechecking the finished part takes too long, so the walk should restart and adopt it."""


class ResumePoint(NamedTuple):
    """Where an earlier run stopped, as seen from one directory, with that directory's tree."""

    tree: bytes
    end: Position
    memos: Sequence[bytes]


class AdoptingListing:
    """Lists an earlier run's finished part from its trees, and only the rest from the source."""

    def __init__(self, source: Source, point: ResumePoint, folders: Folders) -> None:
        self._source = source
        self._folders = folders
        self._unfinished: tuple[Entry | None, ResumePoint] = None, point
        """The next directory on the way to the resume point, with that point as seen from it."""

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        source, (awaited, point) = self._source, self._unfinished
        if directory is not awaited:
            return source.entries(directory)
        if point.memos and point.memos[0] and isinstance(source, SlowSource):
            entries = source.recall(directory, point.memos[0])
        else:
            entries = source.entries(directory)
        return self._continuing(entries, point) if point.end else entries

    def _continuing(self, entries: Iterator[Entry], point: ResumePoint) -> Iterator[Entry]:
        (name, is_finished), *below = point.end
        done = self._folders.entries(point.tree)
        while done and isinstance(last := done[-1], Shard):  # Only the last shard is unfinished.
            yield from (finished(shard) for shard in done[:-1] if isinstance(shard, Shard))
            done = self._folders.entries(last)
        entries_done = list(cast(Sequence[Raw], done))
        subtree = None if is_finished else decode_node(entries_done.pop()).subtree
        yield from encoded(entries_done)
        start = name + b"\0" * is_finished
        if isinstance(self._source, SlowSource):
            saved = cache(partial(self._folders.by_name, point.tree))
            entries = self._source.across(
                entries, start, lambda name: name in saved() and saved()[name].type == "file"
            )
        for entry in itertools.dropwhile(lambda entry: entry.node.name < start, entries):
            if subtree and entry.node.name == name:
                self._unfinished = entry, ResumePoint(subtree, below, point.memos[1:])
            if entry.objects and entry.objects.names[0] < start:
                yield from (each for each in entry.objects.entries() if each.node.name >= start)
            else:
                yield entry


class TimedListing:
    """Passes a listing through, but raises `TimeIsUpError` or `TooSlowError` when time is short."""

    def __init__(
        self,
        entries: ListEntries,
        limit: TimeLimit,
        is_past_earlier_runs: Callable[[], bool],
        to_pass: Position,
    ) -> None:
        """Wrap `entries`. `TooSlowError` is raised unless the walk reaches `to_pass` quickly."""
        self._entries = entries
        self._limit = limit
        self._is_past_earlier_runs = is_past_earlier_runs
        self._to_pass = to_pass
        self._left_at_first = limit.seconds_left
        self._folders: Position = []
        self._count = 0

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        if directory:  # Listing a directory can take as long as many files.
            self._check_time(directory)
        return self._timed(self._entries(directory), directory)

    def _timed(self, entries: Iterator[Entry], directory: Entry | None) -> Iterator[Entry]:
        self._folders += [(directory.node.name, False)] if directory else []
        for entry in entries:
            if entry.objects or not self._count % _CHECK_EVERY:
                self._check_time(entry)
            self._count += 1
            yield entry
        del self._folders[-1:]

    def _check_time(self, entry: Entry) -> None:
        limit = self._limit
        if self._to_pass:
            spent = self._left_at_first - limit.seconds_left
            if [*self._folders, (entry.node.name, False)] >= self._to_pass:
                self._to_pass = []
            elif spent > max(limit.seconds_left * _SHARE_FOR_FINISHED, _QUICK_ENOUGH):
                raise TooSlowError
        if limit.is_half_gone:
            if self._is_past_earlier_runs():
                limit.note_progress(lasting=False)
            limit.check()
