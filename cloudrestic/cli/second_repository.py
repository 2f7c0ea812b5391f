"""Takes `--repo2` and its kin, with which restic named a second repository before `--from-repo`."""

import functools
from typing import Any

import click

from cloudrestic import InputError
from cloudrestic.cli.decorators import Decorator, Handler, with_parameters
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.config.credentials import Credentials
from cloudrestic.runtime.options import declared

_SUFFIX = "2"
_FIELDS = ("repo", "repository_file", "password_file", "password_command", "key_hint")


def takes_repo2(*, as_destination: bool) -> Decorator:
    """Add the flags to a command. Write this below `takes_source`, whose `source` it replaces.

    With `as_destination`, the second repository becomes the command's own, and `-r` the source.
    """
    flags: list[click.Parameter] = [
        click.Option(
            [f"--{spec.name.replace('_', '-')}{_SUFFIX}"],
            envvar=spec.env + _SUFFIX,
            metavar=spec.metavar,
            hidden=True,
        )
        for spec in declared(Credentials)
        if spec.name in _FIELDS
    ]

    def decorate(function: Handler) -> Handler:
        @functools.wraps(function)
        def callback(cli: Invocation, /, source: SourceRepository, **values: Any) -> None:
            given = {name: value for name in _FIELDS if (value := values.pop(name + _SUFFIX))}
            second = Credentials(**given, suffix=_SUFFIX)
            if given and (second.names_repository or source.credentials.names_repository):
                source = _use(cli, second, source, as_destination)
            function(cli, source=source, **values)

        return with_parameters(callback, flags)

    return decorate


def _use(
    cli: Invocation, second: Credentials, source: SourceRepository, as_destination: bool
) -> SourceRepository:
    if source.options or any(getattr(source.credentials, s.name) for s in declared(Credentials)):
        raise InputError(
            "the --repo2 flags and the --from-repo flags cannot be used together",
            "leave one kind out; it may come from a $RESTIC_*2 or $RESTIC_FROM_* variable",
        )
    context = click.get_current_context()
    for name in ("repo2", "repository_file2"):
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            cli.console.warn(
                f"--{name.replace('_', '-')} is deprecated: name the source with --from-repo,"
                " and the destination with -r"
            )
    if as_destination:
        cli.credentials, second = second, cli.credentials
    cli.has_source = True
    return SourceRepository(second, (), shares_options=True)
