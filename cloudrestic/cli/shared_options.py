"""Declares the flags that several commands take and that the library has no class for."""

import dataclasses
from dataclasses import dataclass
from typing import Any, get_args

import click

from cloudrestic import InputError
from cloudrestic.runtime.options import DURATION, DeclaredOptions, choice, option
from cloudrestic_backends.lifecycle import RetentionMode

long_flag = click.option(
    "-l", "--long", is_flag=True, help="Also show each file's mode, owner, size and time."
)
human_readable_flag = click.option(
    "--human-readable", is_flag=True, help="Show sizes in KiB, MiB and so on."
)


@dataclass(frozen=True, kw_only=True)
class RetentionFlags(DeclaredOptions):
    """The changes that `init` and `settings` make to the retention. None changes nothing."""

    retention: float | None = option(
        None,
        dataclasses.replace(DURATION, syntax="retention"),
        "Make the bucket protect each new file from deletion for this long, such as 30d. 0"
        " switches that off.",
    )
    retention_mode: RetentionMode | None = option(
        None,
        choice(get_args(RetentionMode)),
        "In governance mode, the default, users with a special permission can lift the"
        " retention. In compliance mode nobody can.",
    )

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def mode_without_period() -> InputError:
    return InputError("--retention-mode needs a retention period", "add one, as in --retention 30d")
