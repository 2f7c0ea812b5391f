"""Records in a snapshot which paths its backup could not read or excluded.

docs/internals/stored-formats.md describes the stored format.
"""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.documents import decode, edit
from cloudrestic.format.strings import quote, unquote
from cloudrestic.runtime.text import as_bytes, as_text, valid_text

VERSION = 1
_FIELD = b'"cloudrestic_coverage"'
_LONGEST_CAUSE = 200


@dataclass(frozen=True)
class Gap:
    """A file, object or folder that is missing from a snapshot.

    Attributes:
        path: The path that it would have in the snapshot. For a bucket, that is `/` and the key.
        cause: Why it is missing.
        count: How many files, objects or folders this entry represents.
        recursive: Whether the entry also covers paths below `path`.
        damaged: Whether the snapshot may have a file here from which `cloudrestic repair snapshots`
            has removed damaged parts.
    """

    path: bytes
    cause: str = ""
    count: int = 1
    recursive: bool = False
    damaged: bool = False


@dataclass(frozen=True)
class KeyRules:
    """The exclusion rules of a bucket backup. The fields are named as in `BackupOptions`."""

    exclude: tuple[str, ...] = ()
    exclude_unrecorded: tuple[str, ...] = ()
    iexclude: tuple[str, ...] = ()
    exclude_larger_than: int | None = None
    skip_archived: bool = False


@dataclass(frozen=True)
class Coverage:
    """What is missing from a snapshot: the paths that were unreadable, and those excluded."""

    unread: tuple[Gap, ...] = ()
    excluded: tuple[Gap, ...] = ()
    """The excluded paths, other than those that the patterns in `rules` match."""
    rules: KeyRules | None = None
    is_exhaustive: bool = True
    """False if the snapshot has no record, or was derived from one that had none."""


