"""The Azure store and its containers as source and target, on Azurite."""

import base64
import json
import os
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from hashlib import md5

import pytest
from azure.storage.blob import generate_container_sas

import cloudrestic
from cloudrestic_backends import (
    DeniedError,
    LocationError,
    TransientError,
    Transport,
    open_store,
)
from cloudrestic_backends.bucket import ChangedError, open_bucket
from cloudrestic_backends.wrappers.reliable import ReliableStore
from tests.support.buckets import back_up, data_of, fill, restore, update
from tests.support.mock_s3 import Reply, running_mock_s3
from tests.support.places import connection_string
from tests.support.repositories import PASSWORD
from tests.support.servers import AZURE_ACCOUNT, AZURE_KEY
from tests.support.trees import MIB, describe, noise, stored, write

PARTS = {"azure.multipart-threshold": "1M", "azure.part-size": "1M"}


@pytest.fixture
def url(new_place):
    return new_place("azure").url


def sas(permissions):
    expiry = datetime.now(UTC) + timedelta(hours=1)
    return generate_container_sas(
        AZURE_ACCOUNT, "backups", AZURE_KEY, permission=permissions, expiry=expiry
    )


@pytest.mark.parametrize(
    ("variables", "endpoint"),
    [
        ({"ACCOUNT_NAME": "mine"}, "https://mine.blob.core.windows.net"),
        ({"ACCOUNT_NAME": "mine\r", "ENDPOINT_SUFFIX": "x.cn"}, "https://mine.blob.x.cn"),
        (
            {"STORAGE_CONNECTION_STRING": "accountname=mine;EndpointSuffix=x.us;\r\n"},
            "https://mine.blob.x.us",
        ),
        (
            {
                "STORAGE_CONNECTION_STRING": "BlobEndpoint=https://mine.blob.x/;SharedAccessSignature=sig=1"
            },
            "https://mine.blob.x",
        ),
        (
            {"ACCOUNT_NAME": "mine", "STORAGE_CONNECTION_STRING": connection_string("127.0.0.1:9")},
            "https://mine.blob.core.windows.net",
        ),
    ],
)
def test_restics_variables_and_a_connection_string_name_the_account(
    monkeypatch, variables, endpoint
):
    for name, value in variables.items():
        monkeypatch.setenv(f"AZURE_{name}", value)
    for spelling in (
        "azure:box:/a//b/",
        "azure:box:a/b",
        "azure://box/a/b",
        "azure://box@mine/a/b",
    ):
        store = open_store(spelling)
        assert (store.url, store.place.service) == ("azure://box@mine/a/b", endpoint)


@pytest.mark.parametrize("secret", ["KEY", "SAS"])
def test_a_key_or_a_sas_gives_access(azurite, monkeypatch, tmp_path, secret):
    monkeypatch.setenv("AZURE_ACCOUNT_NAME", AZURE_ACCOUNT)
    monkeypatch.setenv(
        f"AZURE_ACCOUNT_{secret}", {"KEY": AZURE_KEY, "SAS": f"?{sas('rwdl')}"}[secret]
    )
    options = {"azure.endpoint": f"http://{azurite}/{AZURE_ACCOUNT}"}
    with cloudrestic.init(f"azure:backups:/{tmp_path.name}", password="x", options=options) as repo:
        assert repo.check().ok


@pytest.mark.parametrize("fault", ["read-only", "wrong key", "no server", "not a token"])
def test_a_failure_names_a_next_step_and_no_secret(azure, url, fault):
    token = sas("rl")
    options = {
        "read-only": {"azure.account-sas": token},
        "wrong key": {"azure.account-key": "c2VjcmV0"},
        "no server": {"azure.account-sas": token, "azure.endpoint": "http://127.0.0.1:9/x"},
        "not a token": {"azure.account-sas": f"https://host/backups?{token}"},
    }[fault]
    with pytest.raises(TransientError if fault == "no server" else DeniedError) as raised:
        open_store(url, options).put("k", b"1")
    assert raised.value.hint
    assert "sig=" not in str(raised.value) and "c2VjcmV0" not in str(raised.value)


def test_a_missing_container_is_named_and_init_creates_it(cli, azure):
    assert "ContainerNotFound" in cli("-r", "azure:new-one:/x", "snapshots", code=10).err
    cli("-r", "azure:new-one:/x", "init")
    cli("-r", f"azure://new-one@{AZURE_ACCOUNT}/x", "check")


def test_a_missing_sdk_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("cloudrestic_backends.azure")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "azure.storage.blob", None)
    for opener in (open_store, lambda url: open_bucket(url, {}, Transport())):
        with pytest.raises(LocationError) as raised:
            opener("azure:box:/")
        assert "its extra `azure`" in raised.value.hint


