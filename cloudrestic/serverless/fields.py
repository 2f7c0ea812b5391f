"""Builds the options of the API from the fields of an event, which have the same names."""

import difflib
import typing
from collections.abc import Mapping
from datetime import MAXYEAR, MINYEAR, datetime
from typing import Any, TypeVar

import msgspec

from cloudrestic import InputError
from cloudrestic.config.values import NOTATIONS
from cloudrestic.runtime.options import DeclaredOptions, OptionSpec, Syntax, declared

T = TypeVar("T")
D = TypeVar("D", bound=DeclaredOptions)

_JSON_TYPES: dict[Syntax, Any] = {
    "duration": float,
    "list": list[str],
    "moment": datetime,
    "number": int,
}
"""The JSON type of an option whose Python type includes something that JSON lacks."""


class Fields:
    """The fields of one event. `reject_unknown` fails on any field that was never asked for."""

    def __init__(self, event: Mapping[str, object]) -> None:
        self._values = {str(name).replace("-", "_"): value for name, value in event.items()}
        self._known = {"action"}

    def take(self, name: str, kind: type[T], default: T, syntax: Syntax = "text") -> T:
        """Return a field's value. Durations, sizes and times may be written as for flags."""
        self._known.add(name)
        value = self._values.get(name)
        if value is None:
            return default
        try:
            msgspec.json.encode(value)  # This fails for text that is not Unicode.
            if isinstance(value, str) and syntax in (
                "duration",
                "size",
                "number or unlimited",
                "moment",
            ):
                value = NOTATIONS[syntax].parse(value)
            is_parsed = isinstance(value, datetime)
            converted = (
                typing.cast(T, value) if is_parsed else msgspec.convert(value, kind, strict=False)
            )
            if isinstance(converted, datetime) and converted.year in (MINYEAR, MAXYEAR):
                # Go and .NET write these years for a time that was never set.
                raise ValueError(f"it is in the year {converted.year}")
            return converted
        except (ValueError, TypeError, RecursionError, msgspec.ValidationError) as error:
            raise InputError(f"the event's {name} is not valid: {error}", "correct it") from None

    def options(self, kind: type[D], **defaults: object) -> D:
        """Build options. The fields of a nested class, such as a filter, are at the top level."""
        hints, chosen = typing.get_type_hints(kind), dict(defaults)
        for spec in (spec for spec in declared(kind) if spec.in_events):
            if spec.kind.syntax == "nested":
                chosen[spec.name] = self.options(spec.default)
            else:
                json_type = _json_type(spec, hints[spec.name])
                value = self.take(spec.name, json_type, None, spec.kind.syntax)
                chosen |= {} if value is None else {spec.name: value}
        return kind(**chosen)

    def reject_unknown(self) -> None:
        for name in sorted(self._values.keys() - self._known):
            near = difflib.get_close_matches(name, self._known, n=1)
            raise InputError(
                f"this action has no field {name[:80]!r}",
                f"did you mean {near[0]}?" if near else f"it has {', '.join(sorted(self._known))}",
            )


def _json_type(spec: OptionSpec, hint: Any) -> Any:
    if spec.kind.syntax == "text":
        return str | int if int in typing.get_args(hint) else str
    return _JSON_TYPES.get(spec.kind.syntax, hint)
