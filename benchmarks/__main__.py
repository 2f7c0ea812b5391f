"""First backup and restore of each workload, a prune or a move, by each program."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import move, prune, round_trip
from benchmarks.contest import Program, Round, peer
from benchmarks.workloads import DEFAULT_SOFTWARE, WORKLOADS, prepare

STORES = ("local", "s3")


def main() -> None:
    arguments = _parse_arguments()
    ours = Program("cloudrestic", str(Path(sys.executable).with_name("cloudrestic")))
    programs = [ours, *map(peer, arguments.restic or ["restic"])]
    if arguments.move:
        _print_head(["Workload", "Command", "Program", *move.COLUMNS])
    else:
        contest = prune if arguments.prune else round_trip
        _print_head(["Workload", "Store", "Program", *contest.COLUMNS])
    for workload in arguments.workload or WORKLOADS:
        data = prepare(workload, arguments.work, arguments.software, arguments.scale)
        for store in ["s3"] if arguments.move else arguments.store or STORES:
            with tempfile.TemporaryDirectory(dir=arguments.work) as name:
                runs, scratch = arguments.runs, Path(name)
                for label, results in (
                    move.compare(programs, data, runs, scratch)
                    if arguments.move
                    else [(store, contest.compare(programs, data, store, runs, scratch))]
                ):
                    for program, rounds in results.items():
                        cells = [workload, label, program.name, *_cells(rounds, results[ours])]
                        print(f"| {' | '.join(cells)} |", flush=True)


def _print_head(columns: list[str]) -> None:
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--restic", action="append", help="a restic binary; may be repeated")
    parser.add_argument("--prune", action="store_true", help="time that, not backup and restore")
    parser.add_argument("--move", action="store_true", help="time mirror and copy instead")
    parser.add_argument("--workload", action="append", choices=list(WORKLOADS))
    parser.add_argument("--store", action="append", choices=STORES)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="times the usual amount of data")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), default="build/benchmarks")
    parser.add_argument(
        "--software", type=Path, nargs="+", default=DEFAULT_SOFTWARE, help="folders of real files"
    )
    return parser.parse_args()


def _cells(theirs: list[Round], ours: list[Round]) -> Iterator[str]:
    for step in range(len(ours[0].steps)):
        costs = [each.steps[step] for each in theirs]
        seconds = statistics.median(cost.seconds for cost in costs)
        our_seconds = statistics.median(each.steps[step].seconds for each in ours)
        yield f"{seconds:.2f}"
        yield "" if theirs is ours else f"**{our_seconds / seconds:.2f}**"
        yield f"{statistics.median(cost.cpu_seconds for cost in costs):.2f}"
        yield f"{max(cost.peak_mib for cost in costs):.0f}"
    yield f"{statistics.median(each.stored for each in theirs) / (1 << 20):.1f}"


if __name__ == "__main__":
    main()
