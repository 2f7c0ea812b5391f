"""Moving a repository from S3 to S3: `mirror` beside rclone, and `copy` beside restic."""

import os
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.contest import Program, Results, Round, environment, turns
from benchmarks.measure import Cost, measure
from tests.support.seaweed import BUCKET, Seaweed, running_seaweed

COLUMNS = ["Seconds", "Ours / it", "CPU s", "Peak MiB", "Stored MiB"]


def compare(
    programs: Sequence[Program], data: Path, runs: int, scratch: Path
) -> Iterator[tuple[str, Results]]:
    """Each run has a new destination server."""
    ours, judge = programs[:2]
    rclone = Program("rclone", shutil.which("rclone", path=Path(sys.executable).parent) or "rclone")
    template = scratch / "template"
    with running_seaweed(scratch / "source") as source:
        judge.timed(source.url("r"), scratch, "init")
        judge.timed(source.url("r"), data, "backup", ".")
        chunker = ["--copy-chunker-params", "--from-repo", source.url("r")]
        judge.timed(str(template), scratch, "init", *chunker)
        for verb, rivals in (("mirror", [ours, rclone]), ("copy", programs)):
            results = defaultdict(list)
            for run, program in turns(rivals, runs):
                with (
                    tempfile.TemporaryDirectory(dir=scratch) as name,
                    running_seaweed(Path(name)) as target,
                ):
                    if verb == "copy":
                        target.upload(template, "r")
                    if program is rclone:
                        cost = _rclone(rclone, source, target, scratch)
                    else:
                        words = verb, "--from-repo", source.url("r")
                        cost = program.timed(
                            target.url("r"), scratch, *words, with_password=verb == "copy"
                        )
                    judge.timed(target.url("r"), scratch, "check", *["--read-data"] * (run == 0))
                    results[program].append(Round([cost], sum(target.sizes("r").values())))
            yield verb, results


def _rclone(rclone: Program, source: Seaweed, target: Seaweed, scratch: Path) -> Cost:
    remotes = [
        f":s3,provider=SeaweedFS,env_auth,endpoint='{server.endpoint}':{BUCKET}/r"
        for server in (source, target)
    ]
    os.sync()
    return measure([rclone.path, "copy", "--config", os.devnull, *remotes], environment(), scratch)
