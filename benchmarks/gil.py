"""Measure for how long the GIL is held for each file, in backups, a check and a restore.

A probe samples the processor time of all threads, and sees whether the thread holds the GIL. The
same command on one file gives the share of the start-up, which is subtracted.
"""

import statistics
import struct
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.contest import Setup
from benchmarks.measure import measure
from benchmarks.programs import environment, expect

_PROBE = "gil_probe.so"
_COUNTS = struct.Struct("=QQ")
_WORKLOADS = ("software", "tiny")


def report(setup: Setup) -> Iterator[str]:
    """Yield the lines of a table."""
    source = Path(__file__).with_name("gil_probe.c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", setup.scratch / _PROBE], check=True)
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
                samples[case].append(_seconds_held(command, data, setup.scratch))
    return {case: statistics.median(seconds) for case, seconds in samples.items()}


def _seconds_held(command: list[str], cwd: Path, scratch: Path) -> float:
    (counts := scratch / "counts").write_bytes(bytes(_COUNTS.size))
    probed = ["env", f"LD_PRELOAD={scratch / _PROBE}", f"GIL_COUNTS={counts}", *command]
    cost = measure(probed, environment(), cwd)
    ticks, held = _COUNTS.unpack(counts.read_bytes())
    expect(0 < held < ticks, "the probe cannot see the GIL in this Python")
    return float(cost.cpu_seconds * held / ticks)
