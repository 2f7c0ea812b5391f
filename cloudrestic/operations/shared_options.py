"""Declares the options that several operations have in common.

A dataclass field belongs to one class, so each function here makes a new field.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, get_args

from cloudrestic.errors import InputError
from cloudrestic.files.patterns import PathFilter, Patterns
from cloudrestic.operations.snapshots import check_group_by
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_names
from cloudrestic.runtime.arguments import as_days, as_list, as_patience
from cloudrestic.runtime.executors import check_executor
from cloudrestic.runtime.options import (
    DURATION,
    STORE_OPTIONS,
    SWITCH,
    ValueType,
    choice,
    clash,
    of_type,
    option,
)
from cloudrestic_backends.lifecycle import Tier

if TYPE_CHECKING:
    from cloudrestic.operations.node_selection import PathPatterns

MOST_RANGES = 1000

LATEST_FROM = "Choose `latest` among the snapshots that pass this filter."
DEFAULT_TIER: Tier = "standard"
DEFAULT_THAW_DAYS = 7
_MOST_THAW_DAYS = 3650


def refuse_bucket_options(
    options: object, names: Iterable[str], hint: str = "leave it out"
) -> None:
    """Raise `InputError` if one of the named options is set. Call it where there is no bucket."""
    for name in names:
        if getattr(options, name):
            raise InputError(f"`{name}` is only for a bucket", hint)


def refuse_include_with_exclude(options: PathPatterns) -> None:
    included = PathFilter(options.include, options.iinclude)
    if included and PathFilter(options.exclude, options.iexclude):
        raise clash("include", "exclude")


def check_patterns(name: str, value: object) -> tuple[str, ...]:
    """Compile the patterns, so that a bad one fails before a repository is opened or created."""
    Patterns(patterns := as_list(name, value), ignore_case=name in ("iinclude", "iexclude"))
    return patterns


def check_criteria(name: str, value: object) -> tuple[str, ...]:
    check_group_by(criteria := as_list(name, value))
    return criteria


def check_time_limit(name: str, value: object) -> float:
    if (seconds := as_patience(name, value)) <= 0:
        raise InputError(f"`{name}` cannot be {seconds!r}", "give a duration of more than 0")
    return seconds


def _check_thaw_days(name: str, value: object) -> int:
    if not 1 <= (days := as_days(name, value)) <= _MOST_THAW_DAYS:
        raise InputError(
            f"thawed copies cannot be kept for {days} days", f"give 1 to {_MOST_THAW_DAYS}"
        )
    return days


CRITERIA = ValueType("criteria", check_criteria)
PATTERNS = ValueType("patterns", check_patterns)
"""On the command line, these also get a flag that reads them from a file."""
SNAPSHOTS = ValueType("list", lambda name, value: snapshot_names(value))


def patterns_option(help: str, short: str = "", *, files_into: str = "") -> Any:
    return option((), PATTERNS, help, flags=short, files_into=files_into)


def caseless_patterns_option(like: str) -> Any:
    return option((), PATTERNS, f"Like `{like}`, but ignore upper and lower case.")


def filter_option(help: str = "Consider only the snapshots that pass this filter.") -> Any:
    return option(SnapshotFilter, ValueType("nested", of_type(SnapshotFilter)), help)


def snapshots_option(help: str) -> Any:
    return option((), SNAPSHOTS, help, on_command_line="argument")


def max_duration_option() -> Any:
    return option(
        None,
        dataclasses.replace(DURATION, check=check_time_limit),
        "Stop within this time and raise `OutOfTimeError`. Repeat the call to continue.",
        flag_help="Stop within this time and exit with code 75. Repeat the command to continue.",
        zero_is_default=True,
    )


def report_items_option() -> Any:
    help = "Send an `ItemDone` event for every file and directory."
    return option(False, SWITCH, help, on_command_line="no", in_events=False)


def executor_option(work: str) -> Any:
    return option(
        None,
        ValueType("text", lambda name, value: check_executor(value), "Any Executor works too."),
        f"Where to {work}: threads (the default), dask for a local Dask cluster, or"
        " dask://HOST:PORT.",
        metavar="WHERE",
        in_events=False,
    )


def ranges_option() -> Any:
    return option(
        32,
        ValueType("number", _check_ranges),
        "With `executor`, cut the bucket into at most this many ranges of keys. Use about four for"
        " each worker.",
    )


def _check_ranges(name: str, value: object) -> object:
    if not isinstance(value, int) or isinstance(value, bool) or not 1 <= value <= MOST_RANGES:
        raise InputError(f"`ranges` cannot be {str(value)[:40]}", f"use 1 to {MOST_RANGES}")
    return value


def tier_option(help: str) -> Any:
    return option(DEFAULT_TIER, choice(get_args(Tier), ignores_case=True), help)


def thaw_days_option() -> Any:
    kind = ValueType("number", _check_thaw_days)
    return option(DEFAULT_THAW_DAYS, kind, "Keep the thawed copies for this many days.")


def bucket_options_option(role: str) -> Any:
    return option(
        dict,
        STORE_OPTIONS,
        f"Store options for the {role} bucket, such as its endpoint and credentials.",
        flag_help=f"Set a store option for the {role} bucket, such as s3.profile=other."
        " The options of -o apply only to the repository.",
        flags=f"--{role}-option",
    )


def bucket_credentials_option(role: str) -> Any:
    return option(
        None,
        ValueType("text", lambda name, value: value),
        f"A `boto3.Session`, or a Google or Azure credentials object, for the {role} bucket.",
        on_command_line="no",
        in_events=False,
        in_repr=False,
    )


def check_tags_option(purpose: str) -> Any:
    help = f"In a bucket, ask for the tags of every object, and {purpose}."
    return option(False, SWITCH, help)


def with_acl_option(purpose: str) -> Any:
    return option(False, SWITCH, f"In a bucket, ask for {purpose}.")
