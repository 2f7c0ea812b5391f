"""The S3 store on SeaweedFS, which really checks signatures, permissions and checksums."""

import hashlib

import pytest

import cloudrestic
from cloudrestic_backends import TransientError, open_store
from cloudrestic_backends.s3 import checksums
from tests.support.cli import process
from tests.support.repositories import PASSWORD
from tests.support.seaweed import BUCKET
from tests.support.trees import MIB, describe, write


def become(monkeypatch, user, secret=None):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", f"{user}key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret or f"{user}secret")


@pytest.mark.parametrize("algorithm", ["md5", "sha256"])
def test_the_server_refuses_an_upload_that_was_altered_on_the_way(s3_url, monkeypatch, algorithm):
    monkeypatch.setattr(checksums, "md5_header", lambda data: "A" * 22 + "==")
    store = open_store(s3_url, {"s3.checksum": algorithm})
    with pytest.raises(TransientError, match="BadDigest"):
        store.put("k", b"hello", sha256=bytes(32))
    assert list(store.list()) == []


def test_the_main_job_runs_with_object_rights_alone(s3, source, out, monkeypatch):
    become(monkeypatch, "objects")
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    write(source, {"projects/a": "text", "projects/big": 30 * MIB})
    url = f"s3://{BUCKET}/main-job"
    process("-r", url, "backup", "--init", "projects", "-o", "s3.multipart-threshold=5M")
    process("-r", url, "restore", "latest", "--target", out)
    assert describe(out) == describe(source)
    tags = [
        i["ETag"] for i in s3.client.list_objects(Bucket=BUCKET, Prefix="main-job/")["Contents"]
    ]
    assert any("-" in tag for tag in tags), "no pack went up in parts"
    assert not s3.client.list_multipart_uploads(Bucket=BUCKET).get("Uploads")


def test_a_missing_bucket_is_named_and_init_creates_it_if_it_may(cli, s3, monkeypatch):
    url = f"s3:{s3.endpoint}/new-bucket/x"
    assert "bucket does not exist" in cli("-r", url, "snapshots", code=10).err
    become(monkeypatch, "reader")
    assert "may not create it" in cli("-r", url, "init", code=10).err
    become(monkeypatch, "test")
    cli("-r", url, "init")
    cli("-r", url, "check")


def test_denied_access_is_not_taken_for_a_missing_repository(cli, s3_url, source, monkeypatch):
    write(source, {"a": "a"})
    cli("-r", s3_url, "backup", "--init", "a")
    become(monkeypatch, "test", "hunter2")
    run = cli("-r", s3_url, "backup", "--init", "a", code=1)
    assert "check the secret key" in run.err
    assert "hunter2" not in run.err
    become(monkeypatch, "reader")
    assert "s3:PutObject" in cli("-r", s3_url, "backup", "a", code=1).err
    assert "--no-lock" in cli("-r", s3_url, "snapshots", code=1).err
    assert "/a" in cli("-r", s3_url, "--no-lock", "ls", "latest").out


def test_two_open_repositories_share_no_credentials(s3_url, source, monkeypatch):
    write(source, {"a": "a"})
    with cloudrestic.init(s3_url, password=PASSWORD) as writer:
        become(monkeypatch, "reader")
        with cloudrestic.open(s3_url, password=PASSWORD) as reader:
            assert writer.backup("a").snapshot
            with pytest.raises(cloudrestic.StorageError):
                reader.backup("a")


@pytest.mark.parametrize("tag", [hashlib.md5(b"data").hexdigest(), "0" * 32, "opaque-2"])
def test_a_copy_is_stored_whether_or_not_its_tag_is_its_md5(s3_url, tag):
    store = open_store(s3_url)
    for key in ("first", "second", "third"):
        store.put_copy(key, b"data", hashlib.sha256(b"data").digest(), tag)
        assert store.get(key) == b"data"
