"""Time backups and a restore on S3, with 50 ms of latency and 20 MiB/s for each connection."""

import shutil
from collections.abc import Iterator
from dataclasses import replace

from benchmarks import light_s3
from benchmarks.contest import Sample, Setup, linked_copy, warm
from benchmarks.workloads import fingerprint

_TUNED = "s3.connections=16"


def compare(setup: Setup) -> Iterator[Sample]:
    """Each program backs up, backs up again with one small file changed, and restores that."""
    template, scratch = setup.new_repository(), setup.scratch
    data = linked_copy(setup.data("random", setup.scale), scratch / "data")
    tuned = replace(setup.judge, name=f"{setup.judge.name}, {_TUNED}", flags=("-o", _TUNED))
    for run, program in setup.turns([setup.ours, setup.judge, tuned]):
        with light_s3.running(0.05, 20 << 20) as server:
            server.upload(template, "r")
            warm(data)
            url, cache = server.url("r"), scratch / "cache"
            for case in ("distant backup", "distant backup, little changed"):
                (data / "note").write_text(case)
                server.requests.clear()
                cost = program.timed(url, data, "backup", ".", cache=cache)
                yield Sample(case, program, cost, server.size, len(server.requests))
            shutil.rmtree(cache)
            server.requests.clear()
            cost = program.restored(url, scratch, fingerprint(data))
            yield Sample("distant restore", program, cost, requests=len(server.requests))
            if run == 0 and program == setup.ours:
                tuned.timed(url, scratch, "check", "--read-data")
