"""Matches paths against restic's include and exclude patterns.

A pattern matches a sequence of whole components of a path, and so also everything below them.
`fnmatch` cannot be used: its `*` crosses `/`, and it has another syntax for negated classes.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from cloudrestic.errors import InputError
from cloudrestic.runtime.paths import clean
from cloudrestic.runtime.text import as_bytes, as_text

PATTERN_FLAGS = ("include", "iinclude", "exclude", "iexclude")
"""The names of the pattern lists in the options of restore, thaw and rewrite."""

_MEMBER = r"(?:\\.|[^\\\]-])"
_TOKEN = re.compile(
    rf"(?P<star>\*+)|(?P<any>\?)|\[(?P<negated>\^?+)(?P<class>(?:{_MEMBER}(?:-{_MEMBER})?)++)\]"
    r"|(?P<literal>\\.|[^\\\[])",
    re.DOTALL,
)
_RANGE = re.compile(rf"({_MEMBER})(?:-({_MEMBER}))?", re.DOTALL)
_END = r"(?=/|\Z)"


def compile_name(pattern: str) -> re.Pattern[str]:
    """Compile a pattern for a single file name. Use the result with `fullmatch`."""
    return re.compile(_component(pattern, pattern))


class Patterns:
    """An ordered list of patterns. The last one that matches decides, and `!pattern` negates."""

    def __init__(self, patterns: Iterable[str], *, ignore_case: bool = False) -> None:
        self._ignore_case = ignore_case
        parsed = [_Pattern(self._fold(as_bytes(p))) for p in patterns if p]
        self._patterns = parsed
        # Adjacent patterns with the same sign form one expression. The last group is tried first.
        self._runs = [
            (negated, re.compile("|".join(pattern.expression for pattern in run)))
            for negated, run in itertools.groupby(reversed(parsed), lambda p: p.negated)
        ]

    def __bool__(self) -> bool:
        return bool(self._runs)

    def match(self, path: bytes) -> bool:
        """Return whether an absolute path matches."""
        text = self._fold(path)
        for negated, expression in self._runs:
            if expression.match(text):
                return not negated
        return False

    def may_match_below(self, directory: bytes) -> bool:
        """Return False if nothing in the directory can match."""
        names = self._fold(directory).split("/")[1:]
        return any(not p.negated and p.may_match_below(names) for p in self._patterns)

    def _fold(self, raw: bytes) -> str:
        # The dotted capital I is the one letter that `lower` would turn into two.
        return as_text(raw).replace("\u0130", "i").lower() if self._ignore_case else as_text(raw)


class PathFilter:
    """A case-sensitive and a case-insensitive list of patterns. A path may match either."""

    def __init__(self, exact: Iterable[str], any_case: Iterable[str]) -> None:
        self._lists = [p for p in (Patterns(exact), Patterns(any_case, ignore_case=True)) if p]

    def __bool__(self) -> bool:
        return bool(self._lists)

    def match(self, path: bytes) -> bool:
        return any(patterns.match(path) for patterns in self._lists)

    def may_match_below(self, directory: bytes) -> bool:
        return any(patterns.may_match_below(directory) for patterns in self._lists)


def refuse_empty_include(*lists: Sequence[str]) -> None:
    """Raise `InputError` for a list of include patterns that are all empty.

    Empty patterns are dropped, so such a list would include everything.
    """
    if any(patterns and not any(patterns) for patterns in lists):
        raise InputError("the pattern to include is empty", "check for a variable that is not set")


class _Pattern:
    """One pattern, translated into a regular expression."""

    def __init__(self, text: str) -> None:
        self.negated = text.startswith("!")
        cleaned = as_text(clean(as_bytes(text.removeprefix("!"))))
        names = [name for name in cleaned.split("/") if name]
        if not cleaned.startswith("/"):
            names.insert(0, "**")
        runs: list[list[str]] = [[]]
        for name in names:
            if name == "**":
                runs.append([])
            else:
                runs[-1].append(_component(name, text))
        self._leading = runs[0]
        first, *rest = ("".join(f"/{name}{_END}" for name in run) for run in runs)
        # The earliest match of each run is always right, so atomic groups keep the time linear.
        self.expression = first + "".join(f"(?>(?s:.*?){run})" for run in rest if run)

    def may_match_below(self, names: list[str]) -> bool:
        return all(map(re.fullmatch, self._leading, names))


def _component(name: str, pattern: str) -> str:
    """Translate the part of a pattern between two slashes into a regular expression."""
    pieces = [""]
    for token in _tokens(name, pattern):
        if token["star"]:
            pieces.append("")
        elif token["any"]:
            pieces[-1] += "[^/]"
        elif token["class"]:
            pieces[-1] += _character_class(token["class"], negated=bool(token["negated"]))
        else:
            pieces[-1] += re.escape(token["literal"][-1])
    if len(pieces) == 1:
        return pieces[0]
    first, *middle, last = pieces
    return first + "".join(f"(?>[^/]*?{piece})" for piece in middle) + f"[^/]*{last}"


def _tokens(name: str, pattern: str) -> Iterator[re.Match[str]]:
    position = 0
    while position < len(name):
        token = _TOKEN.match(name, position)
        if token is None:
            raise InputError(
                f"the pattern {pattern!r} is not valid at {name[position:]!r}",
                r"close each [class], and write \[ or \\ for the character itself",
            )
        yield token
        position = token.end()


def _character_class(members: str, *, negated: bool) -> str:
    ranges = [(low[-1], (high or low)[-1]) for low, high in _RANGE.findall(members)]
    body = "".join(f"{re.escape(low)}-{re.escape(high)}" for low, high in ranges if low <= high)
    if negated:
        return f"[^/{body}]"
    return f"(?!/)[{body}]" if body else "(?!)"
