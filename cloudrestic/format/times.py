"""Converts between Go's timestamp strings and integer nanoseconds since 1970.

`datetime` is not enough for this: it has neither nanoseconds nor the year 0.
"""

import re
import time
from datetime import date, datetime, timedelta
from functools import lru_cache

from cloudrestic.errors import DamageError

UNSET = "0001-01-01T00:00:00Z"
DAY = 86400

_SECOND = 10**9
_DAYS_IN_400_YEARS = 146097
_YEAR_2000 = date(2000, 1, 1)
_DAYS_TO_2000 = 10957

_TIME = re.compile(
    r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:[.,](\d{1,9})\d*)?(Z|[+-]\d\d:\d\d)", re.ASCII
)


def nanoseconds(moment: datetime) -> int:
    """Convert a `datetime` to nanoseconds since 1970. A naive one is read as local time."""
    return int(moment.replace(microsecond=0).timestamp()) * _SECOND + moment.microsecond * 1000


def local_offset(ns: int) -> int:
    """Return the local zone's offset at that time, in seconds east of UTC."""
    try:
        return time.localtime(ns // _SECOND).tm_gmtoff
    except (OverflowError, OSError, ValueError):
        return 0


def year_month_day(days: int) -> tuple[int, int, int]:
    """Convert a number of days since 1970 to a date."""
    # The calendar repeats every 400 years, which brings any day into the range of `date`.
    cycles, days = divmod(days - _DAYS_TO_2000, _DAYS_IN_400_YEARS)
    day = _YEAR_2000 + timedelta(days)
    return day.year + 400 * cycles, day.month, day.day


def day_number(year: int, month: int, day: int) -> int:
    """Convert a date to days since 1970. Raises `ValueError` if there is no such date."""
    cycles, year = divmod(year - 2000, 400)
    days = (date(2000 + year, month, day) - _YEAR_2000).days
    return days + cycles * _DAYS_IN_400_YEARS + _DAYS_TO_2000


def format_time(ns: int, offset: int | None = None) -> str:
    """Format a time in the local zone, or at `offset`. The year is clamped to 0000 to 9999."""
    seconds, fraction = divmod(ns, _SECOND)
    clock, zone = _format_seconds(seconds, offset, time.tzname, time.timezone)
    return f"{clock}.{fraction:09d}".rstrip("0") + zone if fraction else clock + zone


def parse_time(text: str) -> tuple[int, int]:
    """Parse a time into nanoseconds since 1970 and its offset in seconds east of UTC."""
    match = _TIME.fullmatch(text)
    if match is None:
        raise DamageError(f"{text[:40]!r} is not a time")
    clock, fraction, zone = match.groups()
    seconds, offset = _parse_seconds(clock, zone)
    return seconds * _SECOND + (int(fraction.ljust(9, "0")) if fraction else 0), offset


@lru_cache(maxsize=4096)
def _format_seconds(seconds: int, offset: int | None, *local_zone: object) -> tuple[str, str]:
    """Format the date and time, and the zone. `local_zone` only serves as part of the cache key."""
    if offset is None:
        offset = local_offset(seconds * _SECOND)
    days, rest = divmod(seconds + offset, DAY)
    year, month, day = year_month_day(days)
    month_day = f"{month:02d}-{day:02d}"
    if year > 9999 and month_day == "02-29":
        month_day = "03-01"
    clock = f"{rest // 3600:02d}:{rest // 60 % 60:02d}:{rest % 60:02d}"
    hours, minutes = divmod(abs(offset) // 60, 60)
    zone = f"{'-' if offset <= -60 else '+'}{hours:02d}:{minutes:02d}" if offset else "Z"
    return f"{min(max(year, 0), 9999):04d}-{month_day}T{clock}", zone


@lru_cache(maxsize=4096)
def _parse_seconds(clock: str, zone: str) -> tuple[int, int]:
    year, month, day, hour, minute, second = map(int, re.split("[-T:]", clock))
    offset = 0 if zone == "Z" else int(zone[1:3]) * 3600 + int(zone[4:]) * 60
    offset = -offset if zone[0] == "-" else offset
    try:
        days = day_number(year, month, day)
    except ValueError:
        days = None
    if days is None or hour > 23 or minute > 59 or second > 59 or abs(offset) > 25 * 3600:
        raise DamageError(f"{clock + zone!r} is not a time")
    return days * DAY + hour * 3600 + minute * 60 + second - offset, offset


def json_time(ns: int) -> str | None:
    """Format a time for JSON output. 0 stands for no time, and gives None."""
    return format_time(ns) if ns else None
