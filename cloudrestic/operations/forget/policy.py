"""Applies a retention policy to a group of snapshots. Any one rule is enough to keep one."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.times import DAY, year_month_day
from cloudrestic.operations.forget.options import PERIODS, Count, ForgetOptions
from cloudrestic.operations.forget.period import CalendarPeriod
from cloudrestic.repository.snapshots import SnapshotFilter, passing, split_tags
from cloudrestic.runtime.clock import SECOND

_Reasons = Iterator[tuple[Snapshot, str]]

_PERIOD_OF: dict[str, Callable[[int], object]] = {
    "hourly": lambda seconds: seconds // 3600,
    "daily": lambda seconds: seconds // DAY,
    "weekly": lambda seconds: (seconds // DAY + 3) // 7,  # 1970 began on a Thursday.
    "monthly": lambda seconds: year_month_day(seconds // DAY)[:2],
    "yearly": lambda seconds: year_month_day(seconds // DAY)[0],
}


def reasons_to_keep(
    newest_first: Sequence[Snapshot], options: ForgetOptions, now_ns: int
) -> dict[str, list[str]]:
    """Return the reasons to keep each snapshot, by ID. They are worded as in restic's JSON."""
    reasons: dict[str, list[str]] = {}
    for snapshot, reason in _matches(newest_first, options, now_ns):
        reasons.setdefault(snapshot.id, []).append(reason)
    return reasons


def last_complete(newest_first: Sequence[Snapshot], kept: Collection[str]) -> dict[str, list[str]]:
    """If every kept snapshot is incomplete, return the newest complete one with its reason."""
    if not kept or not all(s.unread for s in newest_first if s.id in kept):
        return {}
    complete = next((s for s in newest_first if not s.unread), None)
    return {complete.id: ["newest complete snapshot"]} if complete else {}


def _matches(snapshots: Sequence[Snapshot], options: ForgetOptions, now_ns: int) -> _Reasons:
    latest = next((s for s in snapshots if s.time_ns < now_ns), None)

    def within(span: CalendarPeriod) -> Callable[[Snapshot], bool]:
        start = span.before(latest.time_ns, latest.utc_offset) if latest else None
        return lambda snapshot: bool(span) and (start is None or snapshot.time_ns > start)

    for tags in options.keep_tag:
        reason = f"has tags [{', '.join(split_tags([tags]))}]"
        yield from ((s, reason) for s in passing(snapshots, SnapshotFilter(tags=[tags])))
    span = CalendarPeriod.parse(options.keep_within)
    yield from ((s, f"within {span}") for s in filter(within(span), snapshots))
    yield from _first(options.keep_last, ((s, "last snapshot") for s in snapshots))
    for period in PERIODS:
        count = getattr(options, f"keep_{period}")
        yield from _first(count, _one_per_period(snapshots, period, f"{period} snapshot"))
    for period in PERIODS:
        span = CalendarPeriod.parse(getattr(options, f"keep_within_{period}"))
        is_within, reason = within(span), f"{period} within {span}"
        yield from (v for v in _one_per_period(snapshots, period, reason) if is_within(v[0]))


def _one_per_period(snapshots: Sequence[Snapshot], period: str, reason: str) -> _Reasons:
    """Yield the newest snapshot of each period, and finally the oldest snapshot of all.

    Periods are counted in each snapshot's own time zone.
    """
    period_of = _PERIOD_OF[period]
    for _, run in itertools.groupby(
        snapshots, lambda s: period_of(s.time_ns // SECOND + s.utc_offset)
    ):
        newest, *older = run
        yield newest, reason
        if older and older[-1] is snapshots[-1]:
            yield older[-1], f"oldest {reason}"


def _first(count: Count, reasons: _Reasons) -> _Reasons:
    return reasons if count == "unlimited" else itertools.islice(reasons, count)
