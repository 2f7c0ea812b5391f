"""With `skip_archived`, a backup keeps what it has of archived objects, and records the rest."""

from dataclasses import replace

import pytest

from cloudrestic import BackupIncompleteError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.details import Details
from cloudrestic.files.bucket.exclusions import KeyExclusions
from cloudrestic.files.bucket.source import BucketSource
from cloudrestic.files.omissions import Omissions
from cloudrestic.format.coverage import KeyRules, coverage_in
from cloudrestic.runtime.job import Job
from cloudrestic_backends import ArchivedError, Transport
from cloudrestic_backends.bucket import open_bucket
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.buckets import back_up, content, data_of, fill, restore, update


@pytest.fixture
def bucket(new_bucket):
    return new_bucket("moto")


def archive(bucket, key, storage_class="GLACIER"):
    """Archive an object by copying it onto itself, which gives it a new time."""
    where = {"Bucket": bucket.bucket, "Key": f"{bucket.prefix}/{key}"}
    bucket.client.copy_object(CopySource=where, StorageClass=storage_class, **where)


@pytest.fixture(autouse=True)
def later_when_archived(monkeypatch):
    from cloudrestic_backends.s3 import bucket as module

    def item(info, *rest, real=module.item_of):
        return real(replace(info, modified_ns=10**18 + 10**9 * len(info.storage_class)), *rest)

    monkeypatch.setattr(module, "item_of", item)


def left_out(result):
    coverage = coverage_in(result.snapshot.document)
    assert not coverage.unread
    return [gap.path for gap in coverage.excluded]


def test_the_command_exits_0_without_asking_for_an_archived_object(cli, repo, bucket, calls):
    bucket.put("warm", b"1")
    bucket.put("d/cold", b"2", StorageClass="DEEP_ARCHIVE")
    words = "backup", bucket.url, "--source-option", f"endpoint={bucket.options['s3.endpoint']}"
    assert "left out 1 archived object" in cli(*words, "--skip-archived").out
    assert (calls.count("read"), calls.count("describe")) == (1, 0)
    assert cli(*words, "--skip-archived", "--json").documents[-1]["archived_skipped"] == 1
    assert "incomplete" not in cli("snapshots").out
    cli(*words, code=3)


@pytest.mark.parametrize("between", ["nothing", "a failed backup", "force", "an exclusion"])
def test_what_an_earlier_snapshot_holds_is_kept(repo, bucket, between):
    fill(bucket, {"d/kept": b"kept", "d/replaced": b"old", "warm": b"1"})
    back_up(repo, bucket)
    archive(bucket, "d/kept")
    bucket.put("d/replaced", b"new", StorageClass="GLACIER")
    if between == "a failed backup":
        with pytest.raises(BackupIncompleteError):
            back_up(repo, bucket)
    for patterns in (["d"], ["kept"]) if between == "an exclusion" else ():
        back_up(repo, bucket, skip_archived=True, exclude=patterns)
    for _ in range(2):
        result = back_up(repo, bucket, skip_archived=True, force=between == "force")
        assert (left_out(result), result.summary.total_files_processed) == ([b"/d/replaced"], 2)
        assert content(repo, result.snapshot, "/d/kept") == b"kept"


@pytest.mark.parametrize("by", ["backup", "update"])
def test_an_object_is_kept_when_a_folder_of_its_name_appears_or_disappears(repo, bucket, by):
    fill(bucket, {"d//x": b"x", "d//y": b"y", "d//y/1": b"1"})
    back_up(repo, bucket, skip_archived=True)
    for key in ("d//x", "d//y"):
        archive(bucket, key)
    bucket.put("d//x/1", b"1")
    bucket.delete("d//y/1")
    if by == "update":
        result = update(repo, bucket, "d//x", "d//y", "d//x/1", "d//y/1")
    else:
        result = back_up(repo, bucket, skip_archived=True)
    assert left_out(result) == []
    bucket.delete("d//x")
    bucket.delete("d//y")
    restore(repo, bucket, overwrite="never")
    assert data_of(bucket) == {"d//x": b"x", "d//y": b"y", "d//x/1": b"1"}


def test_an_update_inherits_it_and_a_rollback_spares_archived_objects(repo, bucket):
    fill(bucket, {"kept": b"1", "warm": b"2"})
    back_up(repo, bucket, skip_archived=True)
    archive(bucket, "kept")
    bucket.put("cold", b"3", StorageClass="GLACIER")
    updated = update(repo, bucket, "kept", "cold")
    assert left_out(updated) == [b"/cold"]
    assert updated.snapshot.tree == back_up(repo, bucket, skip_archived=True).snapshot.tree
    bucket.put("later", b"4", StorageClass="GLACIER")
    bucket.put("surplus", b"5")
    result = restore(repo, bucket, delete=True)
    assert (result.items_restored, result.items_deleted, result.items_spared) == (0, 1, 2)


def test_an_object_that_only_reading_shows_to_be_archived_is_left_out_too(repo, bucket, calls):
    for key in ("active", "idle"):
        bucket.put(key, b"1", StorageClass="INTELLIGENT_TIERING")
    calls.refuse(["read"], "idle", error=ArchivedError("cannot read it: it is archived"))
    result = back_up(repo, bucket, skip_archived=True)
    assert (left_out(result), result.summary.total_files_processed) == ([b"/idle"], 1)


def test_a_bucket_of_nothing_but_archived_objects_raises_no_alarm(repo, new_bucket):
    (bucket := new_bucket("azure")).put("cold", b"1")
    bucket.blob("cold").set_standard_blob_tier("Archive")
    assert left_out(back_up(repo, bucket, skip_archived=True)) == [b"/cold"]
    assert repo.check().ok


def test_a_listing_in_a_checkpoint_still_knows_which_objects_are_archived(bucket):
    for storage_class in ("GLACIER", "INTELLIGENT_TIERING", "STANDARD"):
        bucket.put(storage_class, b"1", StorageClass=storage_class)
    job, rules = Job(None), KeyExclusions(KeyRules(skip_archived=True))
    opened = open_bucket(bucket.url, bucket.options, Transport())
    with BucketClient(opened, Retry(), 0, job) as client:
        details = Details(client, "", check_tags=False, with_acl=False)
        source = BucketSource(client, rules, Omissions(job), details, 0, report_items=False)
        assert [entry.is_archived for entry in source.entries(None)] == [True, None, False]
        recalled = source.recall(None, source.memo(None, b""))
        assert [entry.is_archived for entry in recalled] == [True, None, False]
