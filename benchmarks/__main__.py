"""Times whole processes of cloudrestic and its peers, and prints a table for each contest."""

import argparse
import os
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from benchmarks import crowded, gil, growth, move, prune, remote, round_trip, routine, small_objects
from benchmarks.contest import Sample, Setup
from benchmarks.programs import Program, expect, peer
from benchmarks.workloads import DEFAULT_SOFTWARE, USUAL, prepare

CONTESTS: dict[str, Callable[[Setup], Iterator[Sample]]] = {
    "round-trip": round_trip.compare,
    "prune": prune.compare,
    "unchanged": routine.unchanged,
    "snapshots": routine.snapshots,
    "distant": remote.compare,
    "crowded": crowded.compare,
    "crowded-memory": crowded.memory,
    "move": move.compare,
    "growth": growth.compare,
    "objects": small_objects.objects,
    "listing": small_objects.listing,
    "flat": small_objects.flat,
}
_NAMES = [*CONTESTS, "gil"]
_ONLY_IF_NAMED = ("flat",)
_COLUMNS = [
    "Case",
    "Program",
    "Seconds",
    "First / it",
    "CPU s",
    "Peak MiB",
    "Stored MiB",
    "Requests",
]
_OBJECT_COLUMNS = ["CPU µs an object", "Requests an object", "Server CPU s"]


def main() -> None:
    arguments = _parse_arguments()
    ours = Program("cloudrestic", os.path.abspath(arguments.cloudrestic))
    programs = [ours, *map(peer, arguments.peer or ["restic"])]
    expect(
        programs[1].name.startswith("restic"), "the first peer is the judge, so it must be restic"
    )
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.contest or [name for name in _NAMES if name not in _ONLY_IF_NAMED]:
        with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
            setup = Setup(
                programs,
                arguments.runs,
                arguments.scale,
                arguments.workload or USUAL,
                lambda workload, scale: prepare(
                    workload, arguments.work, arguments.software, scale
                ),
                arguments.work,
                Path(scratch),
            )
            lines = gil.report(setup) if name == "gil" else _table(list(CONTESTS[name](setup)))
            print(*lines, "", sep="\n", flush=True)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    own = Path(sys.executable).with_name("cloudrestic")
    parser.add_argument("--cloudrestic", default=own, help="an installed program to measure")
    parser.add_argument("--peer", action="append", help="a restic, then others: rustic, Kopia")
    parser.add_argument("--contest", action="append", choices=_NAMES)
    parser.add_argument("--workload", action="append", choices=USUAL)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="times the usual amount of data")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), default="build/benchmarks")
    parser.add_argument(
        "--software", type=Path, nargs="+", default=DEFAULT_SOFTWARE, help="folders of real files"
    )
    return parser.parse_args()


def _table(samples: Sequence[Sample]) -> list[str]:
    columns = _COLUMNS + _OBJECT_COLUMNS * any(sample.objects for sample in samples)
    rows = [columns, ["---"] * len(columns), *_rows(samples)]
    return [f"| {' | '.join(cells)} |" for cells in rows]


def _rows(samples: Iterable[Sample]) -> Iterator[list[str]]:
    """Yield a table row for each case and program, with medians and the highest peak of memory."""
    cases: dict[str, dict[Program, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    for sample in samples:
        cases[sample.case][sample.program].append(sample)
    for case, results in cases.items():
        seconds = [statistics.median(s.cost.seconds for s in each) for each in results.values()]
        for row, (program, each) in enumerate(results.items()):
            yield [
                "" if row else case,
                program.name,
                f"{seconds[row]:.2f}",
                f"**{seconds[0] / seconds[row]:.2f}**" if row else "",
                _median([s.cost.cpu_seconds for s in each], ".2f"),
                f"{max(s.cost.peak_mib for s in each):.0f}",
                _median([s.stored / (1 << 20) for s in each if s.stored], ".1f"),
                _median([s.requests for s in each if s.requests], ".0f"),
                *_object_cells(each),
            ]


def _object_cells(samples: Sequence[Sample]) -> list[str]:
    if not (objects := samples[0].objects):
        return []
    return [
        _median([s.cost.cpu_seconds / objects * 1e6 for s in samples], ".1f"),
        _median([(s.requests or 0) / objects for s in samples], ".4f"),
        _median([s.server_cpu_seconds for s in samples], ".2f"),
    ]


def _median(values: Sequence[float], form: str) -> str:
    return format(statistics.median(values), form) if values else ""


if __name__ == "__main__":
    main()
