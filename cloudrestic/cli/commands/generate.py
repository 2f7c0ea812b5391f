"""The `generate` command, which writes man pages and shell completion."""

from pathlib import Path

import click

from cloudrestic.cli import decorators, main, manual
from cloudrestic.cli.invocation import Invocation

_COMPLETION_HELP = "Write the completion for {} to this file. Use - for standard output."


@decorators.command(example="generate --bash-completion ~/.bash_completion.d/cloudrestic")
@click.option("--man", metavar="DIR", help="Write man pages to this directory.")
@click.option("--bash-completion", metavar="FILE", help=_COMPLETION_HELP.format("bash"))
@click.option("--zsh-completion", metavar="FILE", help=_COMPLETION_HELP.format("zsh"))
@click.option("--fish-completion", metavar="FILE", help=_COMPLETION_HELP.format("fish"))
def command(
    cli: Invocation,
    man: str | None,
    bash_completion: str | None,
    zsh_completion: str | None,
    fish_completion: str | None,
) -> None:
    """Write man pages, or a completion script for a shell to source."""
    paths = {manual.bash: bash_completion, manual.zsh: zsh_completion, manual.fish: fish_completion}
    files = {shell: path for shell, path in paths.items() if path}
    if not (man or files):
        raise click.UsageError("there is nothing to do: give --man or a --*-completion flag")
    if list(files.values()).count("-") > 1:
        raise click.UsageError("only one completion can go to standard output")
    commands = main.all_commands()
    for name, text in manual.man_pages(commands) if man else ():
        Path(str(man)).mkdir(parents=True, exist_ok=True)
        Path(str(man), name).write_text(text, "utf-8")
    for shell, path in files.items():
        script = shell(commands).encode()
        cli.console.raw(script) if path == "-" else Path(path).write_bytes(script)
