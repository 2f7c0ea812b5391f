"""Measure for how long the GIL is held for each file, in backups, a check and a restore.

py-spy looks at the process many times a second, and sees whether any thread holds the GIL. That
includes time for which the holder waits for a processor. The same command on one file gives the
share of the start-up, which is subtracted.
"""

import re
import statistics
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.contest import Setup
from benchmarks.programs import environment
from tests.support.programs import find_program

_RATE = 400
_WORKLOADS = ("software", "tiny")


def report(setup: Setup) -> Iterator[str]:
    """Yield the lines of a table."""
    one_file = setup.scratch / "one"
    one_file.mkdir()
    (one_file / "file").write_text("text")
    start_up = _medians(setup, one_file)
    yield "| Case | Seconds with the GIL held | Of which start-up | µs a file |\n|---|---|---|---|"
    for workload in (name for name in setup.workloads if name in _WORKLOADS):
        data = setup.data(workload, setup.scale)
        files = sum(path.is_file() for path in data.rglob("*"))
        for case, seconds in _medians(setup, data).items():
            each = (seconds - start_up[case]) / files * 1e6
            yield f"| {case} {workload} | {seconds:.2f} | {start_up[case]:.2f} | {each:.1f} |"


def _medians(setup: Setup, data: Path) -> dict[str, float]:
    samples = defaultdict(list)
    for _ in range(setup.runs):
        with tempfile.TemporaryDirectory(dir=setup.scratch) as name:
            url = setup.new_repository(f"{Path(name).name}/repository")
            for case, words in {
                "first backup": ["backup", "."],
                "unchanged backup": ["backup", "."],
                "check": ["check", "--read-data"],
                "restore": ["restore", "latest", "--target", f"{name}/out"],
            }.items():
                command = [setup.ours.path, "-r", str(url), "--cache-dir", f"{name}/cache", *words]
                stacks = setup.work / f"gil-{case.replace(' ', '-')}-{data.name}.txt"
                samples[case].append(_seconds_held(command, data, stacks))
    return {case: statistics.median(seconds) for case, seconds in samples.items()}


def _seconds_held(command: list[str], cwd: Path, stacks: Path) -> float:
    """Run a command, and save the stacks that held the GIL. A failed sample counts as held."""
    spy = [find_program("py-spy") or "py-spy", "record", "--gil", "--nonblocking", "--format=raw"]
    spy += [f"--rate={_RATE}", f"--output={stacks}", "--"]
    done = subprocess.run([*spy, *command], env=environment(), cwd=cwd, capture_output=True)
    counts = re.search(rb"Samples: (\d+) Errors: (\d+)", done.stdout)
    if counts is None or b"error: " in done.stderr:
        raise SystemExit(f"error: py-spy or the command failed:\n{done.stderr.decode()}")
    return sum(map(int, counts.groups())) / _RATE
