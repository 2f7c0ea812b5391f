"""Generates the command reference from the click commands."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator

import click

from cloudrestic.cli.main import all_commands
from infra.manual.markdown import code, fenced, link, paragraphs, prose, table


def command_reference() -> Iterator[str]:
    """Yield the blocks of Markdown: an overview, the global flags, and each command."""
    commands = all_commands()
    overview = commands.pop("")
    yield table(
        ["Command", "What it does"],
        ([link(name, name), prose(c.get_short_help_str(200))] for name, c in commands.items()),
    )
    yield "## Global flags"
    yield "Every command takes these flags, before or after its name."
    yield _flags(overview.params, click.Context(overview))
    for name, command in commands.items():
        context = click.Context(command, info_name=f"cloudrestic {name}")
        yield f"{'###' if ' ' in name else '##'} {name}"
        yield fenced(
            " ".join([context.command_path, *command.collect_usage_pieces(context)]), "text"
        )
        yield _help(command.help or "")
        yield _flags([p for p in command.params if p not in overview.params], context)
        remark, _, example = (command.epilog or "").partition("Example:")
        yield _help(remark)
        if example:
            yield "Example:"
            yield fenced(inspect.cleandoc(example), "sh")


def _help(text: str) -> str:
    """Convert a help text. In click, a paragraph that starts with a backspace keeps its lines."""
    return "\n\n".join(
        fenced(textwrap.dedent(block[2:]), "text") if block[:2] == "\b\n" else paragraphs(block)
        for block in inspect.cleandoc(text).split("\n\n")
        if block.strip("\b\n ")
    )


def _flags(parameters: Iterable[click.Parameter], context: click.Context) -> str:
    records = (p.get_help_record(context) for p in parameters if isinstance(p, click.Option))
    return table(
        ["Flag", "Meaning"], ([code(flags), prose(help)] for flags, help in filter(None, records))
    )
