"""Measure cloudrestic's time and memory at the usual size and at ten times that size."""

import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cloudrestic
from benchmarks.contest import Sample, Setup
from benchmarks.programs import PASSWORD, Program
from benchmarks.workloads import fingerprint
from cloudrestic.api.long_lived import WarmRepository
from cloudrestic.repository.locks import lease

_SHAPES = {
    "random": "1 GiB in one file",
    "flat": "25,000 files in one directory",
    "deep": "100 levels",
}
_SNAPSHOTS = 100


def compare(setup: Setup) -> Iterator[Sample]:
    """Run each case once. The larger size runs first, so the ratio is larger to smaller."""
    scratch = setup.scratch
    for times in (10, 1):
        ours, scale = replace(setup.ours, name=f"times {times}"), times * setup.scale
        for workload, shape in _SHAPES.items():
            data, url = setup.data(workload, scale), setup.new_repository()
            yield Sample(f"{shape}: backup", ours, ours.timed(url, data, "backup", "."))
            yield Sample(f"{shape}: again", ours, ours.timed(url, data, "backup", "."))
            yield Sample(f"{shape}: restore", ours, ours.restored(url, scratch, fingerprint(data)))
            yield Sample(f"{shape}: check", ours, ours.timed(url, scratch, "check", "--read-data"))
            yield Sample(f"{shape}: prune", ours, ours.timed(url, scratch, "prune"))
            subprocess.run(["rm", "-rf", url], check=True)
        yield from _history(setup, ours, int(_SNAPSHOTS * scale))


def _history(setup: Setup, ours: Program, count: int) -> Iterator[Sample]:
    url, data = setup.new_repository(f"history{count}"), setup.scratch / f"data{count}"
    _fill(url, data, count)
    for words in (["snapshots"], ["backup", "."], ["check"], ["forget", "-l", "9", "--prune"]):
        yield Sample(f"{_SNAPSHOTS} snapshots: {words[0]}", ours, ours.timed(url, data, *words))
    setup.judge.restored(url, setup.scratch, fingerprint(data))


def _fill(url: Path, data: Path, count: int) -> None:
    """Save `count` snapshots that each change one of 100 files, without waiting for locks."""
    settling, lease._SETTLE_SECONDS = lease._SETTLE_SECONDS, 0
    data.mkdir()
    with cloudrestic.open(
        url, password=PASSWORD, settings=cloudrestic.Settings(cache=False)
    ) as repo:
        warm = WarmRepository(repo).for_invocation(
            cloudrestic.Settings(cache=False), lambda event: None
        )
        parent = None
        for number in range(count):
            (data / f"{number % 100}").write_text(f"version {number}")
            parent = warm.backup(
                data, cloudrestic.BackupOptions(parent=parent, scan=False)
            ).snapshot
    lease._SETTLE_SECONDS = settling
