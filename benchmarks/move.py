"""Time moving a repository from S3 to S3: `mirror` against rclone, and `copy` against restic."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks import light_s3
from benchmarks.contest import Sample, Setup
from benchmarks.light_s3 import BUCKET, LightS3
from benchmarks.measure import Cost, measure
from benchmarks.programs import Program, environment
from tests.support.programs import find_program


def compare(setup: Setup) -> Iterator[Sample]:
    """Time each run against a new destination server."""
    judge, scratch = setup.judge, setup.scratch
    rclone = Program("rclone", find_program("rclone") or "rclone")
    template = scratch / "template"
    with light_s3.running() as source:
        judge.timed(source.url("r"), scratch, "init")
        judge.timed(source.url("r"), setup.data("random", 2 * setup.scale), "backup", ".")
        judge.timed(
            template, scratch, "init", "--copy-chunker-params", "--from-repo", source.url("r")
        )
        for verb, rival in (("mirror", rclone), ("copy", judge)):
            for run, program in setup.turns([setup.ours, rival]):
                with light_s3.running() as target:
                    if verb == "copy":
                        target.upload(template, "r")
                    source.requests.clear()
                    if program is rclone:
                        cost = _rclone(rclone, source, target, scratch)
                    else:
                        words = verb, "--from-repo", source.url("r")
                        cost = program.timed(
                            target.url("r"), scratch, *words, with_password=verb == "copy"
                        )
                    requests = len(source.requests) + len(target.requests)
                    yield Sample(f"{verb} random", program, cost, target.size, requests)
                    judge.timed(target.url("r"), scratch, "check", *["--read-data"] * (run == 0))


def _rclone(rclone: Program, source: LightS3, target: LightS3, scratch: Path) -> Cost:
    remotes = [
        f":s3,provider=SeaweedFS,env_auth,endpoint='{server.endpoint}':{BUCKET}/r"
        for server in (source, target)
    ]
    os.sync()
    return measure([rclone.path, "copy", "--config", os.devnull, *remotes], environment(), scratch)
