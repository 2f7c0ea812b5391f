"""The conformance suite and a full cycle pass under the rules of every real service."""

from functools import partial

import pytest
from botocore.exceptions import ClientError

from cloudrestic_backends import open_store
from cloudrestic_backends.testing.strict_proxy import PROFILES

# `doctor` sends wrong checksums on purpose, and the store finds out what a service lacks by trying.
PROBED = {
    "aws": {"verified_checksums"},
    "directory-bucket": {"verified_checksums"},
    "r2": {"verified_checksums", "r2_features"},
    "b2": {"verified_checksums", "b2_checksums", "b2_tags", "no_conditional_writes"},
    "old-minio": {"verified_checksums", "no_new_checksums"},
    "gcs": {"verified_crc32c", "preconditions"},
}


@pytest.mark.slow
@pytest.mark.parametrize("profile", PROFILES)
def test_the_selftest_passes(cli, strict, profile):
    service = strict(profile)
    findings = cli(*service.flags, "selftest", "--json").documents
    topics = [finding["topic"] for finding in findings]
    assert topics.count("conformance") == 13
    assert topics[-7:] == [
        *("init", "backup", "bucket backup", "bucket restore", "prune", "mirror", "clean-up")
    ]
    warnings = {finding["topic"] for finding in findings if finding["verdict"] != "ok"}
    assert warnings - {"latency"} == ({"old versions"} if profile == "b2" else set())
    assert service.broken_rules == PROBED[profile]
    assert list(open_store(service.url, service.options).list()) == []


def test_every_rule_names_its_source():
    rules = {rule for profile in PROFILES.values() for rule in profile}
    assert all(rule.source.startswith("https://") and rule.summary.endswith(".") for rule in rules)


def upload_in_parts(client, where, *sizes, **arguments):
    id = client.create_multipart_upload(**where, **arguments)["UploadId"]
    where = where | {"UploadId": id}
    parts = [
        {
            "PartNumber": n,
            "ETag": client.upload_part(**where, PartNumber=n, Body=bytes(size))["ETag"],
        }
        for n, size in enumerate(sizes, 1)
    ]
    client.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})


def put(**arguments):
    return lambda client, where: client.put_object(**where | arguments)


def delete(key):
    batch = {"Objects": [{"Key": key}]}
    return lambda client, where: client.delete_objects(Bucket=where["Bucket"], Delete=batch)


@pytest.mark.parametrize(
    ("profile", "rule", "send"),
    [
        ("aws", "key_length", put(Key="é" * 513)),
        ("aws", "verified_checksums", put(ChecksumSHA256="A" * 43 + "=")),
        ("aws", "batch_deletes", delete("odd\x10.jpg")),
        ("aws", "metadata_size", put(Metadata={"a": "b" * 2048})),
        ("aws", "retention_needs_checksum", put(ObjectLockLegalHoldStatus="ON")),
        ("aws", "part_checksums", partial(upload_in_parts, ChecksumAlgorithm="SHA256")),
        ("directory-bucket", "no_md5", put(ContentMD5="1B2M2Y8AsgTpgAmY7PhCfg==")),
        ("directory-bucket", "fewer_features", put(Tagging="a=b")),
        (
            "directory-bucket",
            "whole_folders",
            lambda client, where: client.list_objects_v2(Bucket=where["Bucket"], Prefix="a"),
        ),
        ("r2", "r2_features", put(Tagging="a=b")),
        ("r2", "equal_parts", lambda client, where: upload_in_parts(client, where, 3, 2, 1)),
        ("b2", "no_conditional_writes", put(IfNoneMatch="*")),
        ("b2", "b2_checksums", delete("k")),
        ("old-minio", "no_new_checksums", delete("k")),
        ("old-minio", "keys_are_paths", put(Key="a//b")),
    ],
)
def test_the_proxy_refuses_what_the_service_refuses(strict, profile, rule, send):
    service = strict(profile)
    where = {"Bucket": service.url.removeprefix("s3://"), "Key": "k"}
    with pytest.raises(ClientError):
        send(service.strict_client(), where, *[1] * (rule == "part_checksums"))
    assert service.broken_rules == {rule}
