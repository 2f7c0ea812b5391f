"""Reads a named profile from a TOML file. A profile supplies the defaults of flags."""

import difflib
import itertools
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NoReturn, Protocol

import platformdirs

from cloudrestic.errors import InputError
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.text_files import read_text
from cloudrestic_backends.bucket import is_bucket_url

SOURCES, OPTIONS = "sources", "options"

_ALIASES = {"repository": "repo", OPTIONS: "option", "from-options": "from-option"}
_NOT_IN_PROFILES = ("profile", "profile-file", "help")
_PATHS = ("FILE", "DIR")
_KEYS_HINT = "the keys are the long flags that `cloudrestic COMMAND --help` lists"
_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"


class FlagInfo(Protocol):
    """What a profile needs to know about a command-line flag. Its long names are the keys."""

    @property
    def name(self) -> str | None: ...
    @property
    def opts(self) -> Sequence[str]: ...
    @property
    def metavar(self) -> str | None: ...
    @property
    def is_flag(self) -> bool: ...
    @property
    def count(self) -> bool: ...
    @property
    def multiple(self) -> bool: ...


Commands = Mapping[str, Callable[[], Iterable[FlagInfo]]]
"""For each command, a function that loads its flags and those of its subcommands."""


def default_file() -> str:
    return os.path.join(platformdirs.user_config_dir("cloudrestic"), "profiles.toml")


class Profile:
    """One profile. The table `[NAME]` sets global flags, and `[NAME.COMMAND]` a command's flags."""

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
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{shown(self._file)} is not valid TOML: {error}",
                "correct it; a path with backslashes needs 'single quotes'",
            ) from None
        if not isinstance(profiles.get(name), dict):
            names = [key for key, value in profiles.items() if isinstance(value, dict)]
            raise InputError(
                f"{shown(self._file)} has no profile {name!r}",
                _suggestion(name, names, f"add a table [{name}] to the file"),
            )
        self._table: dict[str, Any] = profiles[name]

    def defaults(
        self, command: str, shared: Iterable[FlagInfo], commands: Commands
    ) -> dict[str, Any]:
        """Return a command's defaults by parameter name, after checking the whole profile."""
        commands = {name: load for name, load in commands.items() if name != OPTIONS}
        sections = {k: v for k, v in self._table.items() if k in commands and isinstance(v, dict)}
        rest = {key: value for key, value in self._table.items() if key not in sections}
        chosen = self._convert(rest, shared, (), commands)
        for name, table in sorted(sections.items(), key=lambda item: item[0] == command):
            own = self._convert(table, commands[name](), (name,), ())
            if name == command:
                options = [*chosen.get("option", ()), *own.get("option", ())]
                chosen |= own | {
                    "option": [*dict(zip(map(_key_of, options), options, strict=True)).values()]
                }
        return chosen

    def valid_defaults(
        self, keys: Iterable[str], command: str, shared: Iterable[FlagInfo]
    ) -> dict[str, Any]:
        """Return the valid defaults of some global flags, even if the profile has other errors."""
        found: dict[str, Any] = {}
        for table, key in itertools.product([self._table, self._table.get(command)], keys):
            with suppress(InputError):
                if isinstance(table, dict) and key in table:
                    found |= self._convert({key: table[key]}, shared, (), ())
        return found

    def reject(self, parameter: str, cause: str) -> NoReturn:
        """Raise an error that gives the line of a default which its flag has refused."""
        self._fail(*self._origins[parameter], "has a wrong value", cause)

    def _convert(
        self,
        table: Mapping[str, Any],
        parameters: Iterable[FlagInfo],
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
            if fault := _fault_of(value):
                self._fail(section, key, fault, "correct it")
            if key == SOURCES and section == ("backup",):
                values[SOURCES] = [self._path(text) for text in self._texts(section, key, value)]
            elif key not in known:
                names = [*known, *others, *[SOURCES] * (section == ("backup",))]
                self._fail(section, key, "is not known", _suggestion(key, names, _KEYS_HINT))
            else:
                name = str(known[key].name)
                values[name], self._origins[name] = (
                    self._value(section, key, value, known[key]),
                    (section, key),
                )
        return values

    def _value(self, section: tuple[str, ...], key: str, value: Any, flag: FlagInfo) -> object:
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
        if flag.metavar == "TIME" and isinstance(value, date):
            value = str(value)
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
        """Resolve a path relative to the profile file. A scheduled job runs in no useful folder."""
        if text == "-" or is_bucket_url(text):
            return text
        return os.path.join(os.path.dirname(os.path.abspath(self._file)), os.path.expanduser(text))

    def _fail(self, section: tuple[str, ...], key: str, cause: str, hint: str) -> NoReturn:
        line = _line_of(self._text, (self._name, *section, key))
        table = ".".join((self._name, *section))
        raise InputError(
            f"{shown(self._file)}, line {line}: the key {key!r} in [{table}] {cause}", hint
        )


def _fault_of(value: object) -> str | None:
    """Describe what TOML can express and a command line cannot, if the value has any of it."""
    waiting = [value]
    while waiting:
        match waiting.pop():
            case dict(table):
                waiting += table.values()
            case list(items):
                waiting += items
            case str(text) if "\0" in text:
                return "contains a NUL character"
            case int(number) if abs(number) >= 1 << 63:
                return "has a number that is too large"
    return None


def _key_of(option: str) -> str:
    return option.partition("=")[0].strip().lower()


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, str]]:
    """Undo the nesting of dotted keys: TOML reads `s3.region = "x"` as a table in a table."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, str(value).lower() if isinstance(value, bool) else str(value)


def _suggestion(word: str, known: list[str], otherwise: str) -> str:
    near = difflib.get_close_matches(word.replace("_", "-"), known, n=1, cutoff=0.3)
    return f"the nearest is {near[0]!r}" if near else otherwise


def _line_of(text: str, path: tuple[str, ...]) -> int:
    """Return the number of the line that best matches a key's path. tomllib gives no positions."""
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
