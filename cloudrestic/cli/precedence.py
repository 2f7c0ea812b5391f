"""Decides which defaults of a profile apply: flags override the environment, and both the profile.

click does this for each flag on its own. This module handles flags that replace or add to others.
"""

import os
from collections.abc import Mapping
from typing import Any

import click
from click.core import ParameterSource

from cloudrestic.cli.parsing import SWITCHED_OFF

_GROUPS = [
    ({"repo", "repository_file"}, ""),
    ({"password_file", "password_command", "password_secret", "insecure_no_password"}, "PASSWORD"),
]
"""Flags of which only one may be given, and a `RESTIC_` variable that replaces them all."""
_INSTEAD_OF_SOURCES = ("paths", "stdin", "files_from", "files_from_verbatim", "files_from_raw")
_HOOKS = ("run_before", "run_after", "run_on_failure")
_EXCLUSIONS = (
    "exclude",
    "iexclude",
    "exclude_file",
    "iexclude_file",
    "exclude_if_present",
    "ignore_file",
)
_LIST_VARIABLES = {"cacert": "RESTIC_CACERT", "host": "RESTIC_HOST"}


def overruled(context: click.Context, defaults: Mapping[str, Any]) -> set[str]:
    """Return the parameters that the profile must not set, because something overrides them."""

    def is_given(name: str) -> bool:
        source = context.get_parameter_source(name)
        return source in (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT)

    groups = [({"quiet", "verbose"}, "")]
    for prefix in ("", "from_"):
        groups += [
            ({prefix + name for name in names}, variable and f"RESTIC_{prefix.upper()}{variable}")
            for names, variable in _GROUPS
        ]
    groups += [({name}, variable) for name, variable in _LIST_VARIABLES.items()]
    dropped: set[str] = {*context.meta.get(SWITCHED_OFF, ())}
    if "sources" in defaults and any(map(context.params.get, _INSTEAD_OF_SOURCES)):
        dropped.add("as_path")  # Other paths must not be stored under the sources' name.
    if os.environ.get("CLOUDRESTIC_RUN_PROFILE") == context.params.get("profile"):
        dropped.update(_HOOKS)  # This command was started by one of these hooks.
    return (dropped & defaults.keys()) | {
        name
        for names, variable in groups
        if os.environ.get(variable) or any(map(is_given, names))
        for name in names & defaults.keys()
    }


def add_to_profile(context: click.Context, defaults: Mapping[str, Any]) -> None:
    """Add the exclusions and hooks on the command line to the profile's, which stay in force."""
    for name in defaults.keys() & {*_EXCLUSIONS, *_HOOKS}:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            context.params[name] = (*defaults[name], *context.params[name])