class GapList:
    """Collects gaps in bounded memory. Past the limit, it merges them into their parent folders."""

    def __init__(self, gaps: Iterable[Gap] = ()) -> None:
        self._gaps = {(gap.path, gap.recursive): gap for gap in gaps}

    def __iter__(self) -> Iterator[Gap]:
        return (self._gaps[key] for key in sorted(self._gaps))

    def __bool__(self) -> bool:
        return bool(self._gaps)

    def covers(self, path: bytes) -> bool:
        """Return whether `path` is a gap, or lies below a recursive gap."""
        return (path, False) in self._gaps or self._around(path) is not None

    def add(self, gap: Gap) -> None:
        same = self._gaps.get((gap.path, gap.recursive))
        if known := same or self._around(gap.path):
            count, damaged = known.count + (0 if same else gap.count), known.damaged or gap.damaged
            self._gaps[known.path, known.recursive] = replace(known, count=count, damaged=damaged)
            return
        self._gaps[gap.path, gap.recursive] = gap
        if len(self._gaps) > limits.GAPS:
            self._shorten(len(self._gaps) - limits.GAPS * 3 // 4)

    def include(self, gaps: Iterable[Gap]) -> None:
        """Add the gaps from another scan of the same source, without counting any twice."""
        for gap in [gap for gap in gaps if gap.damaged or self._around(gap.path) is None]:
            self.add(gap)

    def discard(self, path: bytes) -> None:
        """Remove the gap of this one file or object. A gap of a folder above it stays."""
        self._gaps.pop((path, False), None)

    def _around(self, path: bytes) -> Gap | None:
        """Return the recursive gap at or above `path`, if there is one."""
        while self._gaps:
            if (gap := self._gaps.get((path, True))) or path == b"/":
                return gap
            path = path.rpartition(b"/")[0] or b"/"
        return None

    def _shorten(self, excess: int) -> None:
        """Merge the fullest folders, at the greatest depth where that saves enough entries."""
        deepest = max(path.count(b"/") for path, _ in self._gaps)
        too_deep = bisect.bisect_left(
            range(deepest + 1),
            True,
            key=lambda depth: len(self._gaps) - len(self._by_folder(depth)) < excess,
        )
        groups = self._by_folder(too_deep - 1).items()
        for folder, members in sorted(groups, key=lambda group: -len(group[1])):
            if excess <= 0:
                break
            for gap in members:
                del self._gaps[gap.path, gap.recursive]
            count = sum(gap.count for gap in members)
            damaged = any(gap.damaged for gap in members)
            self._gaps[folder, True] = Gap(folder, members[0].cause, count, True, damaged)
            excess -= len(members) - 1

    def _by_folder(self, depth: int) -> dict[bytes, list[Gap]]:
        groups = defaultdict(list)
        for gap in self._gaps.values():
            groups[b"/".join(gap.path.split(b"/", depth + 1)[: depth + 1]) or b"/"].append(gap)
        return groups


class _StoredGap(msgspec.Struct, omit_defaults=True):
    """The JSON form of a `Gap`, with its path quoted."""

    path: str
    cause: str = ""
    count: Annotated[int, msgspec.Meta(ge=1)] = 1
    recursive: bool = False
    damaged: bool = False


_StoredGaps = Annotated[list[_StoredGap], msgspec.Meta(max_length=limits.GAPS)]


class _Stored(msgspec.Struct, omit_defaults=True):
    """The JSON form of a `Coverage`."""

    version: int
    unread: _StoredGaps = []
    excluded: _StoredGaps = []
    rules: KeyRules | None = None
    exhaustive: bool = True


class _Holder(msgspec.Struct):
    """A snapshot's JSON, of which only the coverage record is decoded."""

    cloudrestic_coverage: _Stored | None = None


_decoder = msgspec.json.Decoder(_Holder)
_NO_RECORD = _Stored(VERSION, exhaustive=False)
_UNREADABLE = _Stored(
    VERSION,
    [
        _StoredGap(
            "/", "this version cannot read the snapshot's list of missing files", recursive=True
        )
    ],
    exhaustive=False,
)


def coverage_in(document: bytes) -> Coverage:
    """Return a snapshot's coverage. If its record is unreadable, anything may be missing."""
    return _coverage_of(_record_in(document))


def unread_in(document: bytes) -> tuple[Gap, ...]:
    """Return `coverage_in(document).unread`. For a complete snapshot this is faster."""
    record = _record_in(document)
    return _coverage_of(record).unread if record.unread else ()


def with_coverage(document: bytes, coverage: Coverage) -> bytes:
    """Return the snapshot's JSON with this coverage record."""
    rules = _converted(coverage.rules, lambda pattern: quote(as_bytes(pattern)))
    unread, excluded = _stored(coverage.unread), _stored(coverage.excluded)
    record = _Stored(VERSION, unread, excluded, rules, coverage.is_exhaustive)
    return edit(document, cloudrestic_coverage=record)


def _record_in(document: bytes) -> _Stored:
    try:
        record = decode(_decoder, document).cloudrestic_coverage if _FIELD in document else None
    except DamageError:
        return _UNREADABLE
    if record is None:
        return _NO_RECORD
    return record if record.version == VERSION else _UNREADABLE


def _coverage_of(record: _Stored) -> Coverage:
    try:
        rules = _converted(record.rules, lambda pattern: as_text(unquote(pattern)))
        return Coverage(_loaded(record.unread), _loaded(record.excluded), rules, record.exhaustive)
    except DamageError:
        return _coverage_of(_UNREADABLE)


def _stored(gaps: Iterable[Gap]) -> list[_StoredGap]:
    return [
        _StoredGap(
            quote(g.path), valid_text(g.cause)[:_LONGEST_CAUSE], g.count, g.recursive, g.damaged
        )
        for g in gaps
    ]


def _loaded(gaps: Iterable[_StoredGap]) -> tuple[Gap, ...]:
    return tuple(Gap(unquote(g.path), g.cause, g.count, g.recursive, g.damaged) for g in gaps)


def _converted(rules: KeyRules | None, convert: Callable[[str], str]) -> KeyRules | None:
    if rules is None:
        return None
    lists = rules.exclude, rules.exclude_unrecorded, rules.iexclude
    exclude, unrecorded, iexclude = (tuple(map(convert, patterns)) for patterns in lists)
    return replace(rules, exclude=exclude, exclude_unrecorded=unrecorded, iexclude=iexclude)
