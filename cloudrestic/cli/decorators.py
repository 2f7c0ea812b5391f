"""The decorators that define a command and give it its flags."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Concatenate

import click

from cloudrestic.cli.flags import FlagSet
from cloudrestic.cli.global_options import GLOBAL_OPTIONS
from cloudrestic.cli.hooks import with_hooks
from cloudrestic.cli.invocation import PROFILE, Invocation, SourceRepository
from cloudrestic.cli.parsing import Command
from cloudrestic.config.credentials import SOURCE_PREFIX, Credentials
from cloudrestic.runtime.options import DeclaredOptions

Handler = Callable[Concatenate[Invocation, ...], None]
Decorator = Callable[[Handler], Handler]

_HELP = {"help_option_names": ["-h", "--help"]}


def command(example: str, name: str | None = None) -> Callable[[Handler], Command]:
    """Define a command. Its function gets the global flags as an `Invocation`."""

    def decorate(function: Handler) -> Command:
        @functools.wraps(function)
        def callback(**values: object) -> None:
            context = click.get_current_context()
            cli = Invocation(values, context.obj, context.meta.get(PROFILE))
            words, is_dry_run = context.command_path.partition(" ")[2], bool(values.get("dry_run"))
            with with_hooks(words, cli.options, cli.facts, cli.console, is_dry_run=is_dry_run):
                try:
                    function(cli, **values)
                finally:
                    cli.record_traffic()

        epilog = f"\b\nExample:\n  cloudrestic {example}"
        made = click.command(name, cls=Command, epilog=epilog, context_settings=_HELP)(callback)
        made.shared = GLOBAL_OPTIONS
        made.params += GLOBAL_OPTIONS
        return made

    return decorate


def group(help: str, *commands: Command) -> click.Group:
    """Define a command that has subcommands. `main` dispatches them, not click."""
    return click.Group(
        commands=commands,
        params=list(GLOBAL_OPTIONS),
        help=help,
        epilog=commands[0].epilog,
        invoke_without_command=True,
        context_settings=_HELP,
    )


def takes(argument: str, flags: type[DeclaredOptions] | FlagSet[Any]) -> Decorator:
    """Add the flags of a class of options, and pass the options to the command as `argument`."""
    flag_set = flags if isinstance(flags, FlagSet) else FlagSet(flags)

    def decorate(function: Handler) -> Handler:
        @functools.wraps(function)
        def callback(cli: Invocation, /, **values: object) -> None:
            values[argument] = flag_set.build(values, cli.console.warn)
            function(cli, **values)

        return with_parameters(callback, flag_set.parameters)

    return decorate


def takes_source(function: Handler) -> Handler:
    """Add `--from-repo` and the flags that go with it, and pass them on as `source`."""
    flag_set = FlagSet(Credentials, prefix=SOURCE_PREFIX)
    store_option = click.Option(
        ["--from-option"],
        multiple=True,
        metavar="KEY=VALUE",
        help="Set a store option for the source repository.",
    )

    @functools.wraps(function)
    def callback(cli: Invocation, /, from_option: Iterable[str], **values: object) -> None:
        credentials = Credentials(**flag_set.take(values, cli.console.warn), prefix=SOURCE_PREFIX)
        cli.has_source = credentials.names_repository
        function(cli, source=SourceRepository(credentials, tuple(from_option)), **values)

    return with_parameters(callback, [*flag_set.parameters, store_option])


def with_parameters(function: Handler, parameters: Iterable[click.Parameter]) -> Handler:
    for parameter in reversed([*parameters]):
        add = click.argument if isinstance(parameter, click.Argument) else click.option
        function = add(cls=_returning(parameter))(function)
    return function


def _returning(parameter: click.Parameter) -> Any:
    """click's decorators attach only a parameter that they construct, so imitate its class."""
    return lambda declarations: parameter
