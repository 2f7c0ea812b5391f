"""Run `python -m cloudrestic` many times, but load its libraries only once.

A server process imports them, and forks for each command. The command has its own environment,
working directory and output, and it ends as a real process does.
"""

import atexit
import functools
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.released.stage import set_stage


class Run(NamedTuple):
    code: int
    out: str
    err: str


def run(*arguments, variables=(), now_ns=None):
    """With `now_ns`, the command runs at that time and under the conditions of `stage`."""
    server, environment = _server(), os.environ | dict(variables)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/out", f"{folder}/err"]
        server.stdin.write(json.dumps([arguments, environment, os.getcwd(), files, now_ns]) + "\n")
        server.stdin.flush()
        code = int(server.stdout.readline())
        return Run(code, *(Path(file).read_text(errors="replace") for file in files))


@functools.cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[2]
    server = subprocess.Popen([sys.executable, "-m", __name__], cwd=root, **pipes)
    atexit.register(server.communicate)
    return server


def _serve():
    for name in ("click", "botocore.session", "botocore.client"):
        importlib.import_module(name)
    package = importlib.import_module("cloudrestic")
    for name in package.__all__:
        getattr(package, name)
    for line in sys.stdin:
        if not (pid := os.fork()):
            _become_command(*json.loads(line))
        os.write(1, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _become_command(arguments, environment, folder, files, now_ns):
    signal.alarm(120)  # A command that hangs must not hold up the later ones.
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), number)
    if now_ns:
        set_stage(setattr, now_ns)
    sys.argv[1:] = arguments
    runpy.run_module("cloudrestic", run_name="__main__")
    sys.exit()


if __name__ == "__main__":
    _serve()
