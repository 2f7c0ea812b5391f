"""Time a prune of a repository in which about half of every pack is unused."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.contest import Sample, Setup, size_of
from benchmarks.workloads import fingerprint

_STRIPE = 12 << 20


def compare(setup: Setup) -> Iterator[Sample]:
    judge, scratch = setup.judge, setup.scratch
    for workload in setup.workloads:
        data, half = setup.data(workload, setup.scale), scratch / f"half-{workload}"
        template = setup.new_repository(workload)
        _halve(data, half)
        for folder in (data, half):
            judge.timed(template, folder, "backup", ".")
        judge.timed(template, scratch, "forget", "--keep-last", "1", "--group-by", "")
        expected = fingerprint(half)
        for _, program in setup.turns():
            with setup.copy_of(template) as copy:
                cost = program.timed(copy, scratch, "prune")
                judge.restored(copy, scratch, expected)
                yield Sample(f"prune {workload}", program, cost, size_of(copy))


def _halve(data: Path, half: Path) -> None:
    """Copy every second file. Of a large file, copy only every second stripe."""
    for path in sorted(path for path in data.rglob("*") if path.is_file())[::2]:
        copy = half / path.relative_to(data)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with path.open("rb") as source, copy.open("wb") as target:
            while stripe := source.read(_STRIPE):
                target.write(stripe)
                source.seek(_STRIPE, os.SEEK_CUR)
        shutil.copystat(path, copy)
