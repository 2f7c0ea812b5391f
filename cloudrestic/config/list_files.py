"""Reads the text files in which users list patterns or paths, such as `--exclude-file`."""

import os
import re
from collections.abc import Callable, Iterable, Iterator

from cloudrestic.errors import InputError
from cloudrestic.files.patterns import compile_name
from cloudrestic.format import limits
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic.runtime.text_files import read_bytes, read_text

# White space as Go defines it. `str.strip` would also remove 0x1c to 0x1f from a password.
_SPACE = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(
    map(chr, range(0x2000, 0x200B))
)
_VARIABLE = re.compile(r"\$(?:\{([^}]*)\}|([-*#$@!?0-9]|\w+))", re.ASCII)

LARGEST_LIST = limits.SNAPSHOT
"""A snapshot holds the paths that it was made of, so no longer list could be saved."""

Warn = Callable[[str], None]


def strip(text: str) -> str:
    """Remove white space from both ends, exactly as restic does."""
    return text.strip(_SPACE)


def read_patterns(paths: Iterable[str], warn: Warn) -> list[str]:
    """Return the patterns in these files, with `$VARIABLE` expanded. `$$` is a dollar sign."""
    return [
        _expand(line, path, warn)
        for path in paths
        for line in _significant(_lines(path, "pattern file"), path, warn)
    ]


def read_globs(path: str, warn: Warn) -> Iterator[bytes]:
    """Yield the paths that match the patterns in a `--files-from` file."""
    for line in _significant(_lines(path, "file list", dash_is_stdin=True), path, warn):
        matches = _glob(line)
        if not matches:
            warn(f"nothing matches {shown(line)} in {shown(path)}; skipping it")
        yield from matches


def read_verbatim(path: str) -> Iterator[bytes]:
    return (as_bytes(line) for line in _lines(path, "file list", dash_is_stdin=True) if line)


def read_raw(path: str) -> list[bytes]:
    raw = read_bytes(path, "file list", dash_is_stdin=True, limit=LARGEST_LIST)
    *names, rest = raw.split(b"\0")
    if rest or not all(names):
        raise InputError(
            f"{shown(path)} is not a list of names that each end in a NUL byte",
            "make it with `find -print0`, or use --files-from-verbatim",
        )
    return names


def _lines(path: str, what: str, *, dash_is_stdin: bool = False) -> list[str]:
    text = read_text(path, what, dash_is_stdin=dash_is_stdin, limit=LARGEST_LIST)
    if "\0" in text:
        raise InputError(
            f"the {what} {shown(path)} holds NUL bytes",
            "save it as UTF-8, or as UTF-16 with a byte-order mark",
        )
    if "\n" not in text:
        text = text.replace("\r", "\n")
    return [line.removesuffix("\r") for line in text.split("\n")]


def _significant(lines: Iterable[str], path: str, warn: Warn) -> Iterator[str]:
    for number, line in enumerate(map(strip, lines), 1):
        if line and not line.startswith("#"):
            if re.search("[\udc80-\udcff]", line):
                warn(f"line {number} of {shown(path)} is not UTF-8: it matches only those bytes")
            yield line


def _expand(line: str, path: str, warn: Warn) -> str:
    def value(match: re.Match[str]) -> str:
        name = match[1] if match[2] is None else match[2]
        if name == "$":
            return "$"
        if name not in os.environ:
            warn(
                f"{match[0]} is not set, so it is left out of the pattern {shown(line)} in"
                f" {shown(path)}; write $$ for a dollar sign"
            )
        return os.environ.get(name, "")

    return _VARIABLE.sub(value, line)


def _glob(pattern: str) -> list[bytes]:
    paths = [b"/" if pattern.startswith("/") else b""]
    for name in filter(None, pattern.split("/")):
        if re.search(r"[*?\[\\]", name):
            matches = compile_name(name).fullmatch
            paths = [os.path.join(p, n) for p in paths for n in _names(p) if matches(as_text(n))]
        else:
            paths = [os.path.join(path, as_bytes(name)) for path in paths]
    slash = b"/" if pattern.endswith("/") else b""
    return [path for path in paths if _may_exist(path + slash)]


def _names(directory: bytes) -> list[bytes]:
    try:
        return sorted(os.listdir(directory or b"."))
    except OSError:
        return []


def _may_exist(path: bytes) -> bool:
    """A path that we may not inspect counts as existing, so that the backup reports it."""
    try:
        os.lstat(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
