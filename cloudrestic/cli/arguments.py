"""A command's flags, from its arguments, the environment and the profile together."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from cloudrestic import InputError
from cloudrestic.cli import unsupported
from cloudrestic.cli.console import Console
from cloudrestic.cli.global_options import GLOBAL_OPTIONS
from cloudrestic.cli.hooks import surrounded
from cloudrestic.cli.invocation import PROFILE
from cloudrestic.cli.precedence import add_up, overruled

if TYPE_CHECKING:
    from cloudrestic.config.profiles import Profile

_ALARMS = ("run-on-failure", "metrics-file")


def parse(
    command: click.Command,
    name: str,
    arguments: list[str],
    console: Console,
    commands: Mapping[str, Callable[[], click.Command]],
) -> click.Context:
    """A mistake sets off the alarms, or a schedule would fail every night in silence."""
    make = partial(command.make_context, f"cloudrestic {name}", obj=console)
    # A first look, for the profile. It may hold what the command line lacks.
    first, word = make(list(arguments), resilient_parsing=True), name.partition(" ")[0]
    profile = _profile(first)
    defaults: dict[str, Any] = {}
    try:
        if profile:
            defaults = _without_overruled(first, profile.defaults(word, GLOBAL_OPTIONS, commands))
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
                profile.blame(flag, error.message)
            raise
    except (click.UsageError, InputError):
        alarms = profile.some(_ALARMS, word, GLOBAL_OPTIONS) if profile else {}
        flags = _without_overruled(first, alarms) | {k: v for k, v in first.params.items() if v}
        with surrounded(name, flags | {"run_before": (), "run_after": ()}, {}, console):
            raise
    add_up(context, defaults)
    context.meta[PROFILE] = defaults
    return context


def _profile(first: click.Context) -> "Profile | None":
    if not (name := first.params.get("profile")):
        return None
    from cloudrestic.config.profiles import Profile

    return Profile(name, first.params.get("profile_file"))


def _without_overruled(first: click.Context, defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {name: defaults[name] for name in defaults.keys() - overruled(first, defaults)}


def _is_given(first: click.Context, flag: str) -> bool:
    return first.get_parameter_source(flag) not in (None, click.core.ParameterSource.DEFAULT)
