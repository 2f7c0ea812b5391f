"""Time a first backup, a check of all its data, and a restore, on a local disk."""

from collections.abc import Iterator

from benchmarks.contest import Sample, Setup, size_of, warm
from benchmarks.workloads import fingerprint


def compare(setup: Setup) -> Iterator[Sample]:
    template, scratch = setup.new_repository(), setup.scratch
    for workload in setup.workloads:
        data = setup.data(workload, setup.scale)
        expected = fingerprint(data)
        for run, program in setup.turns():
            with setup.copy_of(template) as copy:
                cost = program.timed(copy, data, "backup", ".")
                yield Sample(f"backup {workload}", program, cost, size_of(copy))
                warm(copy)
                cost = program.timed(copy, scratch, "check", "--read-data")
                yield Sample(f"check {workload}", program, cost)
                yield Sample(
                    f"restore {workload}", program, program.restored(copy, scratch, expected)
                )
                if run == 0 and program != setup.judge:
                    setup.judge.timed(copy, scratch, "check", "--read-data")
