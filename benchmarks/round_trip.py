"""A first backup and its restore."""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from benchmarks.contest import Program, Results, Round, copy_of, turns
from benchmarks.workloads import fingerprint

COLUMNS = [
    *("Backup s", "Ours / it", "CPU s", "Peak MiB"),
    *("Restore s", "Ours / it", "CPU s", "Peak MiB", "Stored MiB"),
]


def compare(
    programs: Sequence[Program], data: Path, store: str, runs: int, scratch: Path
) -> Results:
    """Each works on a copy of one new repository, so that their keys cost the same."""
    judge, template = programs[1], scratch / "template"
    judge.timed(str(template), scratch, "init")
    expected = fingerprint(data)
    results = defaultdict(list)
    for run, program in turns(programs, runs):
        with (
            tempfile.TemporaryDirectory(dir=scratch) as name,
            copy_of(template, store, Path(name)) as (url, stored),
        ):
            out = Path(name, "out")
            backup = program.timed(url, data, "backup", ".")
            restore = program.timed(url, data, "restore", "latest", "--target", out)
            if fingerprint(out) != expected:
                raise SystemExit(f"error: {program.name} restored something else")
            if run == 0:
                judge.timed(url, scratch, "check", "--read-data")
            results[program].append(Round([backup, restore], stored()))
    return results
