"""A SeaweedFS server on loopback, for the tests and the benchmarks."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.support.programs import find_program

BUCKET = "backups"

# Dummy keys, and nothing that could make an SDK look for real ones.
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "testkey",
    "AWS_SECRET_ACCESS_KEY": "testsecret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    "NO_PROXY": "127.0.0.1,localhost",
}

_USERS = {
    "objects": [f"{right}:{BUCKET}" for right in ("Read", "Write", "List")],
    "reader": ["Read", "List"],
}


@dataclass(frozen=True)
class Seaweed:
    endpoint: str
    client: Any

    def url(self, prefix: str) -> str:
        """Return a repository URL in the form that restic also accepts."""
        return f"s3:{self.endpoint}/{BUCKET}/{prefix}"

    def upload(self, folder: Path, prefix: str) -> None:
        for path in folder.rglob("*"):
            if path.is_file():
                key = f"{prefix}/{path.relative_to(folder)}"
                self.client.put_object(Bucket=BUCKET, Key=key, Body=path.read_bytes())

    def sizes(self, prefix: str) -> dict[str, int]:
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=BUCKET, Prefix=f"{prefix}/"
        )
        return {item["Key"]: item["Size"] for page in pages for item in page.get("Contents", [])}


@contextmanager
def running_seaweed(folder: Path, admin: str = "test") -> Iterator[Seaweed]:
    """Run a server. `admin`, `objects` and `reader` have keys `<user>key` and `<user>secret`."""
    weed = find_program("weed")
    if weed is None:
        raise FileNotFoundError("weed is missing; it comes with the `test` extra")
    (folder / "data").mkdir(parents=True)
    identities = [
        {
            "name": user,
            "credentials": [{"accessKey": f"{user}key", "secretKey": f"{user}secret"}],
            "actions": actions,
        }
        for user, actions in {
            admin: ["Admin", "Read", "Write", "List", "Tagging"],
            **_USERS,
        }.items()
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    names = [
        f"{part}.port{kind}"
        for part in ("s3", "master", "volume", "filer")
        for kind in ("", ".grpc")
    ]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [
        *(weed, "-logtostderr", "server", "-dir=data", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=1024"),
        *("-volume.max=1000", "-volume.preStopSeconds=0", "-s3", "-s3.config=s3.json"),
        *("-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.autoCreateBucket=false"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    without_keys = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}  # A user too.
    without_keys["WEED_S3_SSE_KEY"] = "test"  # Without it, the server cannot encrypt.
    with (
        open(folder / "log", "wb") as log,
        subprocess.Popen(command, cwd=folder, env=without_keys, stdout=log, stderr=log) as server,
    ):
        try:
            yield _when_ready(f"http://127.0.0.1:{ports['s3.port']}", folder / "log", admin)
        finally:
            server.kill()  # SIGTERM takes it 15 seconds.


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def _when_ready(endpoint: str, log: Path, admin: str) -> Seaweed:
    client = boto3.Session(f"{admin}key", f"{admin}secret", region_name="us-east-1").client(
        "s3",
        endpoint_url=endpoint,
        config=Config(retries={"total_max_attempts": 1}, proxies={}),
    )
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket=BUCKET)
            client.put_object(Bucket=BUCKET, Key="ready", Body=b"yes" * 1000)
        except (BotoCoreError, ClientError):
            time.sleep(0.2)
        else:
            return Seaweed(endpoint, client)
    raise TimeoutError(f"SeaweedFS did not start:\n{log.read_text()[-3000:]}")
