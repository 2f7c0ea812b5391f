"""Parses and validates the store options of a location, such as `s3.region`."""

import os
import re
import shlex
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import LocationError

_SIZE = re.compile(r"([0-9]{1,18}) ?(b|[kmgt](?:i?b)?)?", re.IGNORECASE | re.ASCII)
_TRUTH = {"": True, "1": True, "t": True, "true": True, "0": False, "f": False, "false": False}
_DEVICES = (stat.S_IFCHR, stat.S_IFBLK)
_LARGEST_FILE = 16 << 20
_UNSUPPORTED = {
    "rclone.timeout": "use `stuck_timeout`, which also covers the start of rclone",
    "s3.retries": "leave it out: after a temporary failure, a request is retried for 15 minutes",
    **dict.fromkeys(
        ("s3.enable-restore", "s3.restore-days", "s3.restore-tier", "s3.restore-timeout"),
        "run `cloudrestic restore --thaw --thaw-days DAYS --thaw-tier TIER`, or `cloudrestic thaw`",
    ),
}
"""The store options of restic that cloudrestic lacks, each with a hint on what to do instead."""


def parse_size(text: str) -> int:
    """Parse a size such as `64`, `64k` or `64MiB` into bytes. Units are powers of 1024."""
    match = _SIZE.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a size such as 500k, 64M or 2G")
    return int(match[1]) << 10 * "bkmgt".index((match[2] or "b")[0].lower())


class Options:
    """Reads the store options of a `Location` as typed values.

    Read every option that the store supports, and then call `reject_unknown` to refuse all others.
    Names have no `scheme.` prefix. A value that is not valid raises `LocationError`.
    """

    def __init__(self, location: Location) -> None:
        self._scheme = location.scheme
        self._values = location.options
        self._known: set[str] = set()

    def text(self, name: str) -> str | None:
        """Return the option's value, or None if it is not set."""
        self._known.add(name)
        return self._values.get(name)

    def path(self, name: str) -> str | None:
        """Return the path of a file that a library will read whole, or None if it is not set.

        A device or a file of more than 16 MiB is refused. Whoever opens the file reports all else.
        """
        if value := self.text(name):
            with suppress(OSError):
                found = os.stat(value)
                if stat.S_IFMT(found.st_mode) in _DEVICES or found.st_size > _LARGEST_FILE:
                    raise self._invalid(name, "a file of at most 16 MiB")
        return value

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Return the option's value, which must be one of `choices`. The first is the default."""
        value = self.text(name) or choices[0]
        if value not in choices:
            raise self._invalid(name, "one of " + ", ".join(choices))
        return value

    def flag(self, name: str) -> bool:
        """Return a boolean option, which is false if it is not set.

        "true", "t", "1" and an empty value are true. "false", "f" and "0" are false.
        """
        value = self.text(name)
        if value is not None and value.lower() not in _TRUTH:
            raise self._invalid(name, "true or false")
        return value is not None and _TRUTH[value.lower()]

    def connections(self, default: int) -> int:
        """Return the option `connections`, from 1 to 999, or `default` if it is not set."""
        value = self.text("connections")
        if value is None:
            return default
        if not re.fullmatch(r"[0-9]{1,3}", value) or int(value) < 1:
            raise self._invalid("connections", "a number from 1 to 999")
        return int(value)

    def has(self, name: str) -> bool:
        """Return whether the option is set. This does not mark the option as read."""
        return name in self._values

    def size(self, name: str, default: int, *, least: int) -> int:
        """Return a size such as "64M" in bytes, or `default` if the option is not set.

        Units are powers of 1024. A size below `least` bytes is refused.
        """
        value = self.text(name)
        if value is None:
            return default
        if not _SIZE.fullmatch(value) or parse_size(value) < least:
            raise self._invalid(name, f"a size of at least {least >> 20}M, with its unit")
        return parse_size(value)

    def words(self, name: str) -> list[str] | None:
        """Return the option split into words as a shell would, or None if it is not set."""
        value = self.text(name)
        try:
            return None if value is None else shlex.split(value)
        except ValueError:
            raise LocationError(
                f"option {self._scheme}.{name} has an unclosed quote", "close it"
            ) from None

    def reject_unknown(self) -> None:
        """Raise `LocationError` if an option is set that has not been read."""
        if unknown := sorted(self._values.keys() - self._known):
            if advice := _UNSUPPORTED.get(f"{self._scheme}.{unknown[0]}"):
                raise LocationError(
                    f"cloudrestic has no option {self._scheme}.{unknown[0]}", advice
                )
            known = ", ".join(sorted(self._known))
            raise LocationError(
                f"option {self._scheme}.{unknown[0]} is not known",
                f"the {self._scheme} store takes: {known}",
            )

    def _invalid(self, name: str, expected: str) -> LocationError:
        return LocationError(
            f"option {self._scheme}.{name} cannot be {self._values[name]!r}", f"give {expected}"
        )


def expect_credentials(location: Location, is_fit: bool, expected: str, *rivals: str) -> None:
    """Refuse a location's credentials object if it is not fit, or if a rival option is set."""
    scheme, kind = location.scheme, type(location.credentials).__name__
    if not is_fit:
        raise LocationError(
            f"the credentials of the {scheme} store cannot be of type {kind}", f"pass {expected}"
        )
    for rival in filter(location.options.__contains__, rivals):
        raise LocationError(
            f"option {scheme}.{rival} and a credentials object are both given", "keep one"
        )


def split_options(location: Location, *names: str) -> tuple[Location, dict[str, str]]:
    """Return the location without the named options, and those of them that have a value."""
    rest = {name: value for name, value in location.options.items() if name not in names}
    taken = {name: value for name in names if (value := location.options.get(name))}
    return replace(location, options=rest), taken
