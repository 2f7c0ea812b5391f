"""Time the daily commands with warm caches: a backup of unchanged files, and `snapshots`."""

from collections.abc import Iterator
from pathlib import Path

import cloudrestic
from benchmarks.contest import Sample, Setup, size_of, warm
from benchmarks.programs import PASSWORD, expect


def unchanged(setup: Setup) -> Iterator[Sample]:
    """Time a repeated backup. Each program wrote its own parent snapshot."""
    data = setup.data("tiny", setup.scale)
    count = sum(path.is_file() for path in data.rglob("*"))
    repositories = {p: setup.new_repository(f"r{n}", p) for n, p in enumerate(setup.programs)}
    for program, url in repositories.items():
        program.timed(url, data, "backup", ".", cache=url.with_suffix(".cache"))
    for _, program in setup.turns(setup.programs):
        url = repositories[program]
        warm(data)
        cost = program.timed(url, data, "backup", ".", cache=url.with_suffix(".cache"))
        if program in setup.compatible:
            expect(is_unchanged(url, count), f"{program.name} saw a change")
        yield Sample(f"backup of {count:,} unchanged files", program, cost, size_of(url))
    setup.judge.timed(repositories[setup.ours], data, "check")


def is_unchanged(url: Path, count: int) -> bool:
    """Return whether the last snapshot has the first one's tree, and read no file again."""
    settings = cloudrestic.Settings(cache=False)
    with cloudrestic.open(url, password=PASSWORD, settings=settings) as repo:
        first, *_, last = repo.snapshots()
    return bool(last.summary and last.summary.files_unmodified == count and last.tree == first.tree)


def snapshots(setup: Setup) -> Iterator[Sample]:
    url, scratch = setup.new_repository(), setup.scratch
    (scratch / "file").write_text("text")
    for _ in range(5):
        setup.judge.timed(url, scratch, "backup", "file", cache=scratch / "cache")
    for _, program in setup.turns():
        cost = program.timed(url, scratch, "snapshots", cache=scratch / "cache")
        yield Sample("snapshots", program, cost)
