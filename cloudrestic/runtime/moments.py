"""Parses a point in time that a user gives, such as `2026-11-01 22:08` or `2h ago`."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from cloudrestic.errors import InputError
from cloudrestic.runtime.arguments import as_time, expect

_RESTIC_FORMATS = [
    *(d + t for d in ("%Y-%m-%d", "%d.%m.%Y") for t in ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %z")),
    "%a %b %d %H:%M:%S %z %Z %Y",
]
_UNITS = {
    name: seconds
    for names, seconds in {
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
    }.items()
    for name in names.split()
}
_AMOUNT = r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([a-z]+)"


class RelativeTime(datetime):
    """A time that was given relative to now, so the same text gives another one later."""


def parse_any_time(text: str) -> datetime:
    """Parse a time in any of the formats that `restic find` takes."""
    for form in _RESTIC_FORMATS:
        with suppress(ValueError, OverflowError):
            return datetime.strptime(text.replace(":00 UTC", ":00 Z"), form).astimezone()
    raise ValueError(f"{text!r} is not a time such as 2012-11-01 or '2012-11-01 22:08:41 +0100'")


def parse_moment(text: str) -> datetime:
    """Parse a time in ISO 8601, in one of restic's forms, or as `yesterday` or `2h ago`."""
    words = " ".join(text.split())
    for parse in (_parse_relative, datetime.fromisoformat, parse_any_time):
        with suppress(ValueError, OverflowError):
            (moment := parse(words)).timestamp()
            return moment
    raise ValueError(
        f"{text[:80]!r} is not a time such as '2026-11-01 22:08', 2026-11-01T21:08Z, yesterday"
        " or '2h ago'"
    )


def as_moment(name: str, value: object) -> object:
    """Accept a `datetime`, or text for `parse_moment`."""
    expect(f"`{name}`", value, datetime | str)
    try:
        return as_time(name, parse_moment(value) if isinstance(value, str) else value)
    except ValueError as error:
        raise InputError(f"`{name}` is not valid: {error}", "correct it") from None


def refuse_moving_time(name: str, moment: datetime | None, max_duration: float | None) -> None:
    """Refuse a relative time for a task that takes several runs."""
    if max_duration and isinstance(moment, RelativeTime):
        raise InputError(
            f"with `max_duration`, a relative `{name}` would be another time in each run",
            f"give it as {moment.isoformat(timespec='seconds')}",
        )


def _parse_relative(text: str) -> datetime:
    if re.search("[0-9] ?M(?![a-zA-Z])", text):  # Many programs take that for months.
        raise ValueError(text)
    text = "1d ago" if text.lower() == "yesterday" else text.lower()
    amounts = re.findall(_AMOUNT, text)
    if not re.fullmatch(f"(?:{_AMOUNT} ?)+ ago", text) or any(u not in _UNITS for _, u in amounts):
        raise ValueError(text)
    seconds = sum(float(number) * _UNITS[unit] for number, unit in amounts)
    return RelativeTime.now(UTC) - timedelta(seconds=seconds)
