"""Calculates with keys: ranges of them, and guesses at where a listing will have got to."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_SAMPLED = 64
_DIGITS_AFTER_COMMON_START = 6
_BEFORE_SLASH = re.compile("[\0-.]|\\Z")


class KeyRange(NamedTuple):
    """The keys from `start` up to, but not including, `end`. None means that there is no end."""

    start: str = ""
    end: str | None = None

    def has(self, key: str) -> bool:
        return self.start <= key and (self.end is None or key < self.end)

    def touches(self, prefix: str) -> bool:
        """Return whether a key with this prefix can be in the range."""
        return self.has(prefix) or (self.start.startswith(prefix) and self.has(self.start))

    def cuts(self, prefix: str) -> bool:
        """Return whether the range begins or ends among the keys with this prefix."""
        return any(key and key != prefix and key.startswith(prefix) for key in self)


EVERYTHING = KeyRange()


def common_start(texts: Sequence[str]) -> str:
    """Return the longest common prefix. Python 3.15 deprecates `os.path.commonprefix`."""
    first, last = min(texts), max(texts)
    return next((first[:i] for i, letter in enumerate(first) if letter != last[i]), first)


def just_before(key: str) -> str:
    """Return a text that sorts shortly before a key, and has no character that a server minds."""
    lower = chr(max(ord(key[-1]) - 1, 0)) if key else ""
    return key[:-1] + (lower if lower.isprintable() and lower not in "/ " else "")


def names_still_open(name: str) -> Iterator[str]:
    """Yield the folders whose names sort up to `name`, but which are listed after it.

    The folder `a` is listed as `a/`, and so after `a-1` and `a.txt`.
    """
    return (name[: match.start()] for match in _BEFORE_SLASH.finditer(name))


def guess_ahead(names: Sequence[str], pages: int) -> str | None:
    """Guess the name that is this many pages beyond a page of ascending names.

    The names are read as numbers, whose digits are the characters in which they differ.
    """
    sample = [*names[:: -(-len(names) // _SAMPLED) | 1], names[-1]]
    width = len(common_start(sample)) + _DIGITS_AFTER_COMMON_START
    columns = [{name[i : i + 1] for name in sample} - {""} for i in range(width)]
    digits = sorted({c for column in columns if len(column) > 1 for c in column})
    first, last = (list(name[:width]) for name in (names[0], names[-1]))
    places = [i for i, character in enumerate(last) if character in digits]
    if len(digits) < 2:
        return None

    def value(name: list[str]) -> int:
        number = 0
        for place in places:
            is_digit = place < len(name) and name[place] in digits
            number = number * len(digits) + (digits.index(name[place]) if is_digit else 0)
        return number

    number = value(last) + pages * (value(last) - value(first))
    for place in reversed(places):
        number, digit = divmod(number, len(digits))
        last[place] = digits[digit]
    guess = "".join(last)
    return guess if not number and guess > names[-1] and guess.isprintable() else None
