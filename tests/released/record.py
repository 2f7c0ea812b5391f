"""Record a release. Run it in a checkout of that release: python -m tests.released.record NAME"""

import argparse
import os
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

import boto3
import pytest

from tests.released import command_line, handlers, outputs, python_api, records, samples
from tests.released.s3_proxy import proxied_bucket
from tests.released.write_repositories import write_all
from tests.support import seaweed, servers

PARTS = ("repositories", "declarations", "behaviour")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the name of the folder to write, such as the version")
    parser.add_argument("--only", choices=PARTS, help="record just this part")
    arguments = parser.parse_args()
    release, parts = arguments.release, [arguments.only] if arguments.only else PARTS
    (records.FOLDER / release).mkdir(parents=True, exist_ok=True)
    with _isolated() as moto:
        if "repositories" in parts:
            with pytest.MonkeyPatch.context() as patch:
                write_all(release, moto, patch)
        if "declarations" in parts:
            commands = command_line.without_repeats(command_line.describe())
            records.write(release, "python_api", python_api.describe())
            records.write(release, "command_line", commands)
            records.write(release, "profile_keys", command_line.profile_keys(commands))
        if "behaviour" in parts:
            with _scene(moto) as (bucket, _):
                records.write(release, "command_outputs", outputs.describe(release, bucket))
            with _scene(moto) as (bucket, patch):
                results = handlers.describe_results(release, bucket, patch)
                records.write(release, "handler_results", results)
                records.write(release, "handler_events", handlers.describe_events(patch))


@contextmanager
def _isolated():
    """Hide the user's settings and credentials, and yield the address and a client of moto."""
    for name in list(os.environ):
        if name.startswith(("RESTIC_", "CLOUDRESTIC_", "AWS_")) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    with tempfile.TemporaryDirectory() as folder, servers.running_moto(Path(folder)) as address:
        os.environ.update(
            seaweed.ENVIRONMENT, XDG_CACHE_HOME=folder, RESTIC_PASSWORD=samples.PASSWORD
        )
        yield address, boto3.client("s3", endpoint_url=f"http://{address}")


@contextmanager
def _scene(moto):
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        proxied_bucket(*moto) as bucket,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in (bucket.environment | {"XDG_CACHE_HOME": f"{folder}/cache"}).items():
            patch.setenv(name, value)
        yield bucket, patch


if __name__ == "__main__":
    main()
