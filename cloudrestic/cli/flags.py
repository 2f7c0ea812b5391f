"""Generates click flags from declared options, and builds the options from the parsed values."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Generic, TypeVar

import click

from cloudrestic.config import list_files
from cloudrestic.config.environment import value_in_environment
from cloudrestic.config.values import NOTATIONS, parse_option
from cloudrestic.runtime.options import DeclaredOptions, OptionSpec, declared

D = TypeVar("D", bound=DeclaredOptions)

Values = dict[str, Any]
"""What click has parsed, by the names of its parameters."""

_ARGUMENT = re.compile(r"(?<![^\s(])`(\w+)(?:=([^`]*))?`(?![^\s.,;:)])")


class Flag(click.Option):
    """The flag of a declared option. Its value is a Python value, or None for the default."""

    def __init__(self, spec: OptionSpec) -> None:
        self.spec = spec
        self.is_negated = spec.kind.syntax == "switch" and spec.default is True
        names = spec.flags.split()
        if "--" not in spec.flags:
            names.append(f"--{'no-' * self.is_negated}{spec.name.replace('_', '-')}")
        help, variable = spec.flag_help or spec.help, f" [${spec.env}]" * bool(spec.env)
        if spec.kind.syntax == "switch":
            super().__init__(names, is_flag=True, envvar=spec.env or None, help=help + variable)
        elif spec.kind.syntax == "counter":
            super().__init__(names, count=True, help=help)
        else:
            notation, kind = NOTATIONS[spec.kind.syntax], spec.kind
            has_default = spec.default and not isinstance(spec.default, type)
            default: Any = notation.write(spec.default) if has_default else None
            if default:
                help += f" The default is {' '.join(default) if notation.repeats else default}."
            super().__init__(
                names,
                type=click.Choice(kind.choices, not kind.ignores_case) if kind.choices else str,
                default=default,
                multiple=notation.repeats,
                metavar=None if kind.choices else spec.metavar or notation.metavar,
                envvar=None if notation.repeats else spec.env or None,
                callback=self._parse,
                help=help + variable,
            )

    def _parse(self, context: click.Context, flag: click.Parameter, text: object) -> object:
        if self.multiple and not text:  # click would split the variable at white space.
            return value_in_environment(self.spec)
        try:
            return parse_option(self.spec, text)
        except ValueError as error:
            raise click.BadParameter(str(error), context, flag) from None


class FlagSet(Generic[D]):
    """The flags and arguments of one class of options."""

    def __init__(
        self,
        kind: type[D],
        *,
        only: Collection[str] = (),
        without: Collection[str] = (),
        respelled: Mapping[str, str] | None = None,
        prefix: str = "",
    ) -> None:
        """`only` and `without` select fields, and `respelled` gives some of them other flags.

        `prefix` makes the flags those of a command's source repository.
        """
        self.kind = kind
        self.parameters: list[click.Parameter] = []
        self._own: dict[str, click.Parameter] = {}
        self._pattern_files: list[tuple[OptionSpec, Flag]] = []
        self._nested: dict[str, FlagSet[Any]] = {}
        for spec in declared(kind):
            is_wanted = spec.name not in without and (not only or spec.name in only)
            if is_wanted and spec.on_command_line != "no":
                self._add(_for_source(spec, prefix) if prefix else spec, respelled or {})
        for flag in self.flags:
            flag.help = with_flag_names(flag.help or "", self.flags)

    @property
    def flags(self) -> list[Flag]:
        return [parameter for parameter in self.parameters if isinstance(parameter, Flag)]

    def take(self, values: Values, warn: list_files.Warn) -> Values:
        """Remove this set's values from `values`, and return them as the class's arguments."""
        fields: Values = {}
        for name, parameter in self._own.items():
            if (value := values.pop(str(parameter.name))) is not None:
                is_negated = isinstance(parameter, Flag) and parameter.is_negated
                fields[name] = not value if is_negated else value
        for spec, flag in self._pattern_files:
            files, name = values.pop(str(flag.name)) or (), spec.files_into or spec.name
            fields[name] = [*fields.get(name, ()), *list_files.read_patterns(files, warn)]
            if files and not fields[name] and "include" in name:
                raise click.UsageError(f"there is no pattern in {flag.opts[0]} {files[0]}")
        return fields | {name: each.build(values, warn) for name, each in self._nested.items()}

    def build(self, values: Values, warn: list_files.Warn) -> D:
        """Remove this set's values from `values`, and return the options that they make."""
        return self.kind(**self.take(values, warn))

    def _add(self, spec: OptionSpec, respelled: Mapping[str, str]) -> None:
        if spec.kind.syntax == "nested":
            self._nested[spec.name] = nested = FlagSet(spec.default, respelled=respelled)
            self.parameters += nested.parameters
            return
        parameter: click.Parameter
        if spec.on_command_line == "flag":
            parameter = Flag(dataclasses.replace(spec, flags=respelled.get(spec.name, spec.flags)))
        elif spec.kind.syntax == "list":
            parameter = click.Argument([spec.name], nargs=-1)
        else:
            parameter = click.Argument([spec.name], default=spec.default)
        self._own[spec.name] = parameter
        self.parameters.append(parameter)
        if spec.kind.syntax == "patterns":
            help = f"Read patterns for `{spec.name}` from this file, one on each line."
            file = OptionSpec(name=f"{spec.name}_file", kind=spec.kind, help=help, metavar="FILE")
            self._pattern_files.append((spec, flag := Flag(file)))
            self.parameters.append(flag)


def with_flag_names(text: str, parameters: Iterable[click.Parameter], data: str = "") -> str:
    """Replace the arguments that a library message names in backticks with their flags.

    A name that also occurs in `data`, such as a path that the message quotes, is left as it is.
    """
    if "`" not in text:
        return text
    options = [each for each in parameters if isinstance(each, click.Option)]
    by_name = {each.name: each for each in options}
    by_name |= {o.spec.name: o for o in options if isinstance(o, Flag) and not _is_for_source(o)}

    def spell(match: re.Match[str]) -> str:
        name, value = match.groups()
        if match[0] in data:
            return match[0]
        if name == "filter" and "tags" in by_name:
            return "--host, --tag or --path"
        if not (option := by_name.get(name)):
            return match[0]
        flag = next(each for each in option.opts if each.startswith("--"))
        if not option.is_flag:
            return flag if value is None else flag + " " + value.strip("\"'")
        is_negated = isinstance(option, Flag) and option.is_negated
        return flag if (value == "False") == is_negated else match[0]

    return _ARGUMENT.sub(spell, text)


def _for_source(spec: OptionSpec, prefix: str) -> OptionSpec:
    infix = f"RESTIC_{prefix.upper().replace('-', '_')}"
    help = spec.help.replace("repository", "source repository", 1)
    return dataclasses.replace(
        spec,
        flags=f"--{prefix}{spec.name.replace('_', '-')}",
        env=spec.env.replace("RESTIC_", infix),
        help=help.replace("RESTIC_", infix),
    )


def _is_for_source(flag: Flag) -> bool:
    return flag.opts[0].startswith("--from-")
