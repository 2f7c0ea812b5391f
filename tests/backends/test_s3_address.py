"""Parsing each form of S3 URL."""

import pytest

from cloudrestic_backends import LocationError
from cloudrestic_backends.s3.address import parse_address


@pytest.mark.parametrize(
    ("url", "endpoint", "bucket", "prefix"),
    [
        ("s3://bucket", None, "bucket", ""),
        ("s3://bucket/a/b/", None, "bucket", "a/b/"),
        ("s3://bucket//a//./b", None, "bucket", "a/b/"),
        ("s3://bucket/me@home", None, "bucket", "me@home/"),
        ("s3://host.example/bucket/a", "https://host.example", "bucket", "a/"),
        ("s3://localhost/bucket", "https://localhost", "bucket", ""),
        ("s3://minio:9000/bucket", "https://minio:9000", "bucket", ""),
        ("s3:minio/bucket/a", "https://minio", "bucket", "a/"),
        ("s3:s3.amazonaws.com/my.bucket", "https://s3.amazonaws.com", "my.bucket", ""),
        ("s3:http://[::1]:9000/bucket/a%20b", "http://[::1]:9000", "bucket", "a b/"),
    ],
)
def test_every_spelling_means_what_it_does_to_restic(url, endpoint, bucket, prefix):
    address = parse_address(url.removeprefix("s3:"))
    assert (address.endpoint, address.bucket, address.prefix) == (endpoint, bucket, prefix)


@pytest.mark.parametrize(
    "address",
    [
        "",
        "//",
        "host",
        "http://host",
        "http://host:port/b",
        "http://key:hunter2@host/b",
        "//key:hunter2@bucket",
        "https://key:hunter2/x@host/b",
        "//key:12/hunter2@host/b",
        "//a b",
    ],
)
def test_a_malformed_address_is_refused_without_its_secret(address):
    with pytest.raises(LocationError) as raised:
        parse_address(address)
    assert "hunter2" not in f"{raised.value} {raised.value.hint}"


def test_a_dotted_bucket_is_told_the_other_spelling():
    assert "s3:s3.amazonaws.com/my.bucket/x" in parse_address("//my.bucket/x").ambiguity_hint
    with pytest.raises(LocationError) as raised:
        parse_address("//my.bucket")
    assert "s3:s3.amazonaws.com/my.bucket" in raised.value.hint