def test_blocks_go_up_side_by_side_and_every_upload_has_its_md5():
    together = threading.Barrier(3, timeout=30)

    def accept(request):
        if request.query.get("comp") == "block":
            together.wait()
        if request.method == "HEAD":
            return Reply(body=bytes(3 * MIB), headers=(("ETag", '"1"'),))
        return Reply(201, headers=(("ETag", '"1"'),))

    with running_mock_s3() as mock:
        mock.intercept = accept
        connection = {"azure.connection-string": connection_string(mock.endpoint[7:])}
        store = ReliableStore(open_store("azure:box:/", PARTS | connection))
        store.put("large", noise(3 * MIB))
        store.put("small", b"1")
    assert [r.query.get("comp") for r in mock.sent("PUT")] == [*["block"] * 3, "blocklist", None]
    for request in mock.sent("PUT"):
        assert base64.b64decode(request.headers["Content-MD5"]) == md5(request.body).digest()


def test_doctor_sees_that_uploads_are_verified(url):
    findings = {finding.topic: finding.verdict for finding in cloudrestic.doctor(url)}
    assert (findings["checksums"], findings["conditional write"]) == ("ok", "ok")


def tiers(azure, url):
    prefix = url.rpartition("/")[2]
    return {(b.name.split("/")[1], b.blob_tier) for b in azure.list_blobs(prefix)}


def test_a_tier_applies_to_every_file_as_in_restic(azure, url, source):
    write(source, {"f": 2 * MIB})
    with cloudrestic.init(url, password="x", options=PARTS | {"azure.access-tier": "cool"}) as repo:
        repo.backup(".")
    assert {tier for _, tier in tiers(azure, url)} == {"Cool"}


def test_only_data_is_archived_and_a_restore_thaws_it(cli, azure, url, source, out):
    write(source, {"f": "content"})
    cli("-r", url, "-oazure.access-tier=Archive", "backup", "--init", ".")
    assert {pair for pair in tiers(azure, url) if pair[1] != "Hot"} == {("data", "Archive")}
    cli("-r", url, "--no-cache", "check")
    assert "archived" in cli("-r", url, "restore", "latest", "-t", out, code=1).err
    assert "Azure" in cli("-r", url, "cost").out
    cli("-r", url, "restore", "latest", "-t", out, "--thaw")
    assert describe(out) == describe(source)


@pytest.mark.parametrize(
    "words", [("init", "--retention", "1d"), ("--as-of", "2026-01-01 00:00:00", "snapshots")]
)
def test_retention_and_earlier_versions_are_refused(cli, url, words):
    assert "S3 and GCS" in cli("-r", url, *words, code=None).err
    assert list(open_store(url).list()) == []


def test_a_repository_made_through_adlfs_opens_either_way(azure, url, source, out):
    write(source, {"f": "content"})
    through_adlfs = url.replace("azure:backups:/", "az://backups/")
    with cloudrestic.init(through_adlfs, password=PASSWORD) as repo:
        repo.backup(".")
    for spelling in (through_adlfs, url):
        with cloudrestic.open(spelling, password=PASSWORD) as repo:
            assert repo.check(cloudrestic.CheckOptions(read_data=True)).ok
            assert len(repo.snapshots()) == 1


@pytest.mark.parametrize("ours", ["az://backups/", "azure://backups/"])
def test_a_repository_is_recognised_under_its_other_name(new_bucket, url, ours):
    (bucket := new_bucket("azure")).put("config", b"mine")
    other = "azure://backups/" if ours.startswith("az:") else "az://backups/"
    with cloudrestic.init(f"{ours}{bucket.prefix}/in", password=PASSWORD) as repo:
        repo.backup(other + bucket.prefix)
        assert stored(repo) == ["config"]
        for target in ("in", "in/data", "in/keys/"):
            with pytest.raises(cloudrestic.InputError, match="part of"):
                repo.restore("latest", f"azure://backups/{bucket.prefix}/{target}")


@pytest.mark.parametrize(("first", "second"), [("seaweed", "azure"), ("azure", "gcs")])
def test_objects_move_with_their_metadata(repo, new_bucket, first, second):
    source, target = new_bucket(first), new_bucket(second)
    source.put("d/large", noise(9 * MIB), ContentType="a/b", Metadata={"owner": "me"})
    fill(source, {"d/a b+c%é": b"1", "empty": b""})
    back_up(repo, source)
    assert [restore(repo, target, verify=True).items_restored for _ in range(2)] == [3, 0]
    assert target.read() == source.read()


