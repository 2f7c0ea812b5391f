"""Checks that the option values of the API share."""

import os

from cloudrestic.errors import InputError


def reject_lone_strings(options: object, *fields: str) -> None:
    """A string is a sequence too: `exclude="*.o"` would exclude `*`, and so everything."""
    for name in fields:
        value = getattr(options, name)
        if isinstance(value, str | bytes | os.PathLike):
            raise InputError(f"{name} takes a list, not one value", f"write {name}=[{value!r}]")
