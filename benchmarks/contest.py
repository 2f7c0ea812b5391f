"""Define what all comparisons share: their settings, their samples, and identical repositories."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Cost
from benchmarks.programs import Kopia, Program


@dataclass(frozen=True)
class Sample:
    case: str
    program: Program
    cost: Cost
    stored: int | None = None
    requests: int | None = None
    objects: int | None = None
    """The number of objects in the bucket, for a table that gives the cost of each."""
    server_cpu_seconds: float = 0.0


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

    @property
    def compatible(self) -> Sequence[Program]:
        """The programs that use restic's format."""
        return [program for program in self.programs if not isinstance(program, Kopia)]

    def new_repository(self, name: str = "template", program: Program | None = None) -> Path:
        """Return a copy of one empty repository, so that all but Kopia derive the same key."""
        if isinstance(program, Kopia):
            program.timed(self.scratch / name, self.scratch, "init")
            return self.scratch / name
        original = self.work / "empty-repository"
        if not original.exists():
            self.judge.timed(original, self.scratch, "init")
        return linked_copy(original, self.scratch / name)

    def turns(self, programs: Sequence[Program] = ()) -> Iterator[tuple[int, Program]]:
        """Yield each run's number with each program. A different program starts each run."""
        programs = programs or self.compatible
        for run in range(self.runs):
            first = run % len(programs)
            yield from ((run, program) for program in [*programs[first:], *programs[:first]])

    @contextmanager
    def copy_of(self, template: Path) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.scratch) as name:
            yield linked_copy(template, Path(name, "repository"))


def linked_copy(repository: Path, copy: Path) -> Path:
    """Copy a repository with hard links, which is safe because its files never change."""
    return shutil.copytree(repository, copy, copy_function=os.link)


def warm(folder: Path) -> None:
    """Read files into the page cache, because neither every program nor every host keeps them."""
    subprocess.run(
        ["find", folder, "-type", "f", "-exec", "cat", "{}", "+"],
        stdout=subprocess.DEVNULL,
        check=True,
    )


def size_of(repository: Path) -> int:
    return sum(path.stat().st_size for path in repository.rglob("*") if path.is_file())
