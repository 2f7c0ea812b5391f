"""Declares each option once, as a field of a dataclass.

The declaration gives the option's type, default and help text. Its command-line flag, profile key,
environment variable, event field, documentation and type check all derive from that.
"""

import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from cloudrestic.errors import InputError
from cloudrestic.runtime.arguments import (
    as_list,
    as_seconds_or_zero,
    as_time,
    expect,
    expect_clean_text,
    expect_count,
    expect_switches,
)
from cloudrestic.runtime.moments import as_moment

Stored = TypeVar("Stored")
Accepted = TypeVar("Accepted")

if TYPE_CHECKING:

    class Converted(Generic[Stored, Accepted]):
        """The type of a field that accepts a second type, and converts it to the first."""

        def __get__(self, options: object, owner: object) -> Stored: ...
        def __set__(self, options: object, value: Stored | Accepted) -> None: ...

else:

    class Converted:
        def __class_getitem__(cls, types):
            return types[0] | types[1]


Duration = Converted[float, timedelta]
OptionalDuration = Converted[float | None, timedelta]
Days = Converted[int, timedelta]
Moment = Converted[datetime | None, str]

Syntax = Literal[
    "switch",
    "counter",
    "text",
    "list",
    "patterns",
    "number",
    "number or unlimited",
    "size",
    "MiB",
    "KiB",
    "duration",
    "retention",
    "time",
    "ISO time",
    "any time",
    "moment",
    "criteria",
    "pairs",
    "nested",
]
"""How a value is written as text. `config.values` has the parser of each."""


@dataclass(frozen=True)
class ValueType:
    """A type of option value."""

    syntax: Syntax
    check: Callable[[str, Any], object]
    """Takes the option's name and a Python value. Returns the value to store, or raises."""
    unit: str = ""
    """What a Python caller must know beyond the type annotation."""
    choices: tuple[str, ...] = ()
    ignores_case: bool = False


@dataclass(frozen=True, kw_only=True)
class OptionSpec:
    """The declaration of one option. `option` describes the fields."""

    kind: ValueType
    help: str
    name: str = ""
    default: Any = None
    flags: str = ""
    flag_help: str = ""
    metavar: str = ""
    env: str = ""
    on_command_line: Literal["flag", "argument", "no"] = "flag"
    in_events: bool = True
    zero_is_default: bool = False
    files_into: str = ""


def option(
    default: object,
    kind: ValueType,
    help: str,
    *,
    flags: str = "",
    flag_help: str = "",
    metavar: str = "",
    env: str = "",
    on_command_line: Literal["flag", "argument", "no"] = "flag",
    in_events: bool = True,
    zero_is_default: bool = False,
    files_into: str = "",
    in_repr: bool = True,
) -> Any:
    """Declare a field of a `DeclaredOptions` dataclass.

    default: The default value, or a class to call for it.
    help: The description for Python and for `--help`. Name other options in backticks.
    flags: A short flag such as "-n", or all spellings if the field's name is not the flag's.
        A switch that is on by default gets the flag `--no-NAME`.
    flag_help: Replaces `help` in `--help`, where that would not fit the flag.
    metavar: The value's name in `--help`. Profiles resolve a FILE or DIR relative to their file.
    env: The environment variable that stands in for the flag. The library does not read it.
    in_events: Whether a serverless event may set the option.
    zero_is_default: Whether 0 or empty text on the command line selects the default.
    files_into: For patterns, the field that takes those from `--NAME-file`, if not this one.
    """
    declaration = OptionSpec(
        kind=kind,
        help=help,
        flags=flags,
        flag_help=flag_help,
        metavar=metavar,
        env=env,
        on_command_line=on_command_line,
        in_events=in_events,
        zero_is_default=zero_is_default,
        files_into=files_into,
    )
    metadata = {OptionSpec: declaration}
    if isinstance(default, type):  # Store options may hold credentials, so repr leaves them out.
        is_shown = kind.syntax != "pairs"
        return dataclasses.field(default_factory=default, repr=is_shown, metadata=metadata)
    return dataclasses.field(default=default, repr=in_repr, metadata=metadata)


class DeclaredOptions:
    """The base class of options. It checks the fields that were declared with `option`."""

    _declared: tuple[OptionSpec, ...] = ()

    def __init_subclass__(cls) -> None:
        own = tuple(
            dataclasses.replace(field.metadata[OptionSpec], name=name, default=_default_of(field))
            for name, field in vars(cls).items()
            if isinstance(field, dataclasses.Field) and OptionSpec in field.metadata
        )
        cls._declared += own
        if own:
            lines = (f"    {o.name}: {o.help} {o.kind.unit}".rstrip() for o in own)
            cls.__doc__ = "\n".join(
                [inspect.cleandoc(cls.__doc__ or ""), "", "Attributes:", *lines]
            )

    def __post_init__(self) -> None:
        for each in self._declared:
            value = getattr(self, each.name)
            if value is not each.default:
                value = each.kind.check(each.name, value)
                expect_clean_text(f"`{each.name}`", value)
                object.__setattr__(self, each.name, value)

    def _refuse_together(self, first: str, second: str) -> None:
        if getattr(self, first) and getattr(self, second):
            raise clash(first, second)


def declared(options: type[DeclaredOptions]) -> tuple[OptionSpec, ...]:
    """Return the declarations of a class of options, in the order of its fields."""
    return options._declared


def clash(first: str, second: str) -> InputError:
    return InputError(f"`{first}` and `{second}` cannot be used together", "choose one of them")


def of_type(kind: Any) -> Callable[[str, object], object]:
    """Make a check that only tests the value's type."""

    def check(name: str, value: object) -> object:
        expect(f"`{name}`", value, kind)
        return value

    return check


def choice(choices: Iterable[str], *, ignores_case: bool = False) -> ValueType:
    """Make the type of an option that takes one of some words. Only flags can ignore case."""
    words = tuple(choices)

    def check(name: str, value: object) -> object:
        if value not in words:
            raise InputError(f"`{name}` cannot be {value!r}", f"use one of {', '.join(words)}")
        return value

    return ValueType("text", check, choices=words, ignores_case=ignores_case)


def _default_of(field: "dataclasses.Field[Any]") -> object:
    return field.default_factory if field.default is dataclasses.MISSING else field.default


def _check_switch(name: str, value: object) -> object:
    expect_switches(**{name: value})
    return value


def _check_count(name: str, value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    expect_count(f"`{name}`", value)
    return value


def _check_pairs(name: str, value: Any) -> dict[str, str]:
    expect(f"`{name}`", value, Mapping)
    return {str(key): str(text) for key, text in value.items()}


SWITCH = ValueType("switch", _check_switch)
TEXT = ValueType("text", of_type(str))
PATH = ValueType("text", of_type(str | os.PathLike))
LIST = ValueType("list", as_list)
NUMBER = ValueType("number", _check_count)
SIZE = ValueType("size", _check_count, "In bytes.")
DURATION = ValueType("duration", as_seconds_or_zero, "In seconds.")
TIME = ValueType("time", as_time, "A naive datetime is local time.")
MOMENT = ValueType("moment", as_moment, "Give a datetime, or text as on the command line.")
STORE_OPTIONS = ValueType("pairs", _check_pairs)
