"""From the arguments to a command, and from its end to an exit code."""

import gc
import importlib
import logging
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

import cloudrestic
from cloudrestic.cli.console import Console, prepare_streams
from cloudrestic.cli.global_options import GLOBAL_OPTIONS
from cloudrestic.cli.parsing import take_command
from cloudrestic.native import tune_allocator
from cloudrestic.runtime.job import surviving_hangups

COMMANDS = (
    "backup",
    "cat",
    "check",
    "copy",
    "doctor",
    "forget",
    "init",
    "key",
    "list",
    "ls",
    "migrate",
    "mirror",
    "prune",
    "recover",
    "repair",
    "restore",
    "serve",
    "settings",
    "snapshots",
    "tag",
    "unlock",
    "version",
)

_EXIT_CODES = {
    cloudrestic.BackupIncompleteError: 3,
    cloudrestic.ForgetIncompleteError: 3,
    cloudrestic.RepositoryNotFoundError: 10,
    cloudrestic.LockedError: 11,
    cloudrestic.WrongPasswordError: 12,
}


class _Overview(click.Group):
    """Only for `--help`: commands are dispatched by `take_command`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        return _load(cmd_name)


def run() -> NoReturn:
    """The entry point, which sets up and ends the process."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)  # We make millions of objects, but hardly any cycles.
    prepare_streams()
    if not os.environ.get("CLOUDRESTIC_DEBUG"):
        logging.disable()  # Dask logs tracebacks of what we report as errors anyway.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with surviving_hangups():
        code = main(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)  # A normal exit would wait for transfers that were given up as stuck.


def main(arguments: Sequence[str]) -> int:
    console = Console(json="--json" in arguments)
    try:
        try:
            _dispatch(arguments, console)
            console.flush()
        finally:
            console.close()
    except click.exceptions.Exit as finished:
        return finished.exit_code
    except click.UsageError as error:
        name = error.ctx.command_path if error.ctx else "cloudrestic"
        return console.fail(1, error.format_message(), f"see `{name} --help`")
    except cloudrestic.Error as error:
        code = next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)
        return console.fail(code, str(error), error.hint)
    except (KeyboardInterrupt, click.Abort):
        console.end_line()
        return console.fail(130, "interrupted", "")
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except MemoryError:
        return console.fail(1, "out of memory", "give the process more, or lower --pack-size")
    except OSError as error:
        return console.fail(1, str(error), "check the path, the disk and the limits of `ulimit -a`")
    except Exception as error:
        if os.environ.get("CLOUDRESTIC_DEBUG"):
            traceback.print_exc()
        hint = "this is a bug; please report it, with the output under CLOUDRESTIC_DEBUG=1"
        return console.fail(2, f"{type(error).__name__}: {error}", hint)
    return 0


def _dispatch(arguments: Sequence[str], console: Console) -> None:
    name, rest = take_command(arguments, GLOBAL_OPTIONS)
    if name == "help":
        name, rest = take_command([*rest, "--help"], GLOBAL_OPTIONS)
    if name is None and "--version" in rest:
        name, rest = "version", []
    if name is None:
        overview = _Overview(
            params=list(GLOBAL_OPTIONS),
            help="Backups for object storage, byte-compatible with restic.",
            epilog="Example: cloudrestic -r s3://bucket/prefix backup --init ~/projects",
            invoke_without_command=True,
            context_settings={"help_option_names": ["-h", "--help"]},
        )
        click.echo(overview.make_context("cloudrestic", rest or ["--help"]).get_help())
        raise click.UsageError("no command was given")
    if name == "rebuild-index":  # restic's old name for it.
        name, rest = "repair", ["index", *rest]
    if name not in COMMANDS:
        raise click.UsageError(f"there is no command {name!r}")
    # These have blobs and packs in flight together, and reusing the packs' room fragments it.
    tune_allocator((12 if name in ("backup", "copy") else 32) << 20)
    command = _load(name)
    if isinstance(command, click.Group):
        name, command, rest = _subcommand(name, command, rest)
    with command.make_context(f"cloudrestic {name}", rest, obj=console) as context:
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


def _load(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"cloudrestic.cli.commands.{name}").command
    return command
