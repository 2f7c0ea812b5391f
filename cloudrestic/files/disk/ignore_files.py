"""Reads files like .gitignore, whose patterns exclude entries in their directory and below it."""

import os
import re
import stat
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from cloudrestic.errors import InputError
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import as_text
from cloudrestic.runtime.text_files import decode

if TYPE_CHECKING:
    from pathspec import GitIgnoreSpec

_LARGEST = 1 << 20


class IgnoreFile(NamedTuple):
    """The patterns of one ignore file."""

    start: int
    """The offset in an absolute path where the part below this file's directory begins."""
    spec: "GitIgnoreSpec"


Ignores = tuple[IgnoreFile, ...]
"""The ignore files that apply to a directory, with the nearest first."""


def read_ignores(
    names: Sequence[bytes], directory: bytes, location: bytes, warn: Callable[[str], None]
) -> Ignores:
    """Read the ignore files of one directory.

    A file that cannot be used is skipped with a warning, so the backup saves more and not less.
    """
    from pathspec import GitIgnoreSpec

    found = []
    for name in reversed(names):
        try:
            text = _read(os.path.join(directory, name))
            if re.search("[\udc80-\udcff]", text):
                where = shown(os.path.join(location, name))
                warn(f"{where} is not UTF-8: its patterns match only the same bytes")
            spec = GitIgnoreSpec.from_lines(re.split(r"\r\n?|\n", text), backend="simple")
            found.append(IgnoreFile(len(location.rstrip(b"/")) + 1, spec))
        except FileNotFoundError:
            continue
        except (OSError, ValueError, re.error, InputError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            warn(f"not using {shown(os.path.join(location, name))}: {cause}")
    return tuple(found)


def is_ignored(ignores: Ignores, location: bytes, mode: int) -> bool:
    for start, spec in ignores:
        verdict = spec.check_file(as_text(location[start:]) + "/" * stat.S_ISDIR(mode)).include
        if verdict is not None:
            return verdict
    return False


def _read(path: bytes) -> str:
    """Read an ignore file. Like git, refuse a symlink: a warning could quote from its target."""
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise ValueError("it is not a regular file")
        if len(raw := file.read(_LARGEST + 1)) > _LARGEST:
            raise ValueError("it is larger than 1 MiB")
    if "\0" in (text := decode(raw, "it")):
        raise ValueError("it holds NUL bytes; save it as UTF-8")
    return text
