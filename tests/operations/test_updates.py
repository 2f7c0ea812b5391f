"""An update of keys gives the tree that a full backup would."""

import pytest

import cloudrestic
from cloudrestic import RewriteOptions, TagOptions
from cloudrestic_backends import DeniedError, StoreError, TransientError
from cloudrestic_backends.s3.bucket import S3Bucket
from tests.support.buckets import back_up, fill, update
from tests.support.histories import incomplete, replant
from tests.support.repositories import packs
from tests.support.trees import stored

RULES = {
    "exclude": ["/secret", "!keep"],
    "iexclude": ["*.BAK"],
    "exclude_unrecorded": ["*.tmp"],
    "exclude_larger_than": 5,
}


def test_an_update_has_all_the_exclusions_of_the_full_backup(repo, bucket):
    fill(bucket, {"a": b"1", "grows": b"2"})
    back_up(repo, bucket, **RULES)
    changes = dict.fromkeys(["secret/keep", "d/keep", "x.bak", "x.tmp", "new"], b"3")
    fill(bucket, changes := changes | {"grows": b"too large"})
    for key in changes:
        updated = update(repo, bucket, key).snapshot
    assert stored(repo) == ["a", "d", "d/keep", "new"]
    assert (updated.tree, updated.excludes) == (
        back_up(repo, bucket, **RULES).snapshot.tree,
        ("/secret", "!keep"),
    )


def test_an_update_with_other_exclusions_backs_up_all(repo, bucket):
    fill(bucket, {"a.log": b"1", "b.tmp": b"2", "c": b"3"})
    back_up(repo, bucket, exclude=["*.tmp"])
    update(repo, bucket, "c", exclude=["*.log"])
    assert stored(repo) == ["b.tmp", "c"]


@pytest.mark.parametrize("kind", ["moto", "gcs"])
@pytest.mark.parametrize("left", [{}, {"x/z": b"3"}, {"x/z.tmp": b"3"}], ids=str)
def test_a_file_is_named_as_in_a_full_backup_when_its_twin_goes(repo, new_bucket, kind, left):
    source = new_bucket(kind)
    fill(source, {"x": b"1", "x/y": b"2"} | left)
    back_up(repo, source, exclude=["*.tmp"])
    source.delete("x/y")
    updated = update(repo, source, "x/y").snapshot
    assert updated.tree == back_up(repo, source, exclude=["*.tmp"]).snapshot.tree


@pytest.mark.parametrize("error", [DeniedError("no: 403"), StoreError("no: 400")], ids=str)
def test_one_bad_key_costs_only_that_key_until_it_can_be_read(repo, bucket, calls, error):
    fill(bucket, {"first": b"0"})
    back_up(repo, bucket)
    fill(bucket, {"bad": b"1", "good": b"2", "later": b"3"})
    calls.refuse(["describe", "read"], "bad", error=error)
    (problem,) = incomplete(lambda: update(repo, bucket, "bad", "good")).problems
    assert (problem.path, stored(repo)) == (f"{bucket.url}/bad".encode(), ["first", "good"])
    assert [gap.path for gap in update(repo, bucket, "later").snapshot.unread] == [b"/bad"]
    calls.refuse([])
    assert update(repo, bucket, "bad").snapshot.unread == ()


def test_a_key_of_which_nothing_can_be_learnt_stays(repo, bucket, calls, monkeypatch):
    fill(bucket, {"bad": b"1", "good": b"2"})
    back_up(repo, bucket)
    calls.refuse(["describe", "peek"], "bad")
    monkeypatch.setattr(S3Bucket, "peek", lambda _, key: calls.before("peek", key), raising=False)
    assert incomplete(lambda: update(repo, bucket, "bad", "good")).snapshot.unread_count == 1
    with pytest.raises(cloudrestic.SourceError, match="Access Denied"):
        update(repo, bucket, "bad")
    assert stored(repo) == ["bad", "good"]


@pytest.mark.parametrize("is_tagged", [False, True])
def test_an_update_builds_on_the_original_and_not_on_a_rewritten_copy(repo, bucket, is_tagged):
    fill(bucket, {"p/f": b"1", "q": b"2"})
    for round in range(8):  # The IDs decided it.
        original = back_up(repo, bucket).snapshot
        repo.rewrite(RewriteOptions(include=["/p"], snapshots=[original]))
        if is_tagged:
            repo.tag(TagOptions(set=["t"]))
        bucket.put("p/f", b"%d" % round)
        update(repo, bucket, "p/f")
        assert stored(repo) == ["p", "p/f", "q"]


def test_an_update_does_not_build_on_a_snapshot_that_was_repaired(repo, bucket):
    fill(bucket, {"a": b"1"})
    back_up(repo, bucket)
    packs(repo, "data")[0].unlink()
    repo.repair_index()
    repo.repair_snapshots()
    bucket.put("b", b"2")
    result = incomplete(lambda: update(repo, bucket, "b"))
    assert (result.summary.total_bytes_processed, result.snapshot.unread) == (2, ())


def test_an_update_of_a_snapshot_without_a_record_keeps_its_excludes(repo, bucket, calls):
    fill(bucket, {"a": b"1"})
    replant(repo, back_up(repo, bucket, exclude=["*.tmp"]).snapshot, cloudrestic_coverage=None)
    fill(bucket, {"b": b"2", "c.tmp": b"3"})
    calls.made.clear()
    update(repo, bucket, "b", "c.tmp")
    assert (stored(repo), calls.count("list_items")) == (["a", "b"], 0)


def test_a_key_that_keeps_failing_in_a_bucket_that_answers_costs_only_itself(
    repo, bucket, calls, monkeypatch
):
    fill(bucket, {"first": b"0"})
    back_up(repo, bucket)
    fill(bucket, {"bad": b"1", "good": b"2"})
    monkeypatch.setattr("cloudrestic.files.bucket.client._SHARE_FOR_ONE", 0, raising=False)
    monkeypatch.setattr("cloudrestic_backends.wrappers.retry._LEAST_TRIES", 2)
    calls.refuse(["describe", "read"], "bad", error=TransientError("no: 500"))
    result = incomplete(lambda: update(repo, bucket, "bad", "good", max_duration=30))
    assert (result.snapshot.unread_count, stored(repo)) == (1, ["first", "good"])