def test_a_metadata_name_that_azure_cannot_have_comes_back(repo, new_bucket):
    source, between, target = new_bucket("gcs"), new_bucket("azure"), new_bucket("gcs")
    source.put("f", b"1", Metadata={"1st-Name": "Zoë", "a_1": "", "a1": "x"})
    back_up(repo, source)
    restore(repo, between, verify=True)
    assert set(between.read()["f"][-1]) == {"_x31_st_x2d_Name", "a_1", "a1"}
    restore(repo, target, back_up(repo, between).snapshot.id)
    assert target.read() == source.read()


def test_a_container_is_backed_up_incrementally_and_rolled_back(repo, new_bucket):
    bucket = new_bucket("azure")
    fill(bucket, objects := {"x": b"1", "x/y": b"2", "marker/": b"", "a//b": b"3", "e/": b"4"})
    first = back_up(repo, bucket).snapshot
    assert first.hostname == f"backups@{AZURE_ACCOUNT}"
    assert back_up(repo, bucket).summary.files_unmodified == 4
    fill(bucket, {"x": b"new", "more/z": b"5"})
    bucket.delete("x/y")
    updated = update(repo, bucket, "x", "x/y", "more/z").snapshot
    assert updated.tree == back_up(repo, bucket).snapshot.tree
    restore(repo, bucket, first.id, delete=True)
    assert data_of(bucket) == objects


def test_a_blob_that_was_replaced_is_not_read_as_the_old_one(new_bucket):
    (folder := new_bucket("azure")).put("f", b"old")
    bucket = open_bucket(folder.url, {}, Transport())
    item = bucket.describe("f")
    folder.put("f", b"new")
    with pytest.raises(ChangedError):
        bucket.read(item, 0, 3)


def test_a_key_that_would_reach_another_blob_is_reported_and_harms_none(repo, new_bucket):
    source, target = new_bucket("gcs"), new_bucket("azure")
    fine = {"a": b"1", "d/b": b"2"}
    fill(source, fine | dict.fromkeys(["a.", "d\\b", "d/../a", "odd\x10"], b"wrong"))
    back_up(repo, source)
    with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
        restore(repo, target)
    assert (raised.value.result.problem_count, data_of(target)) == (4, fine)


def test_the_directories_of_a_hierarchical_namespace_are_no_objects(repo, new_bucket, monkeypatch):
    bucket = new_bucket("azure")
    bucket.put("d/f", b"1")
    for name in ("d", "hollow"):
        bucket.put(name, Metadata={"hdi_isfolder": "true"})
    assert [info.key for info in open_store(bucket.url).list()] == ["d/f"]
    assert back_up(repo, bucket).summary.total_files_processed == 3
    account = "azure.storage.blob.ContainerClient.get_account_information"
    monkeypatch.setattr(account, lambda client: {"is_hns_enabled": True})
    assert [path for path, _ in repo.ls(back_up(repo, bucket).snapshot)] == [b"/d", b"/d/f"]
    page = open_bucket(bucket.url, {}, Transport()).list_items("hollow/", None, deep=False)
    assert [item.is_directory for item in page.items] == [True]


def test_an_unfinished_restore_continues_with_its_blocks(repo, new_bucket, source, time_up):
    write(source, {"large": noise(5 * MIB)})
    repo.backup(".")
    (target := new_bucket("azure")).options = {"part-size": "1M", "connections": "1"}
    time_up(2)
    for _ in range(20):
        with suppress(cloudrestic.OutOfTimeError):
            restore(repo, target, max_duration=600)
            break
        assert data_of(target) in ({}, {"large": noise(5 * MIB)})
    assert (_ > 0, data_of(target)) == (True, {"large": noise(5 * MIB)})


@pytest.mark.slow
def test_the_default_credential_and_the_cli_give_tokens(cli, secure_azure, tmp_path, monkeypatch):
    now = int(time.time())
    claims = {"aud": "https://storage.azure.com", "iss": "https://sts.windows.net/t/"}
    claims |= {"iat": now - 60, "nbf": now - 60, "exp": now + 3600}
    parts = (base64.urlsafe_b64encode(json.dumps(p).encode()) for p in ({"alg": "HS256"}, claims))
    token = ".".join(part.decode().rstrip("=") for part in parts) + ".c2ln"
    answer = json.dumps({"accessToken": token, "expires_on": now + 3600})
    (tmp_path / "az").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "az").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    flags = "-r", "azure:tokens:/", "--cacert", secure_azure
    assert "az login" in cli(*flags, "init", code=1).err
    monkeypatch.setenv("AZURE_FORCE_CLI_CREDENTIAL", "true")
    cli(*flags, "init")
    monkeypatch.delenv("AZURE_FORCE_CLI_CREDENTIAL")
    monkeypatch.setenv("AZURE_TOKEN_CREDENTIALS", "AzureCliCredential")
    cli(*flags, "check")
    assert "--cacert" in cli(*flags[:2], "check", code=1).err
