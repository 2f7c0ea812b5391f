"""Provide buckets on emulators behind the proxy that enforces the rules of a real service."""

import uuid
from contextlib import ExitStack
from typing import NamedTuple

import boto3
import pytest
import urllib3
from botocore.config import Config

from cloudrestic_backends.testing.strict_proxy import strict_proxy
from tests.support.buckets import S3Folder


class Service(NamedTuple):
    """A new bucket. `options` lead through the proxy, and `client` leads past it."""

    url: str
    options: dict
    proxy: object
    client: object

    @property
    def flags(self):
        return ["-r", self.url, *(f"-o{name}={value}" for name, value in self.options.items())]

    @property
    def broken_rules(self):
        return {breach.rule for breach in self.proxy.breaches}

    def folder(self):
        """Return an S3 folder that tests fill and read directly, and cloudrestic by the proxy."""
        client = self.strict_client() if self.url.endswith("--x-s3") else self.client  # A session.
        folder = S3Folder(client, bucket=self.url.removeprefix("s3://"))
        folder.options = dict(self.options)
        return folder

    def strict_client(self):
        config = Config(request_checksum_calculation="when_required", retries={"max_attempts": 0})
        return boto3.client("s3", endpoint_url=self.options["s3.endpoint"], config=config)


@pytest.fixture
def strict(request, monkeypatch):
    use = request.getfixturevalue

    def make(profile, name="b"):
        name = f"{name}-{uuid.uuid4().hex[:12]}"
        if profile == "gcs":
            upstream = use("gcs_server")
            urllib3.request("POST", f"http://{upstream}/storage/v1/b", json={"name": name})
            proxy = stack.enter_context(strict_proxy(upstream, profile))
            monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{proxy.address}")
            return Service(f"gs://{name}", {}, proxy, upstream)
        upstream, client = use("moto")
        name += "--use1-az4--x-s3" * (profile == "directory-bucket")
        urllib3.request("PUT", f"http://{upstream}/{name}", headers=_ANY_SIGNATURE)
        proxy = stack.enter_context(strict_proxy(upstream, profile))
        options = {"s3.endpoint": f"http://{proxy.address}"}
        if profile == "aws":  # That is what a real endpoint of AWS gets.
            options["s3.checksum"] = "sha256"
        return Service(f"s3://{name}", options, proxy, client)

    with ExitStack() as stack:
        yield make


_ANY_SIGNATURE = {"Authorization": "AWS4-HMAC-SHA256 Credential=testkey/20260101/us-east-1/s3/x"}
