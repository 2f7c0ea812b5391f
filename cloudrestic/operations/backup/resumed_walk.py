"""The two wrappers around a source's listings by which a backup carries on and stops in time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec import Raw

from cloudrestic.files.source import Entry, ListEntries, SlowSource, Source
from cloudrestic.format.tree import decode_node
from cloudrestic.operations.backup.assembly import Position
from cloudrestic.runtime.time_limit import TimeLimit

_LOOK_EVERY = 32
_SHARE_FOR_FINISHED = 0.25
_QUICK_ENOUGH = 0.5
"""Going through the finished part may take that share of the time left, or these seconds."""


class TooSlowError(Exception):
    """The walk should begin anew, and adopt what earlier runs have finished."""


class Trail(NamedTuple):
    """What leads from a directory to the place where an earlier run stopped."""

    tree: bytes
    end: Position
    memos: Sequence[bytes]


class Adopting:
    """Lists what an earlier run has finished from its trees, and only the rest from the source."""

    def __init__(self, source: Source, trail: Trail, load: Callable[[bytes], list[Raw]]) -> None:
        self._source = source
        self._load = load
        self._unfinished: tuple[Entry | None, Trail] = None, trail
        """The next directory on the trail."""

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        source, (awaited, trail) = self._source, self._unfinished
        if directory is not awaited:
            return source.entries(directory)
        if trail.memos and trail.memos[0] and isinstance(source, SlowSource):
            entries = source.recall(directory, trail.memos[0])
        else:
            entries = source.entries(directory)
        return self._continuing(entries, trail) if trail.end else entries

    def _continuing(self, entries: Iterator[Entry], trail: Trail) -> Iterator[Entry]:
        (name, is_finished), *below = trail.end
        finished = self._load(trail.tree)
        subtree = None if is_finished else decode_node(finished.pop()).subtree
        if finished:
            yield Entry(decode_node(finished[-1]), b"", is_final=True, encoded=finished)
        start = name + b"\0" * is_finished
        for entry in itertools.dropwhile(lambda entry: entry.node.name < start, entries):
            if subtree and entry.node.name == name:
                self._unfinished = entry, Trail(subtree, below, trail.memos[1:])
            yield entry


class Timed:
    """Lists until the time is up, and then raises `TimeIsUpError` or `TooSlowError`."""

    def __init__(
        self,
        entries: ListEntries,
        limit: TimeLimit,
        is_past_earlier_runs: Callable[[], bool],
        to_pass: Position,
    ) -> None:
        """The walk must get to `to_pass` quickly, or else it is too slow."""
        self._entries = entries
        self._limit = limit
        self._is_past_earlier_runs = is_past_earlier_runs
        self._to_pass = to_pass
        self._left_at_first = limit.seconds_left
        self._folders: Position = []
        self._count = 0

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        if directory:  # Listing one can take as long as many files.
            self._mind_the_time(directory)
        return self._timed(self._entries(directory), directory)

    def _timed(self, entries: Iterator[Entry], directory: Entry | None) -> Iterator[Entry]:
        self._folders += [(directory.node.name, False)] if directory else []
        for entry in entries:
            if not self._count % _LOOK_EVERY:
                self._mind_the_time(entry)
            self._count += 1
            yield entry
        del self._folders[-1:]

    def _mind_the_time(self, entry: Entry) -> None:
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
