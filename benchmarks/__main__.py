"""First backup and restore of each workload, by each program, on each store."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Cost, measure
from benchmarks.workloads import DEFAULT_SOFTWARE, WORKLOADS, fingerprint, prepare
from tests.support.seaweed import ENVIRONMENT, running_seaweed

STORES = ("local", "s3")


@dataclass(frozen=True)
class Program:
    name: str
    path: str


@dataclass(frozen=True)
class Round:
    backup: Cost
    restore: Cost
    stored: int


def main() -> None:
    arguments = _parse_arguments()
    ours = Program("cloudrestic", str(Path(sys.executable).with_name("cloudrestic")))
    peers = [_peer(path) for path in arguments.restic or ["restic"]]
    print("| Workload | Store | Program | Backup s | Ours / it | CPU s | Peak MiB ", end="")
    print("| Restore s | Ours / it | CPU s | Peak MiB | Stored MiB |\n" + "|---" * 12 + "|")
    for workload in arguments.workload or WORKLOADS:
        data = prepare(workload, arguments.work, arguments.software, arguments.scale)
        for store in arguments.store or STORES:
            with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
                rounds = _compare([ours, *peers], data, store, arguments.runs, Path(scratch))
            for program in (ours, *peers):
                print(_row(workload, store, program, rounds[program], rounds[ours]), flush=True)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--restic", action="append", help="a restic binary; may be repeated")
    parser.add_argument("--workload", action="append", choices=list(WORKLOADS))
    parser.add_argument("--store", action="append", choices=STORES)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="times the usual amount of data")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), default="build/benchmarks")
    parser.add_argument(
        "--software", type=Path, nargs="+", default=DEFAULT_SOFTWARE, help="folders of real files"
    )
    return parser.parse_args()


def _peer(name: str) -> Program:
    path = shutil.which(name)
    if path is None:
        raise SystemExit(f"error: there is no program {name}; name restic with --restic")
    version = subprocess.run([path, "version"], capture_output=True, text=True, check=True)
    return Program(" ".join(version.stdout.split()[:2]), os.path.abspath(path))


def _compare(
    programs: Sequence[Program], data: Path, store: str, runs: int, scratch: Path
) -> dict[Program, list[Round]]:
    """Programs take turns, each on a copy of one new repository, so their keys cost the same."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("RESTIC_", "AWS_"))}
    environment = inherited | ENVIRONMENT | {"RESTIC_PASSWORD": "benchmark"}
    judge = programs[1].path
    template = scratch / "template"
    measure([judge, "-r", template, "init"], environment, scratch)
    expected = fingerprint(data)
    rounds = defaultdict(list)
    for run in range(runs):
        turn = run % len(programs)
        for program in [*programs[turn:], *programs[:turn]]:
            with (
                tempfile.TemporaryDirectory(dir=scratch) as name,
                _copy_of(template, store, Path(name)) as (url, stored),
            ):
                backup, restore = _round_trip(program, url, data, Path(name), environment)
                if fingerprint(Path(name, "out")) != expected:
                    raise SystemExit(f"error: {program.name} restored something else")
                if run == 0:
                    check = [judge, "-r", url, "--no-cache", "check", "--read-data"]
                    measure(check, environment, scratch)
                rounds[program].append(Round(backup, restore, stored()))
    return rounds


def _round_trip(
    program: Program, url: str, data: Path, folder: Path, environment: dict[str, str]
) -> tuple[Cost, Cost]:
    def timed(step: str, *rest: str | Path) -> Cost:
        os.sync()
        empty_cache = folder / f"cache-{step}"
        command = [program.path, "-r", url, "--cache-dir", str(empty_cache), step]
        return measure([*command, *rest], environment, data)

    return timed("backup", "."), timed("restore", "latest", "--target", folder / "out")


@contextmanager
def _copy_of(template: Path, store: str, folder: Path) -> Iterator[tuple[str, Callable[[], int]]]:
    """The copy's URL, and a function that gives its size."""
    if store == "local":
        copy = shutil.copytree(template, folder / "repository")
        yield str(copy), lambda: sum(p.stat().st_size for p in copy.rglob("*") if p.is_file())
        return
    with running_seaweed(folder / "seaweed") as server:
        server.upload(template, "repository")
        yield server.url("repository"), lambda: sum(server.sizes("repository").values())


def _row(
    workload: str, store: str, program: Program, theirs: list[Round], ours: list[Round]
) -> str:
    cells = [workload, store, program.name]
    for step in ("backup", "restore"):
        costs: list[Cost] = [getattr(each, step) for each in theirs]
        seconds = statistics.median(cost.seconds for cost in costs)
        our_seconds = statistics.median(getattr(each, step).seconds for each in ours)
        cells += [
            f"{seconds:.2f}",
            "" if theirs is ours else f"**{our_seconds / seconds:.2f}**",
            f"{statistics.median(cost.cpu_seconds for cost in costs):.2f}",
            f"{max(cost.peak_mib for cost in costs):.0f}",
        ]
    cells.append(f"{statistics.median(each.stored for each in theirs) / (1 << 20):.1f}")
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
