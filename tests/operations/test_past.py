"""With `source_at`, a backup saves a versioned bucket as it was at that time."""

import random
import time
import uuid
from datetime import UTC, datetime, timedelta

import pytest
import urllib3

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    InputError,
    Notice,
    OutOfTimeError,
    SnapshotFilter,
)
from cloudrestic.files.bucket.nodes import has_marker, part_of
from cloudrestic_backends import NotFoundError
from cloudrestic_backends.s3.history import S3History
from tests.support.attributes import recorded, retag, versioned, where
from tests.support.buckets import GcsFolder, back_up, data_of, fill, restore, update
from tests.support.cli import wait_until
from tests.support.trees import MIB, noise

KEYS = ["a", "b", "d/a", "d/e/f", "gone/x", "two words+%41"]


def objects_in(repo, snapshot):
    folders, found = {b"": ""}, {}
    for path, node in repo.ls(snapshot):
        key = folders[path.rpartition(b"/")[0]] + part_of(node)
        if node.type == "dir":
            folders[path] = f"{key}/"
            found |= {f"{key}/": b""} if has_marker(node) else {}
        else:
            found[key] = b"".join(repo.cat("blob", id.hex()) for id in node.blob_ids())
    return found


def next_second():
    """Wait for the next second. Return the last moment of the one that has ended."""
    now = datetime.now(UTC).replace(microsecond=999_999)
    wait_until(lambda: datetime.now(UTC) > now + timedelta(milliseconds=20))
    return now


def versioned_on_gcs(server):
    folder, name = GcsFolder(), f"v{uuid.uuid4().hex}"
    settings = {"name": name, "versioning": {"enabled": True}}
    urllib3.request("POST", f"http://{server}/storage/v1/b", json=settings)
    folder._bucket, folder.url = folder._bucket.client.bucket(name), f"gs://{name}/{folder.prefix}"
    return folder


@pytest.fixture
def past(new_bucket):
    return versioned(new_bucket("moto"))


@pytest.mark.parametrize("kind", ["moto", "seaweed", "gcs"])
def test_it_matches_a_model_with_ties_within_a_second(repo, new_bucket, request, monkeypatch, kind):
    folder = new_bucket(kind)
    bucket = (
        versioned_on_gcs(request.getfixturevalue("gcs_server"))
        if kind == "gcs"
        else versioned(folder)
    )
    chance, state, states = random.Random(kind), {"always": b"1"}, {}
    bucket.put("always", b"1")
    for _ in range(4):
        for key in chance.choices(KEYS + ["d/", "d"] * (kind != "seaweed"), k=25):
            if key in state and chance.random() < 0.6:
                bucket.delete(key)
                del state[key]
            else:
                state[key] = b"" if key.endswith("/") else chance.randbytes(4)
                bucket.put(key, state[key])
        states[next_second()] = dict(state)
    real = S3History._history_page
    for size in (1000, 3):
        monkeypatch.setattr(
            S3History, "_history_page", lambda b, p, r, n=size: real(b, p, {"MaxKeys": n} | r)
        )
        for moment in chance.sample(list(states), len(states)):
            snapshot = back_up(repo, bucket, source_at=moment).snapshot
            assert (objects_in(repo, snapshot), snapshot.time) == (states[moment], moment)


def test_damage_is_undone_without_an_earlier_backup(cli, repo, past, calls, restic, out):
    fill(past, before := {"kept": b"1", "d/changed": b"2", "deleted": b"3"})
    retag(past, "d/changed", {"of": "then"})
    moment = next_second().isoformat()
    fill(past, {"d/changed": b"bad", "new/added": b"4"})
    past.delete("deleted")
    back_up(repo, past)
    calls.made.clear()
    endpoint = f"endpoint={past.options['s3.endpoint']}"
    cli("backup", past.url, "--source-at", moment, "--source-option", endpoint)
    assert calls.keys("read") == ["d/changed", "deleted"]  # The later snapshot has the rest.
    then = repo.snapshot(filter=SnapshotFilter(at=moment))
    assert recorded(repo, "d/changed", then)["tags"] == '{"of":"then"}'
    cli(
        "restore", "latest", "--at", moment, "--delete", "-t", past.url, "--target-option", endpoint
    )
    assert (data_of(past), calls.keys("write")) == (before, ["d/changed", "deleted"])
    restic.run(repo.url, "check", "--read-data")
    restic.run(repo.url, "restore", then.id, "--target", out)
    assert sorted(path.name for path in out.rglob("*")) == ["changed", "d", "deleted", "kept"]


