"""Checks the types of the arguments that callers pass to the API."""

import math
import os
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from types import UnionType
from typing import Any, TypeVar, get_args

from cloudrestic.errors import InputError

T = TypeVar("T")

LONGEST_SECONDS = (1 << 63) // 10**9
"""The longest duration, about 292 years. restic and the system's timers both end there."""

_NOT_FOR_THE_SYSTEM = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
"""NUL, and the surrogates that do not stand for a byte."""


def expect(name: str, value: object, kind: type | UnionType) -> None:
    """Raise `InputError` unless the value has this type. The message calls the value `name`."""
    if not isinstance(value, kind):
        choices = [kind] if isinstance(kind, type) else get_args(kind)
        kinds = (choice.__name__.replace("NoneType", "None") for choice in choices)
        raise InputError(
            f"{name} cannot be of type {type(value).__name__}", f"pass {' or '.join(kinds)}"
        )


def expect_count(name: str, value: object) -> None:
    """Raise `InputError` unless the value is an integer from 0 to 2^63 - 1."""
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value < 1 << 63:
        raise InputError(f"{name} cannot be {_brief(value)}", "give a whole number, 0 or more")


def expect_clean_text(name: str, value: object) -> None:
    """Refuse text that no path, command or header can hold, alone or in a list.

    The error does not quote the text, because it may be a command with a token in it.
    """
    for item in value if isinstance(value, list | tuple) else [value]:
        text = os.fsdecode(item) if isinstance(item, str | os.PathLike) else ""
        if found := _NOT_FOR_THE_SYSTEM.search(text):
            raise InputError(f"{name} cannot contain the character {found[0]!a}", "remove it")


def expect_switches(**switches: object) -> None:
    """Refuse text as a truth value, because Python would treat "no" as true."""
    for name, value in switches.items():
        if isinstance(value, str | bytes):
            raise InputError(
                f"`{name}` cannot be of type {type(value).__name__}", "pass True or False"
            )


def expect_list(name: str, value: object) -> None:
    """Refuse one value in place of a list: `exclude="*.o"` would exclude `*`, and so everything."""
    if value is None:
        raise InputError(f"`{name}` takes a list, not None", f"write {name}=[], or leave it out")
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InputError(f"`{name}` takes a list, not one value", f"write {name}=[{value!r}]")


def as_path(name: str, value: Any) -> bytes:
    """Accept a path as text, as bytes or as a path object."""
    expect(name, value, str | bytes | os.PathLike)
    expect_clean_text(name, os.fsdecode(value))
    return os.fsencode(value)


def as_list(name: str, value: Any) -> tuple[str, ...]:
    """Turn any iterable of text or paths into a tuple of text."""
    expect_list(name, value)
    items = tuple(value)
    for item in items:
        expect(f"an item of `{name}`", item, str | bytes | os.PathLike)
    return tuple(map(os.fsdecode, items))


def as_seconds(name: str, value: object) -> float:
    """Accept a duration as a number of seconds or as a `timedelta`."""
    if abs(seconds := as_any_seconds(name, value)) > LONGEST_SECONDS:
        raise InputError(f"`{name}` cannot be {_brief(seconds)}", "give at most 292 years")
    return seconds


def as_any_seconds(name: str, value: object) -> float:
    """Accept a duration of any length. The caller must cap it."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(
            f"`{name}` cannot be of type {type(value).__name__}", "pass seconds or a timedelta"
        )
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"`{name}` cannot be NaN", "pass seconds or a timedelta")
    return value


def as_patience(name: str, value: object) -> float:
    """Accept the longest time that something may take. A huge number is a way to say no limit."""
    if (seconds := as_any_seconds(name, 0.0 if value is None else value)) == math.inf:
        raise InputError(f"`{name}` cannot be infinite", "pass a long time, such as a year")
    return min(max(seconds, -LONGEST_SECONDS), LONGEST_SECONDS)


def as_seconds_or_zero(name: str, value: object) -> float:
    """Accept a duration as `as_seconds` does, or None for no time at all."""
    return as_seconds(name, 0.0 if value is None else value)


def as_time(name: str, value: Any) -> object:
    """Accept a `datetime`, unless it is too near the year 1 or 9999 to be read as local time."""
    expect(f"`{name}`", value, datetime)
    try:
        value.timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"`{name}` cannot be {value}", "check the year") from None
    return value


def as_days(name: str, value: object) -> int:
    """Accept a number of days, or a `timedelta` of whole days."""
    if isinstance(value, timedelta) and not value % timedelta(days=1):
        value = value.days
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value < 1 << 63:
        raise InputError(f"`{name}` cannot be {_brief(value)}", "give a whole number of days")
    return value


def options_or_default(options: T | None, kind: type[T]) -> T:
    expect("the options argument", options, kind | None)
    return kind() if options is None else options


def _brief(value: object) -> str:
    """Describe a value for an error. Python refuses to print a number with thousands of digits."""
    if isinstance(value, int) and abs(value) >= 10**30:
        return "a number with more than 30 digits"
    return str(value) if isinstance(value, timedelta) else repr(value)
