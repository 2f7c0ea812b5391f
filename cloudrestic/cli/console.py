"""All output. Nothing that comes from a file name or a repository can act on the terminal."""

import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, TextIO

from cloudrestic import Progress, StorageError, Traffic
from cloudrestic.format.strings import shown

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
    """`result`, `document` and `raw` are what the user asked for, and fail if they cannot be
    written. Commentary does not: a closed terminal is no reason to give up a backup.
    """

    def __init__(self, *, json: bool) -> None:
        self.json = json
        self.verbosity = 0
        """-1 for --quiet."""
        self.is_terminal = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self.traffic = Traffic()
        """Of the whole command. Every summary tells it."""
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
        if self._has_results:  # Otherwise the buffer holds only commentary that did not get out.
            with _delivering():
                sys.stdout.flush()

    def info(self, line: str, verbosity: int = 0) -> None:
        if not self.json and self.verbosity >= verbosity:
            self._comment(sys.stdout, _harmless(line))

    def detail(self, line: str) -> None:
        self.info(line, verbosity=1)

    def event(self, value: object, *, to_stderr: bool = False) -> None:
        self._comment(sys.stderr if to_stderr else sys.stdout, to_json(value))

    def warn(self, message: str, label: str = "warning") -> None:
        self._comment(sys.stderr, f"{label}: {_harmless(message)}")

    def fail(self, code: int, message: str, hint: str) -> int:
        if self.json:
            message += f"\nhint: {hint}" if hint else ""
            event = {"message_type": "exit_error", "code": code, "message": message}
            self.event(event, to_stderr=True)
        else:
            self.warn(message, "stopped" if code == os.EX_TEMPFAIL else "error")
            if hint:
                self.warn(hint, "hint")
        return code

    def end_line(self) -> None:
        """After the terminal's own `^C`."""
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
        if stream is sys.stderr:  # Both may go to one pipe, whose reader counts on the order.
            with suppress(OSError):
                sys.stdout.flush()
        with suppress(OSError):
            if self._bar:
                self._bar.clear()
            stream.write(line + "\n")
            stream.flush()


to_json: Callable[[object], str] = json.JSONEncoder(separators=(",", ":")).encode


def _harmless(line: str) -> str:
    """The last line of defence. Names are quoted where they are put into a line."""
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
