"""Run the command line, in this process for speed or in a new process where that matters."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass

from cloudrestic.cli.main import main

COMMAND = [sys.executable, "-m", "cloudrestic"]


@dataclass
class Run:
    code: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode()

    @property
    def documents(self):
        return [json.loads(line) for line in self.out.splitlines()]


class Cli:
    def __init__(self, capture):
        self._capture = capture

    def __call__(self, *arguments, code=0):
        self._capture.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = self._capture.readouterr()
        return _checked(Run(status, out, err.decode()), code)


def process(*arguments, code=0, input=b"", **options):
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, input=input, capture_output=True, timeout=120, **options)
    return _checked(Run(done.returncode, done.stdout, done.stderr.decode()), code)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def _checked(run, code):
    assert code in (None, run.code), (run.code, run.err or run.raw[:500])
    assert "Traceback" not in run.err
    return run
