"""Writes all output, and keeps file names and repository contents from controlling the terminal."""

import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, TextIO

import click

from cloudrestic import Progress, StorageError, Traffic
from cloudrestic.cli.flags import with_flag_names
from cloudrestic.cli.restic_phrases import phrases_for
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import to_json

if TYPE_CHECKING:
    from cloudrestic.cli.bar import Bar


def prepare_streams() -> None:
    """Cope with a locale that is not UTF-8, and with standard streams that are closed."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper) and mode == "w":
            encoding = "utf-8" if stream.encoding == "ascii" else stream.encoding
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


class Console:
    """The standard output and standard error of a command.

    `result`, `document` and `raw` write what the user asked for, and raise if they cannot. The
    other methods never raise, because a closed terminal is no reason to stop a backup.
    """

    def __init__(self, *, json: bool) -> None:
        self.json = json
        self.verbosity = 0
        """The number of `-v` flags, or -1 for `--quiet`."""
        self.is_terminal = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self.traffic = Traffic()
        """The requests and bytes of the whole command. Every JSON summary includes them."""
        self.parameters: Sequence[click.Parameter] = ()
        """The flags of the running command."""
        self.user_text = ""
        """The command's arguments, variables and profile values, which messages may quote."""
        self.has_raw_output = False
        """Whether standard output is for data alone, so that no progress may be shown there."""
        self._bar: Bar | None = None
        self._has_results = False

    def result(self, line: str) -> None:
        self._has_results = True
        with _delivering():
            sys.stdout.write(_harmless(line) + "\n")

    def document(self, value: object) -> None:
        if isinstance(value, dict) and value.get("message_type") == "summary":
            value = value | {"traffic": self.traffic.as_dict()}
        self._has_results = True
        with _delivering():
            sys.stdout.write(to_json(value) + "\n")

    def raw(self, data: bytes) -> None:
        self._has_results = True
        with _delivering():
            sys.stdout.flush()
            sys.stdout.buffer.write(data)

    @contextmanager
    def raw_stream(self) -> Iterator[IO[bytes]]:
        self.raw(b"")
        with _delivering():
            yield sys.stdout.buffer

    def flush(self) -> None:
        if self._has_results:  # Otherwise the buffer holds only messages that could not be written.
            with _delivering():
                sys.stdout.flush()

    def info(self, line: str, verbosity: int = 0) -> None:
        if not (self.json or self.has_raw_output) and self.verbosity >= verbosity:
            for each in (*phrases_for(line), line):
                self._comment(sys.stdout, _harmless(each))

    def detail(self, line: str) -> None:
        self.info(line, verbosity=1)

    def aside(self, line: str) -> None:
        """Print a remark to standard error, as standard output may be data."""
        if self.verbosity >= 0:
            self._comment(sys.stderr, _harmless(line))

    def event(self, value: object, *, to_stderr: bool = False) -> None:
        self._comment(sys.stderr if to_stderr else sys.stdout, to_json(value))

    def warn(self, message: str, label: str = "warning", exit_code: int = 0) -> None:
        for line in (*phrases_for(message, exit_code), f"{label}: {message}"):
            self._comment(sys.stderr, _harmless(line))

    def with_flag_names(self, message: str, path: bytes = b"") -> str:
        """Replace the arguments that a library message names with the running command's flags."""
        return with_flag_names(message, self.parameters, self.user_text + os.fsdecode(path))

    def fail(self, code: int, message: str, hint: str) -> int:
        """Print the error that ends the command, and return its exit code."""
        message, hint = self.with_flag_names(message), self.with_flag_names(hint)
        if self.json:
            lines = [*phrases_for(message, code), message, *[f"hint: {hint}"] * bool(hint)]
            event = {"message_type": "exit_error", "code": code, "message": "\n".join(lines)}
            self.event(event, to_stderr=True)
        else:
            self.warn(message, "stopped" if code == os.EX_TEMPFAIL else "error", code)
            if hint:
                self.warn(hint, "hint")
        return code

    def end_line(self) -> None:
        """End the line on which the terminal has printed `^C`."""
        if sys.stderr.isatty():
            self._comment(sys.stderr, "")

    def show_bar(self, progress: Progress) -> None:
        from cloudrestic.cli.bar import Bar  # rich is slow to load, and only terminals need it.

        with suppress(OSError):
            self._bar = self._bar or Bar()
            self._bar.update(progress)

    def close(self) -> None:
        """Take the progress bar off the screen."""
        bar, self._bar = self._bar, None
        if bar:
            with suppress(OSError):
                bar.clear()

    def _comment(self, stream: TextIO, line: str) -> None:
        if stream is sys.stderr:  # Both may go to one pipe, whose reader relies on the order.
            with suppress(OSError):
                sys.stdout.flush()
        with suppress(OSError):
            if self._bar:
                self._bar.clear()
            stream.write(line + "\n")
            stream.flush()


def _harmless(line: str) -> str:
    """Escape any control characters that remain. Callers quote the names that they print."""
    if line.isprintable():
        return line
    return re.sub(r"[^ -~]", lambda match: shown(match[0]).strip('"'), line)


@contextmanager
def _delivering() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write the output: {error.strerror}", "check where it is redirected to"
        ) from None
