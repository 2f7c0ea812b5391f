"""Our own time and memory at the usual size and at ten times that. One run each."""

import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cloudrestic
from benchmarks.contest import PASSWORD, Field, Program, Sample
from benchmarks.workloads import fingerprint
from cloudrestic.api.long_lived import WarmRepository
from cloudrestic.repository.locks import lease

_SHAPES = {
    "random": "1 GiB in one file",
    "flat": "25,000 files in one directory",
    "deep": "100 levels",
}
_SNAPSHOTS = 100


def compare(field: Field) -> Iterator[Sample]:
    """The larger comes first, so that its row has the ratio."""
    scratch = field.scratch
    for times in (10, 1):
        ours, scale = replace(field.ours, name=f"times {times}"), times * field.scale
        for workload, shape in _SHAPES.items():
            data, url = field.data(workload, scale), field.new_repository()
            yield Sample(f"{shape}: backup", ours, ours.timed(url, data, "backup", "."))
            yield Sample(f"{shape}: again", ours, ours.timed(url, data, "backup", "."))
            yield Sample(f"{shape}: restore", ours, ours.restored(url, scratch, fingerprint(data)))
            yield Sample(f"{shape}: check", ours, ours.timed(url, scratch, "check", "--read-data"))
            yield Sample(f"{shape}: prune", ours, ours.timed(url, scratch, "prune"))
            subprocess.run(["rm", "-rf", url], check=True)
        yield from _history(field, ours, int(_SNAPSHOTS * scale))


def _history(field: Field, ours: Program, count: int) -> Iterator[Sample]:
    url, data = field.new_repository(f"history{count}"), field.scratch / f"data{count}"
    _fill(url, data, count)
    for words in (["snapshots"], ["backup", "."], ["check"], ["forget", "-l", "9", "--prune"]):
        yield Sample(f"{_SNAPSHOTS} snapshots: {words[0]}", ours, ours.timed(url, data, *words))
    field.judge.restored(url, field.scratch, fingerprint(data))


def _fill(url: Path, data: Path, count: int) -> None:
    """Each changes one of 100 files. Nobody else is there, so locks need not settle."""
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
