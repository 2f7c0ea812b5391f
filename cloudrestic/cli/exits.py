"""Maps the exception that ends a command to an exit code, a message and a hint."""

import os
import signal
from typing import NamedTuple

import click

import cloudrestic

_CODES = {
    "BackupIncompleteError": 3,
    "ForgetIncompleteError": 3,
    "RepositoryNotFoundError": 10,
    "LockedError": 11,
    "WrongPasswordError": 12,
    "OutOfTimeError": os.EX_TEMPFAIL,
}
INTERRUPTED = 130
INTERRUPTS = (signal.SIGINT, signal.SIGTERM)


class Exit(NamedTuple):
    """How a command ends."""

    code: int
    message: str = ""
    hint: str = ""


def exit_for(error: BaseException) -> Exit:
    match error:
        case click.exceptions.Exit():
            return Exit(error.exit_code)
        case click.UsageError():
            name = error.ctx.command_path if error.ctx else "cloudrestic"
            return Exit(1, error.format_message(), f"see `{name} --help`")
        case cloudrestic.Error():
            codes = (
                c for name, c in _CODES.items() if isinstance(error, getattr(cloudrestic, name))
            )
            return Exit(next(codes, 1), str(error), error.hint)
        case KeyboardInterrupt() | click.Abort():
            return Exit(INTERRUPTED, "interrupted")
        case BrokenPipeError():
            return Exit(128 + signal.SIGPIPE)
        case MemoryError():
            return Exit(1, "out of memory", "give the process more memory, or set --memory-limit")
        case OSError():
            return Exit(1, str(error), "check the path, the disk and the limits of `ulimit -a`")
    hint = "this is a bug; please report it, with the output under CLOUDRESTIC_DEBUG=1"
    return Exit(2, f"{type(error).__name__}: {error}", hint)
