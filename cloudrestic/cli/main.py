"""Finds the command among the arguments, runs it, and returns its exit code."""

import gc
import importlib
import logging
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NoReturn

import click

import cloudrestic
from cloudrestic.cli import unsupported
from cloudrestic.cli.arguments import parse
from cloudrestic.cli.console import Console, prepare_streams
from cloudrestic.cli.exits import INTERRUPTED, INTERRUPTS, exit_for
from cloudrestic.cli.global_options import GLOBAL_OPTIONS
from cloudrestic.cli.parsing import take_command
from cloudrestic.platform import system
from cloudrestic.runtime.job import surviving_hangups

COMMANDS = (
    "backup",
    "cache",
    "cat",
    "check",
    "copy",
    "cost",
    "diff",
    "doctor",
    "dump",
    "features",
    "find",
    "forget",
    "generate",
    "init",
    "key",
    "list",
    "ls",
    "migrate",
    "mirror",
    "mount",
    "options",
    "protect",
    "prune",
    "recover",
    "repair",
    "restore",
    "rewrite",
    "selftest",
    "serve",
    "settings",
    "snapshots",
    "stats",
    "tag",
    "thaw",
    "unlock",
    "vault",
    "version",
)


class _Overview(click.Group):
    """Lists the commands for `--help`. `_dispatch` runs them, not click."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        return load(cmd_name)


def run() -> NoReturn:
    """Set up the process, run the command, and exit."""
    gc.freeze()
    prepare_streams()
    if not os.environ.get("CLOUDRESTIC_DEBUG"):
        logging.disable()  # Dask logs tracebacks of what we report as errors anyway.
    for number in INTERRUPTS:
        signal.signal(number, signal.default_int_handler)
    with surviving_hangups():
        code = main(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)  # A normal exit would wait for stuck transfers that were abandoned.


def main(arguments: Sequence[str]) -> int:
    console = Console(json="--json" in arguments)
    try:
        try:
            _dispatch(arguments, console)
            console.flush()
        finally:
            console.close()
    except (Exception, KeyboardInterrupt) as error:
        ending = exit_for(error)
        if ending.code == INTERRUPTED:
            console.end_line()
        elif ending.code == 2 and os.environ.get("CLOUDRESTIC_DEBUG"):
            traceback.print_exc()
        return console.fail(*ending) if ending.message else ending.code
    return 0


def overview() -> click.Group:
    return _Overview(
        params=list(GLOBAL_OPTIONS),
        help="Backups for object storage, byte-compatible with restic.",
        epilog="Example: cloudrestic -r s3://bucket/prefix backup --init ~/projects",
        invoke_without_command=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def all_commands() -> dict[str, click.Command]:
    """Return every command and subcommand by its words. The overview has the empty name."""
    commands: dict[str, click.Command] = {"": overview()}
    for name in COMMANDS:
        commands[name] = loaded = load(name)
        if isinstance(loaded, click.Group):
            commands |= {f"{name} {word}": below for word, below in loaded.commands.items()}
    return commands


def _dispatch(arguments: Sequence[str], console: Console) -> None:
    name, rest = take_command(arguments, GLOBAL_OPTIONS)
    if name == "help":
        name, rest = take_command([*rest, "--help"], GLOBAL_OPTIONS)
    if name is None and "--version" in rest:
        name, rest = "version", []
    if name is None:
        click.echo(overview().make_context("cloudrestic", rest or ["--help"]).get_help())
        raise click.UsageError("no command was given")
    if name == "rebuild-index":  # restic's old name for it.
        name, rest = "repair", ["index", *rest]
    if name in unsupported.COMMANDS:
        raise cloudrestic.InputError(f"cloudrestic has no {name}", unsupported.COMMANDS[name])
    if name not in COMMANDS:
        import difflib

        near = "".join(f"; did you mean {w}?" for w in difflib.get_close_matches(name, COMMANDS, 1))
        raise click.UsageError(f"there is no command {name!r}{near}")
    # These two hold blobs and packs at once. Reusing the memory of packs would fragment the heap.
    system.tune_allocator((12 if name in ("backup", "copy") else 32) << 20)
    command = load(name)
    if isinstance(command, click.Group):
        name, command, rest = _subcommand(name, command, rest)
    with parse(command, name, rest, console, {n: partial(load, n) for n in COMMANDS}) as context:
        command.invoke(context)


def _subcommand(
    name: str, group: click.Group, arguments: list[str]
) -> tuple[str, click.Command, list[str]]:
    word, rest = take_command(arguments, GLOBAL_OPTIONS)
    if word and word in group.commands:
        return f"{name} {word}", group.commands[word], rest
    context = group.make_context(f"cloudrestic {name}", [] if word else rest)
    problem = f"there is no command `{name} {word}`" if word else f"`{name}` needs a command"
    raise click.UsageError(f"{problem}: give one of {', '.join(group.commands)}", context)


def load(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"cloudrestic.cli.commands.{name}").command
    return command
