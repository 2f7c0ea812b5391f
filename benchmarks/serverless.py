"""The Lambda package backs up 2 GiB in invocations of a few seconds, and restic checks it."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from benchmarks.programs import environment, peer
from tests.support import lambda_trial as trial
from tests.support.lambda_runtime import running_function
from tests.support.seaweed import BUCKET, ENVIRONMENT, running_seaweed

_HUGE, _COUNT = 1 << 30, 20_000
_SMALL = _HUGE // _COUNT


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.serverless", description=__doc__)
    parser.add_argument("--restic", default="restic")
    parser.add_argument("--seconds", type=float, default=5, help="of each invocation")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), default="build/benchmarks")
    arguments = parser.parse_args()
    restic = peer(arguments.restic)
    arguments.work.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=arguments.work) as name,
        running_seaweed(Path(name, "seaweed")) as server,
        trial.counting_relay(server) as traffic,
    ):
        folder, url = Path(name), server.url("repository")
        expected = trial.fill(server, "source", _HUGE, _COUNT, _SMALL)
        command = [restic.path, "--quiet", "--no-cache", "-r", url]
        subprocess.run([*command, "init"], env=environment(), check=True)
        variables = ENVIRONMENT | {"RESTIC_REPOSITORY": url, "RESTIC_PASSWORD": "benchmark"}
        package, client = trial.unpacked_package(folder), trial.runtime_client(folder)
        with running_function(package, client, variables) as function:
            done = trial.back_up(function, traffic, f"s3://{BUCKET}/source", arguments.seconds, 3)
        _report(done, _HUGE + _COUNT * _SMALL)
        for words in (["check", "--read-data"], ["restore", "latest", "--target", f"{name}/out"]):
            subprocess.run([*command, *words], env=environment(), check=True)
        if trial.digests(folder / "out") != expected:
            raise SystemExit("error: what restic restored is not what the bucket holds")
        print(f"{restic.name} has checked it, and restored every object")


def _report(done: trial.Trial, size: int) -> None:
    answered = [invoked for invoked in done.invocations if invoked.answer]
    print(f"last answer:  {done.invocations[-1].answer}")
    print(f"invocations:  {len(done.invocations)}, {len(done.invocations) - len(answered)} killed")
    print(f"the longest:  {max(invoked.seconds for invoked in answered):.2f} s")
    print(f"peak memory:  {max(invoked.peak_mib for invoked in done.invocations):.0f} MiB")
    print(f"read twice:   {done.bytes_read / size - 1:.2%}")


if __name__ == "__main__":
    main()
