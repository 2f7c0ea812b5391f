"""Runs a child process, such as ssh, and exchanges bytes with it under a timeout."""

import os
import select
import shutil
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress

from cloudrestic_backends.errors import LocationError

# Ctrl-C reaches the whole process group, but the child is needed until the lock is released.
_IGNORING_CTRL_C = ["/bin/sh", "-c", 'trap "" INT; exec "$@"', "sh"]


class Pipes:
    """The standard input and output of a child process, with the methods of a socket.

    One thread may send while another receives. A failure raises `ConnectionError`.
    """

    def __init__(self, command: Sequence[str], timeout: float) -> None:
        if not command or shutil.which(command[0]) is None:
            raise LocationError(
                f"cannot find the program {command[0] if command else ''!r}",
                "install it, or check the options that name it",
            )
        self._timeout = timeout
        self._name = os.path.basename(command[0])
        pipe = subprocess.PIPE
        self._process = process = subprocess.Popen(
            [*_IGNORING_CTRL_C, *command], bufsize=0, stdin=pipe, stdout=pipe, stderr=pipe
        )
        assert process.stdin and process.stdout and process.stderr
        self._in, self._out, self._errors = process.stdin, process.stdout, process.stderr
        for end in (self._in, self._out, self._errors):
            os.set_blocking(end.fileno(), False)
        self._stderr_tail = b""

    def send(self, data: bytes | memoryview) -> int:
        view = memoryview(data)
        try:
            while view:
                if not _wait(self._timeout, (self._in.fileno(), select.POLLOUT)):
                    raise self._failure("does not answer")
                view = view[self._in.write(view) or 0 :]
        except (BrokenPipeError, ValueError):
            raise self._failure("has ended") from None
        return len(data)

    def recv(self, size: int, *, may_idle: bool = False) -> bytes:
        """Receive from 1 to `size` bytes. With `may_idle`, wait without a timeout."""
        deadline = time.monotonic() + self._timeout
        try:
            while (data := self._out.read(size)) is None:
                ends = [
                    (e.fileno(), select.POLLIN) for e in (self._out, self._errors) if not e.closed
                ]
                left = self._timeout if may_idle else deadline - time.monotonic()
                if left <= 0 or not (_wait(left, *ends) or may_idle):
                    raise self._failure("does not answer")
                self._drain_stderr()
        except ValueError:  # Closed by another thread.
            data = b""
        if not data:
            raise self._failure("has ended")
        return data

    def close(self) -> None:
        self._in.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.5)
        self._process.kill()
        self._process.wait()
        self._out.close()
        self._errors.close()

    def _drain_stderr(self) -> None:
        """Drain the child's standard error so that it cannot block, and keep the end of it."""
        with suppress(ValueError, OSError):
            while words := self._errors.read(1 << 16):
                self._stderr_tail = (self._stderr_tail + words)[-2000:]
            if words is not None:
                self._errors.close()

    def _failure(self, what: str) -> ConnectionError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.1)
        self._drain_stderr()
        lines = self._stderr_tail.decode(errors="replace").strip().splitlines()[-2:]
        return ConnectionError(
            ": ".join([f"{self._name} {what}", *filter(None, [" ".join(lines)])])
        )


def _wait(seconds: float, *events: tuple[int, int]) -> bool:
    poller = select.poll()
    for event in events:
        poller.register(*event)
    return bool(poller.poll(seconds * 1000))
