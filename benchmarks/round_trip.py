"""Time a first backup, a check of all its data, and a restore, on a local disk."""

import shutil
from collections.abc import Iterator

from benchmarks.contest import Sample, Setup, size_of, warm
from benchmarks.workloads import fingerprint


def compare(setup: Setup) -> Iterator[Sample]:
    scratch = setup.scratch
    for workload in setup.workloads:
        data = setup.data(workload, setup.scale)
        expected = fingerprint(data)
        for run, program in setup.turns(setup.programs):
            url = setup.new_repository("repository", program)
            warm(data)
            cost = program.timed(url, data, "backup", ".")
            yield Sample(f"backup {workload}", program, cost, size_of(url))
            warm(url)
            cost = program.timed(url, scratch, "check", "--read-data")
            yield Sample(f"check {workload}", program, cost)
            yield Sample(f"restore {workload}", program, program.restored(url, scratch, expected))
            if run == 0 and program in setup.compatible and program != setup.judge:
                setup.judge.timed(url, scratch, "check", "--read-data")
            shutil.rmtree(url)
