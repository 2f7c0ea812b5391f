"""Parses option values from text: durations, sizes, times and lists."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, cast

from cloudrestic.errors import InputError
from cloudrestic.runtime.arguments import LONGEST_SECONDS
from cloudrestic.runtime.moments import parse_any_time, parse_moment
from cloudrestic.runtime.options import OptionSpec, Syntax
from cloudrestic_backends.options import parse_size

_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_HOURS = {"h": 1, "d": 24, "w": 7 * 24, "y": 365 * 24}
_DURATION_PART = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h)"


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as `90s` or `1h30m`."""
    if text != "0" and not re.fullmatch(f"(?:{_DURATION_PART})+", text):
        raise ValueError(f"{text!r} is not a duration such as 30s, 5m or 1h30m")
    seconds = sum(float(number) * _UNITS[unit] for number, unit in re.findall(_DURATION_PART, text))
    if seconds == math.inf:
        raise ValueError("the duration has too many digits")
    return seconds


def parse_retention(text: str) -> float:
    """Return the seconds in a period such as `30d`. There is no `m`: it could mean two things."""
    if not (match := re.fullmatch(r"([0-9]{1,6})([hdwy])|0", text)):
        raise ValueError(f"{text!r} is not a period such as 12h, 30d, 4w or 1y")
    return int(match[1]) * _HOURS[match[2]] * 3600.0 if match[1] else 0.0


def parse_time(text: str) -> datetime:
    """Parse a local time in the one format that `restic backup --time` takes."""
    try:
        moment = datetime.strptime(text, "%Y-%m-%d %H:%M:%S" + ".%f" * ("." in text))
        moment.timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a time such as '2012-11-01 22:08:41'") from None
    return moment


def parse_iso_time(text: str) -> datetime:
    """Parse a date or a time in ISO 8601, with or without a time zone."""
    try:
        (moment := datetime.fromisoformat(text)).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(
            f"{text!r} is not a time such as '2026-11-01 22:08' or 2026-11-01T21:08Z"
        ) from None
    return moment


def parse_criteria(text: str) -> list[str]:
    """Split a list such as `host,paths`, in which singular and plural mean the same."""
    spellings = {"hosts": "host", "path": "paths", "tag": "tags"}
    return [spellings.get(name, name) for name in text.split(",") if name]


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    """Turn store options, each written `KEY=VALUE`, into a dictionary."""
    options: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        key, value = key.strip().lower(), value.strip()
        if rest := re.search(r"[^\w.-]", key):  # What follows may be a secret.
            raise InputError(
                f"the store option {key[: rest.end()]!r}... is not valid", "write KEY=VALUE"
            )
        if options.setdefault(key, value) != value:
            raise InputError(f"the store option {key} was given twice", "remove one of them")
    return options


def _parse_number(text: str) -> int:
    with suppress(ValueError):
        if (number := int(text)) >= 0:
            return number
    raise ValueError(f"{text!r} is not a whole number, 0 or more")


def _parse_number_or_unlimited(text: str) -> int | str:
    if text != "unlimited" and not re.fullmatch(r"\+?[0-9]{1,18}", text):
        raise ValueError(f"{text!r} is neither a number of snapshots nor unlimited")
    return text if text == "unlimited" else int(text)


class Notation(NamedTuple):
    """How the values of one syntax are read from text, and how a default is written."""

    metavar: str
    parse: Callable[[Any], object] = str
    """Raises `ValueError` for bad text. It gets all values at once if the flag repeats."""
    write: Callable[[Any], object] = str
    repeats: bool = False
    may_be_empty: bool = False
    """Whether empty text counts as no value, as it does when a script's variable is not set."""


NOTATIONS: dict[Syntax, Notation] = {
    "text": Notation("TEXT"),
    "list": Notation("TEXT", tuple, tuple, repeats=True),
    "patterns": Notation("PATTERN", tuple, tuple, repeats=True),
    "pairs": Notation("KEY=VALUE", parse_pairs, repeats=True),
    "criteria": Notation("A,B", parse_criteria, ",".join),
    "number": Notation("N", _parse_number),
    "number or unlimited": Notation("N", _parse_number_or_unlimited),
    "size": Notation("SIZE", parse_size, lambda size: f"{size >> 20}M", may_be_empty=True),
    "MiB": Notation("MIB", lambda text: _parse_number(text) << 20, lambda size: None),
    "KiB": Notation("KIB", lambda text: _parse_number(text) << 10),
    "duration": Notation("DURATION", parse_duration, lambda s: f"{s / 60:g}m", may_be_empty=True),
    "retention": Notation("PERIOD", parse_retention, may_be_empty=True),
    "time": Notation("TIME", parse_time, may_be_empty=True),
    "ISO time": Notation("TIME", parse_iso_time, may_be_empty=True),
    "any time": Notation("TIME", parse_any_time, may_be_empty=True),
    "moment": Notation("TIME", parse_moment),
}


def parse_option(option: OptionSpec, text: object) -> object:
    """Return the Python value of an option's text, or None to use the option's default."""
    notation = NOTATIONS[option.kind.syntax]
    if text is None or text == ():
        return None
    if isinstance(text, tuple) and option.zero_is_default:
        text = tuple(filter(None, text))
    if text == "" and notation.may_be_empty:
        text = "0" if option.kind.syntax == "duration" and option.default else None
    value = None if text is None else notation.parse(text)
    if option.kind.syntax == "duration" and cast(float, value or 0) > LONGEST_SECONDS:
        try:
            value = option.kind.check(option.name, value)  # A time limit takes it as no limit.
        except InputError:
            raise ValueError(f"{text!r} is longer than 292 years") from None
    return None if option.zero_is_default and not value else value
