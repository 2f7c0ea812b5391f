"""Time the daily commands with warm caches: a backup of unchanged files, and `snapshots`."""

from collections.abc import Iterator

import cloudrestic
from benchmarks.contest import PASSWORD, Sample, Setup, expect, size_of


def unchanged(setup: Setup) -> Iterator[Sample]:
    """Time a repeated backup. Each program wrote its own parent snapshot."""
    data = setup.data("many", setup.scale)
    count = sum(path.is_file() for path in data.rglob("*"))
    repositories = {p: setup.new_repository(f"r{n}") for n, p in enumerate(setup.programs)}
    for program, url in repositories.items():
        program.timed(url, data, "backup", ".", cache=url.with_suffix(".cache"))
        setup.judge.timed(url, data, "check")
    for _, program in setup.turns():
        url = repositories[program]
        cost = program.timed(url, data, "backup", ".", cache=url.with_suffix(".cache"))
        settings = cloudrestic.Settings(cache=False)
        with cloudrestic.open(url, password=PASSWORD, settings=settings) as repo:
            first, *_, last = repo.snapshots()
        is_same = last.summary is not None and last.summary.files_unmodified == count
        expect(is_same and last.tree == first.tree, f"{program.name} saw a change")
        yield Sample(f"backup of {count:,} unchanged files", program, cost, size_of(url))


def snapshots(setup: Setup) -> Iterator[Sample]:
    url, scratch = setup.new_repository(), setup.scratch
    (scratch / "file").write_text("text")
    for _ in range(5):
        setup.judge.timed(url, scratch, "backup", "file", cache=scratch / "cache")
    for _, program in setup.turns():
        cost = program.timed(url, scratch, "snapshots", cache=scratch / "cache")
        yield Sample("snapshots", program, cost)
