"""Named profiles in a TOML file, which give the flags their defaults."""

import difflib
import itertools
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import click
import platformdirs

from cloudrestic import InputError
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.text_files import read_text
from cloudrestic_backends.bucket import is_bucket_url

SOURCES, OPTIONS = "sources", "options"

_ALIASES = {"repository": "repo", OPTIONS: "option", "from-options": "from-option"}
_NOT_IN_PROFILES = ("profile", "profile-file", "help")
_PATHS = ("FILE", "DIR")
_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"

Commands = Mapping[str, Callable[[], click.Command]]


def default_file() -> str:
    return os.path.join(platformdirs.user_config_dir("cloudrestic"), "profiles.toml")


class Profile:
    """The table `[NAME]` has global flags, and `[NAME.COMMAND]` any flag of that command."""

    def __init__(self, name: str, file: str | None) -> None:
        self._name = name
        self._file = file or default_file()
        self._text = re.sub(r"\r\n?", "\n", read_text(self._file, "profile file"))
        self._origins: dict[str, tuple[tuple[str, ...], str]] = {}
        if odd := re.search("[\udc80-\udcff]", self._text):
            line = self._text.count("\n", 0, odd.start()) + 1
            raise InputError(
                f"{shown(self._file)}, line {line}: it is not UTF-8", "save it as UTF-8"
            )
        try:
            profiles = tomllib.loads(self._text)
        except (tomllib.TOMLDecodeError, RecursionError, UnicodeError) as error:
            raise InputError(
                f"{shown(self._file)} is not valid TOML: {error}",
                "correct it; a path with backslashes needs 'single quotes'",
            ) from None
        if not isinstance(profiles.get(name), dict):
            names = [key for key, value in profiles.items() if isinstance(value, dict)]
            raise InputError(
                f"{shown(self._file)} has no profile {name!r}", _suggestion(name, names)
            )
        self._table: dict[str, Any] = profiles[name]

    def defaults(
        self, command: str, shared: Iterable[click.Parameter], commands: Commands
    ) -> dict[str, Any]:
        """By the names of the parameters. All of the profile is checked, whatever the command."""
        commands = {name: load for name, load in commands.items() if name != OPTIONS}
        sections = {k: v for k, v in self._table.items() if k in commands and isinstance(v, dict)}
        rest = {key: value for key, value in self._table.items() if key not in sections}
        chosen = self._convert(rest, shared, (), commands)
        for name, table in sorted(sections.items(), key=lambda item: item[0] == command):
            own = self._convert(table, _parameters(commands[name]()), (name,), ())
            if name == command:
                options = [*chosen.get("option", ()), *own.get("option", ())]
                chosen |= own | {
                    "option": [*dict(zip(map(_key_of, options), options, strict=True)).values()]
                }
        return chosen

    def some(
        self, keys: Iterable[str], command: str, shared: Iterable[click.Parameter]
    ) -> dict[str, Any]:
        """Of the global flags, as far as they are right, whatever else is wrong."""
        found: dict[str, Any] = {}
        for table, key in itertools.product([self._table, self._table.get(command)], keys):
            with suppress(InputError):
                if isinstance(table, dict) and key in table:
                    found |= self._convert({key: table[key]}, shared, (), ())
        return found

    def blame(self, parameter: str, cause: str) -> NoReturn:
        """For a value among the `defaults` that its flag does not take."""
        self._fail(*self._origins[parameter], "has a wrong value", cause)

    def _convert(
        self,
        table: Mapping[str, Any],
        parameters: Iterable[click.Parameter],
        section: tuple[str, ...],
        others: Iterable[str],
    ) -> dict[str, Any]:
        known = {
            flag[2:]: parameter
            for parameter in parameters
            for flag in parameter.opts
            if flag.startswith("--") and flag[2:] not in _NOT_IN_PROFILES
        }
        known |= {alias: known[flag] for alias, flag in _ALIASES.items() if flag in known}
        values: dict[str, Any] = {}
        for key, value in table.items():
            if key == SOURCES and section == ("backup",):
                values[SOURCES] = [self._path(text) for text in self._texts(section, key, value)]
            elif key not in known:
                names = [*known, *others, *[SOURCES] * (section == ("backup",))]
                self._fail(section, key, "is not known", _suggestion(key, names))
            else:
                name = str(known[key].name)
                values[name], self._origins[name] = (
                    self._value(section, key, value, known[key]),
                    (section, key),
                )
        return values

    def _value(self, section: tuple[str, ...], key: str, value: Any, flag: Any) -> object:
        if flag.is_flag or flag.count:
            if not isinstance(value, bool if flag.is_flag else int):
                self._fail(
                    section,
                    key,
                    "has the wrong type",
                    "give true or false" if flag.is_flag else "give a number",
                )
            return value
        if flag.metavar == "KEY=VALUE" and isinstance(value, dict):
            value = [f"{name}={text}" for name, text in _flattened(value)]
        texts = self._texts(section, key, value)
        if flag.metavar in _PATHS:
            texts = list(map(self._path, texts))
        elif flag.metavar == "URL":
            texts = list(map(os.path.expanduser, texts))
        if not flag.multiple and isinstance(value, list):
            self._fail(section, key, "takes one value", "leave the brackets out")
        return texts if flag.multiple else texts[0]

    def _texts(self, section: tuple[str, ...], key: str, value: Any) -> list[str]:
        items = value if isinstance(value, list) else [value]
        if not all(type(item) in (str, int, float) for item in items):
            self._fail(section, key, "has the wrong type", "give text, a number or a list of them")
        return [os.fsdecode(as_bytes(str(item))) for item in items]

    def _path(self, text: str) -> str:
        """A relative one starts at the file, since a schedule has no useful working directory."""
        if text == "-" or is_bucket_url(text):
            return text
        return os.path.join(os.path.dirname(os.path.abspath(self._file)), os.path.expanduser(text))

    def _fail(self, section: tuple[str, ...], key: str, cause: str, hint: str) -> NoReturn:
        line = _line_of(self._text, (self._name, *section, key))
        table = ".".join((self._name, *section))
        raise InputError(
            f"{shown(self._file)}, line {line}: the key {key!r} in [{table}] {cause}", hint
        )


def _parameters(command: click.Command) -> list[click.Parameter]:
    commands = command.commands.values() if isinstance(command, click.Group) else [command]
    return [parameter for each in commands for parameter in each.params]


def _key_of(option: str) -> str:
    return option.partition("=")[0].strip().lower()


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, str]]:
    """TOML takes `s3.region = "x"` for a table in a table."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, str(value).lower() if isinstance(value, bool) else str(value)


def _suggestion(word: str, known: list[str]) -> str:
    near = difflib.get_close_matches(word.replace("_", "-"), known, n=1, cutoff=0.3)
    return f"the nearest is {near[0]!r}" if near else "see docs/automation.md"


def _line_of(text: str, path: tuple[str, ...]) -> int:
    """Of the line that says the most of this path. tomllib tells no positions."""
    table: tuple[str, ...] = ()
    best = 0, -1
    for number, line in enumerate(text.split("\n"), 1):
        if match := re.match(rf"\s*(?:\[+\s*({_DOTTED})\s*\]|({_DOTTED})\s*=)", line):
            parts = tuple(part.strip("\"'") for part in re.findall(_KEY, match[1] or match[2]))
            table = parts if match[1] else table
            here = (parts if match[1] else table + parts)[: len(path)]
            if here == path[: len(here)]:
                best = max(best, (len(here), -number))
    return -best[1]
