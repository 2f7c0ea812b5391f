"""What all comparisons share: the programs, and a fair start for each."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Cost, measure
from tests.support.seaweed import ENVIRONMENT, running_seaweed


@dataclass(frozen=True)
class Program:
    name: str
    path: str

    def timed(
        self, url: str, cwd: Path, *arguments: str | Path, with_password: bool = True
    ) -> Cost:
        """With an empty cache."""
        os.sync()
        with tempfile.TemporaryDirectory() as cache:
            command: list[str | Path] = [self.path, "-r", url, "--cache-dir", cache, *arguments]
            return measure(command, environment(with_password), cwd)


@dataclass(frozen=True)
class Round:
    steps: Sequence[Cost]
    stored: int


Results = dict[Program, list[Round]]


def peer(name: str) -> Program:
    path = shutil.which(name)
    if path is None:
        raise SystemExit(f"error: there is no program {name}; name restic with --restic")
    version = subprocess.run([path, "version"], capture_output=True, text=True, check=True)
    return Program(" ".join(version.stdout.split()[:2]), os.path.abspath(path))


def environment(with_password: bool = True) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("RESTIC_", "AWS_"))}
    passwords = dict.fromkeys(["RESTIC_PASSWORD", "RESTIC_FROM_PASSWORD"], "benchmark")
    return inherited | ENVIRONMENT | (passwords if with_password else {})


def turns(programs: Sequence[Program], runs: int) -> Iterator[tuple[int, Program]]:
    """Each run has another go first."""
    for run in range(runs):
        first = run % len(programs)
        yield from ((run, program) for program in [*programs[first:], *programs[:first]])


@contextmanager
def copy_of(template: Path, store: str, folder: Path) -> Iterator[tuple[str, Callable[[], int]]]:
    """The copy's URL, and a function that gives its size."""
    if store == "local":
        copy = shutil.copytree(template, folder / "repository")
        yield str(copy), lambda: sum(p.stat().st_size for p in copy.rglob("*") if p.is_file())
        return
    with running_seaweed(folder / "seaweed") as server:
        server.upload(template, "repository")
        yield server.url("repository"), lambda: sum(server.sizes("repository").values())
