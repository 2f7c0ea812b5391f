"""Repositories and buckets on GCS, under the rules that its emulator ignores."""

import json
from urllib.parse import quote

import pytest
import urllib3

import cloudrestic
from cloudrestic_backends import ConflictError, StoreError, TransientError, Transport, open_store
from cloudrestic_backends.bucket import open_bucket
from cloudrestic_backends.gcs.service import GcsService
from cloudrestic_backends.lifecycle import Retention, WriteOptions
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.buckets import GcsFolder, back_up, data_of, restore, update
from tests.support.mock_s3 import Reply, running_mock_s3
from tests.support.repositories import PASSWORD
from tests.support.trees import MIB, noise, write

PARTS = {"gs.multipart-threshold": "1M", "gs.part-size": "1M"}


@pytest.fixture
def service(strict):
    return strict("gcs")


@pytest.mark.parametrize("size", [1, 9 * MIB])
def test_a_refused_checksum_is_explained_and_retried(service, size):
    with pytest.raises(TransientError, match=r"Provided CRC32C .* doesn't match calculated"):
        open_store(service.url).corrupt_uploads()["crc32c"]("k", bytes(size))


def test_a_refused_upload_gives_the_servers_reason(service):
    with pytest.raises(StoreError, match=r"The specified object name is not valid \(400\)$"):
        open_store(service.url).put("a\nb", b"")


def test_a_composed_pack_has_the_class_that_was_asked_for(service):
    store = open_store(service.url, PARTS | {"gs.storage-class": "ARCHIVE"})
    ReliableStore(store).with_write_options(WriteOptions(is_bulk=True)).put("k", noise(3 * MIB))
    assert (service.proxy.breaches, store.get("k")) == ([], noise(3 * MIB))


def test_a_restore_leaves_no_part_to_be_billed(repo, service, source):
    write(source, {"large": 9 * MIB})
    repo.backup(".")
    restore(repo, target := GcsFolder())
    assert (service.proxy.breaches, list(data_of(target))) == ([], ["large"])


def test_many_parts_are_joined_in_groups_and_a_retry_continues_there(service, monkeypatch):
    bucket = open_bucket(service.url, {}, Transport())
    upload = bucket.parts_of("k", bucket.begin_parts("k", {}), 70, {})
    receipts = [upload.put_part(n + 1, bytes([n])) for n in range(70)]
    compose, calls = GcsService._compose, []

    def fail_second(store, blob, key, parts):
        calls.append(len(parts))
        if len(calls) == 2:
            raise TransientError("no")
        compose(store, blob, key, parts)

    monkeypatch.setattr(GcsService, "_compose", fail_second)
    Retry(sleep=lambda _: None).call(lambda: upload.complete(receipts))
    assert (calls, bucket.get("k")) == ([32, 32, 32, 6, 3], bytes(range(70)))
    assert ([info.key for info in bucket.list()], service.proxy.breaches) == (["k"], [])


def test_the_parts_of_either_naming_are_found_and_aborted(service):
    store = open_store(service.url)
    for name in ("0a" * 12 + "-1", "0b" * 12 + "/1"):
        store.put(f"cloudrestic/uploads/{name}", b"part")
    for upload in set(store.unfinished_uploads("data/")):
        store.abort_upload(upload)
    assert list(store.list()) == []


def patch(service, folder, key, **fields):
    name = quote(f"{folder.prefix}/{key}", safe="")
    url = f"http://{service.client}/storage/v1/b/backups/o/{name}"
    return urllib3.request("PATCH", url, json=fields).json()


def test_content_is_read_only_for_a_new_generation(repo, service, calls, monkeypatch):
    (source := GcsFolder()).put("f", b"content")
    first = back_up(repo, source).snapshot
    describe = GcsService._describe

    def after_a_hold(store, resource):  # The emulator has no holds, and counts no metagenerations.
        changes = {"metageneration": "2", "updated": "2031-01-01T00:00:00.000Z"}
        return describe(store, resource | changes)

    monkeypatch.setattr("cloudrestic_backends.gcs.store.GcsStore._describe", after_a_hold)
    assert (
        back_up(repo, source).snapshot.tree == update(repo, source, "f").snapshot.tree == first.tree
    )
    patch(service, source, "f", metadata={"new": "1"})
    changed = back_up(repo, source).snapshot
    assert (changed.tree != first.tree, calls.count("read")) == (True, 1)


@pytest.mark.parametrize("overwrite", ["always", "if-changed"])
def test_a_restore_puts_back_metadata_that_changed_within_a_generation(repo, service, overwrite):
    (source := GcsFolder()).put("f", b"content", Metadata={"owner": "me"})
    back_up(repo, source)
    patch(service, source, "f", metadata={"owner": "them"})
    restore(repo, source, overwrite=overwrite)
    assert source.read()["f"][-1] == {"owner": "me"}


def test_a_bucket_is_created_where_uniform_access_is_enforced(service):
    options = {"gs.project": "project"}
    cloudrestic.init(f"{service.url}-new/r", password=PASSWORD, options=options).close()
    assert service.proxy.breaches == []


@pytest.mark.parametrize(
    ("status", "reason", "hint"),
    [
        (412, "Request violates constraint 'constraints/gcp.resourceLocations'", "organization"),
        (403, "No storage.objects.setRetention access", "also needs storage.objects.setRetention"),
    ],
)
def test_a_policy_that_refuses_is_named(monkeypatch, status, reason, hint):
    body = json.dumps({"error": {"message": reason}}, indent=2).encode()
    with running_mock_s3() as mock:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", mock.endpoint)
        mock.intercept = lambda request: Reply(status, body)
        retained = WriteOptions(retention=Retention("governance", 0))
        with pytest.raises(StoreError, match=reason) as raised:
            open_store("gs://bucket").with_write_options(retained).put("k", b"")
    assert hint in raised.value.hint and not isinstance(raised.value, ConflictError)


def test_a_requester_pays_bucket_needs_a_project_to_bill(strict, source):
    write(source, {"large": 9 * MIB})
    service, paying = strict("gcs", "requester-pays"), {"gs.user-project": "mine"}
    url, bucket = f"{service.url}/repo", f"{service.url}/objects"
    with cloudrestic.init(url, password=PASSWORD, options=paying) as repo:
        repo.backup(".")
        repo.restore("latest", bucket, cloudrestic.RestoreOptions(target_options=paying))
        repo.backup(bucket, cloudrestic.BackupOptions(source_options=paying))
    copied = cloudrestic.mirror(url, f"gs://backups/{service.url[-12:]}", source_options=paying)
    assert (copied.files_copied_on_server > 0, service.proxy.breaches) == (True, [])
    with pytest.raises(StoreError, match="requester pays") as raised:
        open_store(url).get("config")
    assert "gs.user-project" in raised.value.hint
