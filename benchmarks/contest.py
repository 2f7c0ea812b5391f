"""Define what all comparisons share: the programs, their samples, and identical repositories."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Cost, measure
from benchmarks.workloads import fingerprint
from tests.support.seaweed import ENVIRONMENT

PASSWORD = "benchmark"


@dataclass(frozen=True)
class Program:
    name: str
    path: str
    flags: tuple[str, ...] = ()

    @property
    def is_rustic(self) -> bool:
        return self.name.startswith("rustic")

    def timed(
        self,
        url: str | Path,
        cwd: Path,
        *arguments: str | Path,
        cache: Path | None = None,
        with_password: bool = True,
    ) -> Cost:
        """Time one command, given in restic's syntax. The cache is empty unless one is given."""
        words = _for_rustic(arguments) if self.is_rustic else arguments
        os.sync()
        with tempfile.TemporaryDirectory() as empty:
            command = [self.path, "-r", url, "--cache-dir", cache or empty, *self.flags, *words]
            return measure(command, environment(with_password), cwd)

    def restored(self, url: str | Path, scratch: Path, expected: str) -> Cost:
        """Time a restore of the latest snapshot, and check that it has the expected fingerprint."""
        out = scratch / "out"
        cost = self.timed(url, scratch, "restore", "latest", "--target", out)
        expect(fingerprint(out) == expected, f"{self.name} restored something else")
        subprocess.run(["rm", "-rf", out], check=True)
        return cost


@dataclass(frozen=True)
class Sample:
    case: str
    program: Program
    cost: Cost
    stored: int | None = None
    requests: int | None = None


@dataclass(frozen=True)
class Setup:
    """The programs, settings and folders of one comparison."""

    programs: Sequence[Program]
    """cloudrestic, the restic that checks the results, and then any other peers."""
    runs: int
    scale: float
    workloads: Sequence[str]
    data: Callable[[str, float], Path]
    """The folder of a workload at a scale."""
    work: Path
    """The folder that is kept from one benchmark to the next."""
    scratch: Path

    @property
    def ours(self) -> Program:
        return self.programs[0]

    @property
    def judge(self) -> Program:
        return self.programs[1]

    def new_repository(self, name: str = "template") -> Path:
        """Return a copy of one empty repository, so that all programs derive the same key."""
        original = self.work / "empty-repository"
        if not original.exists():
            self.judge.timed(original, self.scratch, "init")
        return linked_copy(original, self.scratch / name)

    def turns(self, programs: Sequence[Program] = ()) -> Iterator[tuple[int, Program]]:
        """Yield each run's number with each program. A different program starts each run."""
        programs = programs or self.programs
        for run in range(self.runs):
            first = run % len(programs)
            yield from ((run, program) for program in [*programs[first:], *programs[:first]])

    @contextmanager
    def copy_of(self, template: Path) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.scratch) as name:
            yield linked_copy(template, Path(name, "repository"))


def peer(name: str) -> Program:
    path = shutil.which(name)
    if path is None:
        raise SystemExit(f"error: there is no program {name}; name one with --peer")
    flag = "--version" if "rustic" in os.path.basename(path) else "version"
    version = subprocess.run([path, flag], capture_output=True, text=True, check=True)
    return Program(" ".join(version.stdout.split()[:2]), os.path.abspath(path))


def environment(with_password: bool = True) -> dict[str, str]:
    others = ("RESTIC_", "RUSTIC_", "CLOUDRESTIC_", "AWS_")
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(others)}
    names = ["RESTIC_PASSWORD", "RESTIC_FROM_PASSWORD", "RUSTIC_PASSWORD"]
    return inherited | ENVIRONMENT | (dict.fromkeys(names, PASSWORD) if with_password else {})


def linked_copy(repository: Path, copy: Path) -> Path:
    """Copy a repository with hard links, which is safe because its files never change."""
    return shutil.copytree(repository, copy, copy_function=os.link)


def warm(repository: Path) -> None:
    """Read a repository into the page cache, because not every program leaves it there."""
    for path in filter(Path.is_file, repository.rglob("*")):
        path.read_bytes()


def size_of(repository: Path) -> int:
    return sum(path.stat().st_size for path in repository.rglob("*") if path.is_file())


def expect(condition: bool, failure: str) -> None:
    if not condition:
        raise SystemExit(f"error: {failure}")


def _for_rustic(arguments: Sequence[str | Path]) -> list[str | Path]:
    """Translate restic's arguments, and make rustic's prune repack and delete as restic's does."""
    same_work = ["--instant-delete", "--max-repack=unlimited"] if arguments[0] == "prune" else []
    return [*(word for word in arguments if word != "--target"), *same_work]
