"""Backs up a stream, or the output of a command, as a snapshot with one file."""

import io
import os
import select
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import IO

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.source import Entry, ReadInto
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.strings import shown
from cloudrestic.runtime.job import POLL_SECONDS, Job
from cloudrestic.runtime.paths import clean

Opener = Callable[[], AbstractContextManager[ReadInto]]

_NO_SNAPSHOT = "no snapshot was saved"


class StreamSource:
    """A source with one file, whose content is a stream."""

    is_stream = True

    def __init__(self, opener: Opener, filename: bytes, time_ns: int) -> None:
        path = clean(b"/" + filename)
        if path == b"/" or b"\0" in path:
            raise InputError(f"{shown(filename)!r} is not a file name", "use one like dump.sql")
        self.paths: Sequence[bytes] = [path]
        self._names = path.split(b"/")[1:]
        self._opener = opener
        self._time_ns = time_ns

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        depth = directory.location.count(b"/") if directory else 0
        is_file = depth == len(self._names) - 1
        type, mode = type_and_mode(0o100644 if is_file else 0o040755)
        node = Node(
            name=self._names[depth],
            type=type,
            mode=mode,
            mtime_ns=self._time_ns,
            atime_ns=self._time_ns,
            ctime_ns=self._time_ns,
            uid=os.getuid(),
            gid=os.getgid(),
        )
        return iter([Entry(node, b"/" + b"/".join(self._names[: depth + 1]))])

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        return [None] * len(files)

    @contextmanager
    def open(self, file: Entry, offset: int) -> Iterator[ReadInto]:
        total = 0

        def counting(buffer: memoryview) -> int:
            nonlocal total
            total += (count := read_into(buffer))
            return count

        try:
            with self._opener() as read_into:
                yield counting
        except OSError as error:
            raise SourceError(f"cannot read the input: {error}", _NO_SNAPSHOT) from error
        if not total:
            raise SourceError(
                "the input is empty", f"{_NO_SNAPSHOT}; check the program that writes it"
            )

    def confirm(self) -> None:
        """Do nothing: `open` has already checked that the stream ended without an error."""

    def measure(self) -> Iterator[tuple[int, int]]:
        return iter(())


@contextmanager
def reading_stream(stream: IO[bytes], job: Job) -> Iterator[ReadInto]:
    """Read from a binary file object."""
    if isinstance(stream, io.TextIOBase):
        raise InputError("the stream is in text mode", "open it in binary mode, or use its .buffer")
    if not hasattr(stream, "read"):
        raise InputError(f"a {type(stream).__name__} is not a stream", "wrap it in io.BytesIO")
    if isinstance(stream, io.FileIO):
        yield _interruptible(stream.fileno(), job)
        return

    def read_into(buffer: memoryview) -> int:
        data = stream.read(len(buffer))
        if data is None:  # Treating this as the end would save only part of the stream.
            raise SourceError("the stream is non-blocking", "make it blocking")
        buffer[: len(data)] = data
        return len(data)

    yield read_into


@contextmanager
def reading_command(command: Sequence[str], job: Job) -> Iterator[ReadInto]:
    """Run a command and read its output.

    A command that fails raises `SourceError`. If the backup fails, the command is stopped.
    """
    name = shown(command[0])
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
    except OSError as error:
        raise SourceError(f"cannot run {name}: {error.strerror}", "check the command") from error
    with process:
        assert process.stdout is not None
        try:
            yield _interruptible(process.stdout.fileno(), job)
            while process.poll() is None:
                job.check()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(POLL_SECONDS)
        except BaseException:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
            process.kill()
            raise
    if status := process.returncode:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        raise SourceError(f"{name} {how}", f"{_NO_SNAPSHOT}, since its output may be incomplete")


def _interruptible(fd: int, job: Job) -> ReadInto:
    """Return a reader that notices a stopped job while it waits for data."""
    poller = select.poll()
    poller.register(fd, select.POLLIN)

    def read_into(buffer: memoryview) -> int:
        while not poller.poll(POLL_SECONDS * 1000):
            job.check()
        return os.readv(fd, [buffer])

    return read_into
