"""Time moving a repository from S3 to S3: `mirror` against rclone, and `copy` against restic."""

from collections.abc import Iterator

from benchmarks import light_s3
from benchmarks.contest import Sample, Setup
from benchmarks.light_s3 import BUCKET, LightS3
from benchmarks.programs import rclone


def compare(setup: Setup) -> Iterator[Sample]:
    """Time each run against a new destination server."""
    judge, scratch = setup.judge, setup.scratch
    copier = rclone()
    template = scratch / "template"
    with light_s3.running() as source:
        judge.timed(source.url("r"), scratch, "init")
        judge.timed(source.url("r"), setup.data("random", 2 * setup.scale), "backup", ".")
        judge.timed(
            template, scratch, "init", "--copy-chunker-params", "--from-repo", source.url("r")
        )
        for verb, rival in (("mirror", copier), ("copy", judge)):
            for run, program in setup.turns([setup.ours, rival]):
                with light_s3.running() as target:
                    if verb == "copy":
                        target.upload(template, "r")
                    source.requests.clear()
                    if program is copier:
                        cost = copier.run(scratch, "copy", _remote(source), _remote(target))
                    else:
                        words = verb, "--from-repo", source.url("r")
                        cost = program.timed(
                            target.url("r"), scratch, *words, with_password=verb == "copy"
                        )
                    requests = len(source.requests) + len(target.requests)
                    yield Sample(f"{verb} random", program, cost, target.size, requests)
                    judge.timed(target.url("r"), scratch, "check", *["--read-data"] * (run == 0))


def _remote(server: LightS3) -> str:
    return f":s3,provider=SeaweedFS,env_auth,endpoint='{server.endpoint}':{BUCKET}/r"
