"""Parses a command's flags from its arguments, the environment and the profile."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from cloudrestic import InputError
from cloudrestic.cli import unsupported
from cloudrestic.cli.console import Console
from cloudrestic.cli.global_options import GLOBAL_OPTIONS, CommandLineOptions
from cloudrestic.cli.hooks import with_hooks
from cloudrestic.cli.invocation import PROFILE
from cloudrestic.cli.precedence import add_to_profile, overruled

if TYPE_CHECKING:
    from cloudrestic.config.profiles import Profile

_FAILURE_FLAGS = ("run-on-failure", "metrics-file")


def parse(
    command: click.Command,
    name: str,
    arguments: list[str],
    console: Console,
    commands: Mapping[str, Callable[[], click.Command]],
) -> click.Context:
    """Return the parsed command.

    A usage error runs the failure hooks and writes the metrics. Otherwise a scheduled job with a
    typo would fail every night unnoticed.
    """
    console.parameters = command.params
    console.user_text = " ".join([*arguments, *os.environ.values()])
    make = partial(command.make_context, f"cloudrestic {name}", obj=console)
    # A first, lenient pass finds the profile, which may supply required flags.
    first, word = make(list(arguments), resilient_parsing=True), name.partition(" ")[0]
    profile = _profile(first)
    defaults: dict[str, Any] = {}
    try:
        if profile:
            flags = {each: partial(_flags_of, load) for each, load in commands.items()}
            defaults = _without_overruled(first, profile.defaults(word, GLOBAL_OPTIONS, flags))
            console.user_text += str(defaults)
        try:
            context = make(
                arguments, default_map={k: defaults[k] for k in defaults.keys() - {"option"}}
            )
        except click.NoSuchOption as error:
            if advice := unsupported.FLAGS.get(error.option_name):
                raise InputError(f"cloudrestic has no {error.option_name}", advice) from None
            raise
        except click.BadParameter as error:
            flag = str(error.param and error.param.name)
            if profile and flag in defaults and not _is_given(first, flag):
                profile.reject(flag, error.message)
            raise
    except (click.UsageError, InputError):
        valid = profile.valid_defaults(_FAILURE_FLAGS, word, GLOBAL_OPTIONS) if profile else {}
        known = _without_overruled(first, valid) | {k: v for k, v in first.params.items() if v}
        names = known.keys() & {"profile", "run_on_failure", "metrics_file"}
        hooks = CommandLineOptions(**{each: known[each] for each in names})
        with with_hooks(name, hooks, {}, console, is_dry_run=bool(known.get("dry_run"))):
            raise
    add_to_profile(context, defaults)
    context.meta[PROFILE] = defaults
    return context


def _flags_of(load: Callable[[], click.Command]) -> list[click.Option]:
    command = load()
    commands = command.commands.values() if isinstance(command, click.Group) else [command]
    return [p for each in commands for p in each.params if isinstance(p, click.Option)]


def _profile(first: click.Context) -> "Profile | None":
    if not (name := first.params.get("profile")):
        return None
    from cloudrestic.config.profiles import Profile

    return Profile(name, first.params.get("profile_file"))


def _without_overruled(first: click.Context, defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {name: defaults[name] for name in defaults.keys() - overruled(first, defaults)}


def _is_given(first: click.Context, flag: str) -> bool:
    return first.get_parameter_source(flag) not in (None, click.core.ParameterSource.DEFAULT)