@pytest.mark.parametrize("has_other", [False, True])
def test_an_update_never_builds_on_it(repo, past, has_other):
    fill(past, {"a": b"1", "b": b"old"})
    other = back_up(repo, past).snapshot if has_other else None
    moment = next_second()
    past.put("b", b"new")
    back_up(repo, past, source_at=moment)
    result = update(repo, past, "a", skip_if_unchanged=not has_other)
    if has_other:
        assert result.parent == other
    else:
        assert objects_in(repo, result.snapshot) == {"a": b"1", "b": b"new"}


def test_it_resumes_with_the_same_versions(repo, past, time_up):
    fill(past, before := {"d/a": b"first", "d/b": noise(30 * MIB), "d/c": b"last"})
    moment = next_second()
    fill(past, dict.fromkeys(before, b"new"))
    time_up(2)
    with pytest.raises(OutOfTimeError):
        back_up(repo, past, source_at=moment, max_duration=600)
    time_up(10**6)
    assert (
        objects_in(repo, back_up(repo, past, source_at=moment, max_duration=600).snapshot) == before
    )


@pytest.mark.parametrize("kind", ["moto", "seaweed", "gcs", "azure"])
def test_a_bucket_without_versions_is_refused(repo, new_bucket, kind):
    (bucket := new_bucket(kind)).put("f", b"1")
    with pytest.raises(InputError, match="keeps no old versions"):
        back_up(repo, bucket, source_at="0s ago")
    assert repo.snapshots() == []


def test_what_was_overwritten_without_versioning_is_reported_and_spared(repo, past):
    def switch(status):
        past.client.put_bucket_versioning(
            Bucket=past.bucket, VersioningConfiguration={"Status": status}
        )

    past.put("kept", b"1")
    switch("Suspended")
    past.put("f", b"lost")
    moment = next_second()
    past.put("f", b"later")
    with pytest.raises(BackupIncompleteError) as raised:
        back_up(repo, past, source_at=moment)
    assert [gap.path for gap in raised.value.result.snapshot.unread] == [b"/f"]
    assert restore(repo, past, delete=True).items_spared == 1


@pytest.mark.parametrize(
    ("days", "prefix", "is_complete"), [(1, "", False), (9, "", True), (1, "x/", True)]
)
def test_a_time_beyond_the_life_of_old_versions_proves_no_absence(
    repo, past, monkeypatch, days, prefix, is_complete
):
    past.put("f", b"1")
    rule = {
        "Status": "Enabled",
        "Filter": {"Prefix": prefix},
        "NoncurrentVersionExpiration": {"NoncurrentDays": days},
    }
    past.client.put_bucket_lifecycle_configuration(
        Bucket=past.bucket, LifecycleConfiguration={"Rules": [rule]}
    )
    moment = next_second()
    past.put("later", b"2")
    monkeypatch.setattr(repo._clock, "now_ns", lambda: time.time_ns() + 2 * 86400 * 10**9)
    try:
        back_up(repo, past, source_at=moment)
    except BackupIncompleteError as error:
        assert "lifecycle rule" in error.result.problems[0].message
    assert (not repo.snapshot().unread, restore(repo, past, delete=True).items_deleted) == (
        is_complete,
        is_complete,
    )


def test_a_version_that_is_removed_meanwhile_is_reported_and_a_lone_marker_is_named(
    repo, past, calls
):
    fill(past, {"a": b"1", "b": b"2"})
    moment, events = next_second(), []
    version = past.client.put_object(**where(past, "of unknown past"))["VersionId"]
    past.delete("of unknown past")
    past.client.delete_object(VersionId=version, **where(past, "of unknown past"))
    calls.refuse(["read"], "a", error=NotFoundError("cannot read it: there is no such version"))
    options = BackupOptions(source_at=moment, source_options=past.options)
    with pytest.raises(BackupIncompleteError, match="1 item could not be read"):
        repo.backup(past.url, options, progress=events.append)
    assert any("of unknown past" in e.message for e in events if isinstance(e, Notice))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["s3://b", "--source-at", "2999-01-01"], "in the future"),
        (
            ["s3://b", "--source-at", "yesterday", "--max-duration", "1m"],
            "another time in each run",
        ),
        (["s3://b", "--source-at", "yesterday", "--time", "2020-01-01 00:00:00"], "together"),
        (["s3://b", "--source-at", ""], "is not a time"),
        ([".", "--source-at", "yesterday"], "only for a bucket"),
        ([".", "--check-tags"], "only for a bucket"),
    ],
)
def test_what_cannot_work_is_refused(cli, repo, source, words, cause):
    run = cli("backup", *words, code=None)
    assert run.code and cause in run.err and repo.snapshots() == []
