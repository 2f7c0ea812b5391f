"""A prune of a repository in which about half of every pack is unused."""

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from benchmarks.contest import Program, Results, Round, copy_of, turns
from benchmarks.workloads import fingerprint

COLUMNS = ["Prune s", "Ours / it", "CPU s", "Peak MiB", "Stored MiB"]

_STRIPE = 12 << 20


def compare(
    programs: Sequence[Program], data: Path, store: str, runs: int, scratch: Path
) -> Results:
    judge, template, half = programs[1], scratch / "template", scratch / "half"
    _halve(data, half)
    judge.timed(str(template), scratch, "init")
    for folder in (data, half):
        judge.timed(str(template), folder, "backup", ".")
    judge.timed(str(template), scratch, "forget", "--keep-last", "1", "--group-by", "")
    results = defaultdict(list)
    for _, program in turns(programs, runs):
        with (
            tempfile.TemporaryDirectory(dir=scratch) as name,
            copy_of(template, store, Path(name)) as (url, stored),
        ):
            cost = program.timed(url, scratch, "prune")
            judge.timed(url, scratch, "restore", "latest", "--target", Path(name, "out"))
            if fingerprint(Path(name, "out")) != fingerprint(half):
                raise SystemExit(f"error: {program.name} has pruned too much")
            results[program].append(Round([cost], stored()))
    return results


def _halve(data: Path, half: Path) -> None:
    """Every other file, and of a large one every other stripe."""
    for path in sorted(path for path in data.rglob("*") if path.is_file())[::2]:
        copy = half / path.relative_to(data)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with path.open("rb") as source, copy.open("wb") as target:
            while stripe := source.read(_STRIPE):
                target.write(stripe)
                source.seek(_STRIPE, os.SEEK_CUR)
        shutil.copystat(path, copy)
