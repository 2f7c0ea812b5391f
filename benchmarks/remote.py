"""Time a backup and a restore on S3, with 50 ms of latency and 20 MiB/s for each connection."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.contest import Sample, Setup
from benchmarks.link import Link, distant
from benchmarks.workloads import fingerprint
from tests.support.seaweed import BUCKET, running_seaweed

_TUNED = "s3.connections=16"


def compare(setup: Setup) -> Iterator[Sample]:
    template, data = setup.new_repository(), setup.data("random", setup.scale)
    expected = fingerprint(data)
    tuned = replace(setup.judge, name=f"{setup.judge.name}, {_TUNED}", flags=("-o", _TUNED))
    programs = [setup.ours, setup.judge, tuned]
    with (
        running_seaweed(setup.scratch / "seaweed") as server,
        distant(server.endpoint, Link(0.05, 20 << 20)) as link,
    ):
        for number, (_, program) in enumerate(setup.turns(programs)):
            server.upload(template, prefix := f"r{number}")
            url = f"s3:{link.endpoint}/{BUCKET}/{prefix}"
            link.requests.clear()
            cost, stored = program.timed(url, data, "backup", "."), server.sizes(prefix)
            yield Sample("distant backup", program, cost, sum(stored.values()), len(link.requests))
            link.requests.clear()
            cost = program.restored(url, setup.scratch, expected)
            yield Sample("distant restore", program, cost, requests=len(link.requests))
            if number == 0:
                setup.judge.timed(server.url(prefix), setup.scratch, "check", "--read-data")
