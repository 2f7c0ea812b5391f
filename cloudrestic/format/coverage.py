"""The record of what a snapshot lacks. docs/compatibility.md describes its stored form."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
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
    """Something that a snapshot lacks."""

    path: bytes
    """Where it would be in the snapshot. For a bucket, that is `/` and the key."""
    cause: str = ""
    count: int = 1
    """How many files, objects or folders it stands for."""
    recursive: bool = False
    """Whether it stands for things below `path` too."""
    damaged: bool = False
    """Whether the snapshot may have a file here of which `repair snapshots` has dropped parts."""


@dataclass(frozen=True)
class KeyRules:
    """The exclusions of a bucket's backup, named as in `BackupOptions`."""

    exclude: tuple[str, ...] = ()
    exclude_unrecorded: tuple[str, ...] = ()
    iexclude: tuple[str, ...] = ()
    exclude_larger_than: int | None = None


@dataclass(frozen=True)
class Coverage:
    unread: tuple[Gap, ...] = ()
    excluded: tuple[Gap, ...] = ()
    """Except for what the patterns of `rules` match."""
    rules: KeyRules | None = None
    is_exhaustive: bool = True
    """False if the snapshot has no record, or was derived from one that had none."""


class GapList:
    """Collects gaps in bounded memory. Past the bound, it names their common parents instead."""

    def __init__(self, gaps: Iterable[Gap] = ()) -> None:
        self._gaps = {(gap.path, gap.recursive): gap for gap in gaps}

    def __iter__(self) -> Iterator[Gap]:
        return (self._gaps[key] for key in sorted(self._gaps))

    def __bool__(self) -> bool:
        return bool(self._gaps)

    def covers(self, path: bytes) -> bool:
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
        """Add the gaps of another look at the same source. Those known already count once."""
        for gap in [gap for gap in gaps if gap.damaged or self._around(gap.path) is None]:
            self.add(gap)

    def discard(self, path: bytes) -> None:
        """Remove the gap of this one file or object. A gap of a folder above it stays."""
        self._gaps.pop((path, False), None)

    def _around(self, path: bytes) -> Gap | None:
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
    path: str
    cause: str = ""
    count: Annotated[int, msgspec.Meta(ge=1)] = 1
    recursive: bool = False
    damaged: bool = False


_StoredGaps = Annotated[list[_StoredGap], msgspec.Meta(max_length=limits.GAPS)]


class _Stored(msgspec.Struct, omit_defaults=True):
    version: int
    unread: _StoredGaps = []
    excluded: _StoredGaps = []
    rules: KeyRules | None = None
    exhaustive: bool = True


class _Holder(msgspec.Struct):
    cloudrestic_coverage: _Stored | None = None


_decoder = msgspec.json.Decoder(_Holder)
_UNKNOWN = Coverage(is_exhaustive=False)
_UNREADABLE = Coverage(
    unread=(Gap(b"/", "this version cannot read the record of what it lacks", recursive=True),),
    is_exhaustive=False,
)


def coverage_in(document: bytes) -> Coverage:
    """Read a snapshot's record. If it cannot be read, the snapshot may lack anything."""
    try:
        stored = decode(_decoder, document).cloudrestic_coverage if _FIELD in document else None
        if stored is None or stored.version != VERSION:
            return _UNREADABLE if stored else _UNKNOWN
        rules = _converted(stored.rules, lambda pattern: as_text(unquote(pattern)))
        return Coverage(_loaded(stored.unread), _loaded(stored.excluded), rules, stored.exhaustive)
    except DamageError:
        return _UNREADABLE


def unread_in(document: bytes) -> tuple[Gap, ...]:
    """The same as `coverage_in(document).unread`, but quicker for a complete snapshot."""
    with suppress(DamageError):
        stored = decode(_decoder, document).cloudrestic_coverage if _FIELD in document else None
        if stored is None or (stored.version == VERSION and not stored.unread):
            return ()
    return coverage_in(document).unread


def with_coverage(document: bytes, coverage: Coverage) -> bytes:
    rules = _converted(coverage.rules, lambda pattern: quote(as_bytes(pattern)))
    unread, excluded = _stored(coverage.unread), _stored(coverage.excluded)
    record = _Stored(VERSION, unread, excluded, rules, coverage.is_exhaustive)
    return edit(document, cloudrestic_coverage=record)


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
    return KeyRules(exclude, unrecorded, iexclude, rules.exclude_larger_than)
