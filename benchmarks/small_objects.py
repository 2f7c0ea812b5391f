"""Time backups and restores of buckets of many small objects, with a local repository."""

import math
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import generated_s3
from benchmarks.contest import Sample, Setup, size_of, warm
from benchmarks.generated_s3 import SOURCE, TARGET, GeneratedS3
from benchmarks.measure import Cost, measure
from benchmarks.programs import PASSWORD, Program, environment, expect, rclone
from benchmarks.routine import is_unchanged

_LATENCY = 0.025
_TINY = 64
_TRANSFERS = ("--transfers", "128")
_LISTING = ("lsf", "-R", "--fast-list", "--files-only", "--format", "pst", "--use-server-modtime")
_UPDATE = """
import sys, cloudrestic
repository, cache, password, url, key = sys.argv[1:]
settings = cloudrestic.Settings(cache_dir=cache)
with cloudrestic.open(repository, password=password, settings=settings) as repo:
    repo.backup_keys(url, [key])
"""


def objects(setup: Setup) -> Iterator[Sample]:
    """Time a backup and a restore against rclone's download and upload of the same objects."""
    count, rival, files = _scaled(setup, 20_000), rclone(), setup.scratch / "files"
    down, up = (f"{verb} of {count:,} objects of 16 KiB" for verb in ("backup", "restore"))
    with generated_s3.running(count, 16 << 10, latency=_LATENCY) as server:
        source, target = (_remote(server, bucket) for bucket in (SOURCE, TARGET))
        copy = partial(rival.run, setup.scratch, "copy", *_TRANSFERS)
        for _, program in setup.turns([setup.ours, rival]):
            if program is rival:
                yield _sample(down, rival, server, partial(copy, source, files))
                warm(files)
                yield _upload(up, rival, server, partial(copy, files, target))
                shutil.rmtree(files)
            else:
                with _Backups(setup, server) as backups:
                    yield backups.back_up(down)
                    yield backups.restore(up)


def listing(setup: Setup) -> Iterator[Sample]:
    """Time a backup of an unchanged bucket against rclone's listing of it."""
    count, rival = _scaled(setup, 1_000_000), rclone()
    for levels in (1, 2, 3):
        fan_outs = [round(count ** (1 / levels))] * (levels - 1)
        top = math.ceil(count / math.prod(fan_outs))
        shape = " x ".join(map(str, [top, *fan_outs])) if fan_outs else "flat"
        case = f"{count:,} unchanged objects, {shape}"
        with (
            generated_s3.running(count, _TINY, fan_outs=fan_outs) as server,
            _Backups(setup, server) as backups,
        ):
            words = *_LISTING, _remote(server, SOURCE)
            listed = subprocess.check_output(rival.command(*words), env=environment())
            expect(len(set(listed.splitlines())) == count, "rclone listed something else")
            backups.back_up(case)
            server.set_latency(_LATENCY)
            for _, program in setup.turns([setup.ours, rival]):
                if program is rival:
                    yield _sample(case, rival, server, partial(rival.run, setup.scratch, *words))
                else:
                    yield backups.back_up_unchanged(case)
            server.set_latency(0)
            backups.restore(case)


def flat(setup: Setup) -> Iterator[Sample]:
    """Run each step once on a flat bucket, and then on one that is ten times as large."""
    for count in (_scaled(setup, 500_000), _scaled(setup, 5_000_000)):
        case = f"flat bucket of {count:,}"
        with generated_s3.running(count, _TINY) as server, _Backups(setup, server) as backups:
            yield backups.back_up(f"{case}: backup")
            yield backups.back_up_unchanged(f"{case}: again")
            yield backups.update(f"{case}: update of one key", server.change(count // 2))
            yield backups.restore(f"{case}: restore")


class _Backups:
    """A new repository and cache for the server's source bucket. restic checks it at the end."""

    def __init__(self, setup: Setup, server: GeneratedS3) -> None:
        self._setup = setup
        self._server = server
        self._url = setup.new_repository("repository")
        self._cache = setup.scratch / "cache"
        self._timed = partial(setup.ours.timed, self._url, setup.scratch)

    def __enter__(self) -> "_Backups":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self._setup.judge.timed(self._url, self._setup.scratch, "check")
            shutil.rmtree(self._url)
            shutil.rmtree(self._cache)

    def back_up(self, case: str) -> Sample:
        run = partial(self._timed, "backup", self._server.url(SOURCE), cache=self._cache)
        return _sample(case, self._setup.ours, self._server, run, self._url)

    def back_up_unchanged(self, case: str) -> Sample:
        sample = self.back_up(case)
        expect(is_unchanged(self._url, self._server.count), "cloudrestic saw a change")
        return sample

    def update(self, case: str, key: str) -> Sample:
        words = self._url, self._cache, PASSWORD, self._server.url(SOURCE), key
        command: list[str | Path] = [sys.executable, "-c", _UPDATE, *words]
        run = partial(measure, command, environment(), self._setup.scratch)
        return _sample(case, self._setup.ours, self._server, run, self._url)

    def restore(self, case: str) -> Sample:
        run = partial(self._timed, "restore", "latest", "--target", self._server.url(TARGET))
        return _upload(case, self._setup.ours, self._server, run)


def _scaled(setup: Setup, count: int) -> int:
    return max(1, round(count * setup.scale))


def _remote(server: GeneratedS3, bucket: str) -> str:
    """Name a bucket for rclone. This provider is path style, and lists as rclone does on AWS."""
    return f":s3,provider=Minio,env_auth,endpoint='{server.endpoint}':{bucket}"


def _sample(
    case: str,
    program: Program,
    server: GeneratedS3,
    run: Callable[[], Cost],
    repository: Path | None = None,
) -> Sample:
    before = server.counts()
    cost = run()
    served = server.counts() - before
    stored = size_of(repository) if repository else None
    return Sample(case, program, cost, stored, served.requests, server.count, served.cpu_us / 1e6)


def _upload(case: str, program: Program, server: GeneratedS3, run: Callable[[], Cost]) -> Sample:
    """Time a command that fills the empty target, and check that every object arrived intact."""
    server.empty_target()
    sample = _sample(case, program, server, run)
    counts = server.counts()
    expect(not counts.wrong_uploads, f"{program.name} uploaded something else")
    expect(counts.stored == server.count, f"{program.name} uploaded only {counts.stored} objects")
    return sample
