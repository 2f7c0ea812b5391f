"""A snapshot records what it lacks, and a restore deletes only within what it covers."""

import json
import os
from dataclasses import replace

import pytest

import cloudrestic
from cloudrestic import (
    BackupOptions,
    ForgetOptions,
    RepairSnapshotsOptions,
    RestoreOptions,
    RewriteOptions,
    SnapshotFilter,
    TagOptions,
)
from cloudrestic.files.disk import listing as disk_listing
from cloudrestic.files.disk import source as disk_source
from cloudrestic.format import limits
from cloudrestic.native import read_runs
from cloudrestic.operations.backup import contents
from cloudrestic_backends import ArchivedError, DeniedError
from cloudrestic_backends.s3.bucket import S3Bucket
from tests.support.buckets import S3Folder, back_up, data_of, fill, restore, update
from tests.support.histories import incomplete, replant
from tests.support.repositories import PASSWORD, packs, reopen
from tests.support.trees import MIB, listing, write

DELETE = RestoreOptions(delete=True)


@pytest.fixture
def closed(monkeypatch):
    """Files and directories whose name starts with `closed` cannot be backed up."""

    def guarded(call):
        def attempt(path):
            if os.path.basename(path).startswith(b"closed"):
                raise PermissionError(13, "Permission denied")
            return call(path)

        return attempt

    def unreachable(runs):
        return tuple((b"", records) for _, records in runs)

    monkeypatch.setattr(disk_source, "_open_quietly", guarded(disk_source._open_quietly))
    monkeypatch.setattr(disk_source, "read_files", lambda files: [None] * len(files))
    monkeypatch.setattr(contents, "read_runs", lambda runs: read_runs(unreachable(runs)))
    monkeypatch.setattr(disk_listing, "read_directories", lambda paths, _: [13] * len(paths))
    monkeypatch.setattr(disk_listing, "list_names", guarded(disk_listing.list_names))


@pytest.fixture
def two_snapshots(repo, source, closed):
    """Save a complete snapshot, and then one that lacks a file."""
    write(source, {"d/f": "1"})
    complete = repo.backup("d").snapshot
    write(source, {os.fsdecode(b"d/closed\xff"): "2"})
    return complete, incomplete(lambda: repo.backup("d")).snapshot


def test_an_incomplete_snapshot_is_marked_and_tells_what_it_lacks(cli, repo, two_snapshots, restic):
    first, second = cli("snapshots").out.splitlines()[2:4]
    assert ("unread" in first, second.endswith("incomplete: 1 unread")) == (False, True)
    first, second = json.loads(cli("snapshots", "--json").out)
    gap = {"path": "/d/closed\ufffd", "cause": "Permission denied", "count": 1}
    gap |= {"recursive": False, "damaged": False}
    assert ("incomplete" in first, second["incomplete"]) == (False, {"count": 1, "unread": [gap]})
    assert repo.snapshot().unread == (cloudrestic.Gap(b"/d/closed\xff", "Permission denied"),)
    restic.run(repo.url, "check", "--read-data")


def test_forget_keeps_the_newest_complete_snapshot_and_says_why(cli, repo, two_snapshots):
    assert "newest complete snapshot" in cli("forget", "--keep-last=1").out
    assert repo.snapshots() == list(two_snapshots)
    newer = repo.backup("d", BackupOptions(exclude=["closed*"])).snapshot
    repo.forget(ForgetOptions(keep_last=1))
    assert repo.snapshots() == [newer]


def test_tag_rewrite_and_copy_carry_the_record_along(repo, two_snapshots, tmp_path):
    repo.tag(TagOptions(add=["t"]))
    repo.rewrite(RewriteOptions(exclude=["f"], new_host="h", forget=True))
    with cloudrestic.init(tmp_path / "copy", password=PASSWORD) as copy:
        copy.copy_from(repo, cloudrestic.CopyOptions(rechunk=True))
        assert [s.unread for s in copy.snapshots()] == [(), two_snapshots[1].unread]
        assert copy.snapshot().unread_count == 1


def test_an_unchanged_tree_is_not_skipped_if_it_lacks_more(repo, source, closed):
    write(source, {"f": "1"})
    repo.backup(".")
    write(source, {"closed": "2"})
    options = BackupOptions(skip_if_unchanged=True)
    assert incomplete(lambda: repo.backup(".", options)).snapshot.unread_count == 1
    assert incomplete(lambda: repo.backup(".", options)).snapshot is None


@pytest.mark.parametrize("way", ["dot", "absolute", "as-path", "subfolder"])
def test_on_a_disk_what_could_not_be_read_is_spared(cli, repo, source, closed, way):
    write(source, {"d/closed": "1", "d/closed-dir/e/f": "2", "d/f": "3", "d/x.tmp": "4"})
    paths, flags, folder = {
        "dot": (["."], [], ""),
        "absolute": ([source], [], f":{source}"),
        "as-path": (["."], ["--as-path=/a/b"], ":/a/b"),
        "subfolder": (["d"], [], ":/d"),
    }[way]
    cli("backup", *paths, *flags, "--exclude=*.tmp", code=3)
    write(source, {"d/stranger": "5"})
    target = "d" if way == "subfolder" else "."
    (summary,) = cli(
        "restore", f"latest{folder}", "-t", target, "--delete", "-q", "--json"
    ).documents
    assert listing(source / "d") == ["closed", "closed-dir", "closed-dir/e", "closed-dir/e/f", "f"]
    assert (summary["files_deleted"], summary["files_spared"]) == (2, 2)


def test_a_named_path_that_was_missing_is_spared(repo, source):
    write(source, {"a/f": "1"})
    incomplete(lambda: repo.backup(["a", "mnt/data"]))
    write(source, {"mnt/data/only-copy": "2", "mnt/stranger": "3"})
    repo.restore("latest", source, DELETE)
    assert listing(source) == ["a", "a/f", "mnt", "mnt/data", "mnt/data/only-copy"]


def test_past_the_bound_more_is_spared_and_never_less(repo, source, closed):
    unread = {f"many/closed{n}": "" for n in range(limits.GAPS + 50)} | {"few/closed": ""}
    write(source, unread)
    snapshot = incomplete(lambda: repo.backup(".")).snapshot
    assert [(gap.path, gap.count) for gap in snapshot.unread] == [
        (b"/few/closed", 1),
        (b"/many", len(unread) - 1),
    ]
    write(source, {"few/stranger": "", "many/stranger": ""})
    repo.restore("latest", source, DELETE)
    assert set(listing(source)) == {*unread, "few", "many", "many/stranger"}


def test_what_a_repair_has_dropped_is_recorded_and_spared(repo, source):
    repo = reopen(repo, cache=False)
    write(source, {"lost/f": "1"})
    repo.backup(".")
    (old_trees,) = packs(repo, "tree")
    write(source, {"kept": "2"})
    repo.forget(ForgetOptions(snapshots=[repo.backup(".").parent]))
    old_trees.unlink()
    repo.repair_index()
    repo.repair_snapshots(RepairSnapshotsOptions(forget=True))
    assert [gap.path for gap in repo.snapshot().unread] == [b"/lost"]
    assert (repo.restore("latest", source, DELETE).items_spared, listing(source)) == (
        1,
        ["kept", "lost", "lost/f"],
    )


@pytest.mark.parametrize("record", [{"version": 2}, "junk", {"version": 1, "unread": [1]}])
def test_a_record_that_cannot_be_read_spares_everything(repo, source, record):
    write(source, {"f": "1"})
    replant(repo, repo.backup(".").snapshot, cloudrestic_coverage=record)
    write(source, {"stranger": "2"})
    assert repo.restore("latest", source, DELETE).items_spared == 1


@pytest.fixture
def cold(new_bucket):
    bucket = new_bucket("moto")
    fill(bucket, {"archive/a": b"1", "f": b"2"})
    bucket.put("d/cold", b"3", StorageClass="GLACIER")
    return bucket


def keys_of(bucket):
    page = bucket.client.list_objects_v2(Bucket=bucket.bucket, Prefix=f"{bucket.prefix}/")
    return [item["Key"].removeprefix(f"{bucket.prefix}/") for item in page["Contents"]]


@pytest.mark.parametrize("has_record", [True, False])
def test_a_rollback_spares_what_is_archived_or_excluded(cli, repo, cold, has_record):
    snapshot = incomplete(lambda: back_up(repo, cold, exclude=["/archive"])).snapshot
    if not has_record:
        replant(repo, snapshot, cloudrestic_coverage=None)
        update(repo, cold, "f")  # It knows no more than the snapshot before it.
    fill(cold, {"archive/later": b"4", "d/stranger": b"5"})
    cold.put("later", b"6", StorageClass="GLACIER")
    endpoint = f"--target-option=endpoint={cold.options['s3.endpoint']}"
    summary = cli("restore", "latest", "--target", cold.url, "--delete", endpoint).out
    assert keys_of(cold) == ["archive/a", "archive/later", "d/cold", "f"] + ["later"] * (
        not has_record
    )
    assert f"spared {3 if has_record else 4} files" in summary


def test_a_rollback_spares_every_kind_of_exclusion(repo, bucket):
    fill(bucket, {"f": b"1", "A.BAK": b"2", "s/keep": b"3", "shrinks": b"large"})
    back_up(
        repo, bucket, iexclude=["*.bak"], exclude_unrecorded=["/s", "!keep"], exclude_larger_than=4
    )
    fill(bucket, {"shrinks": b"4", "new": b"large", "stranger": b"5"})
    result = restore(repo, bucket, delete=True)
    assert sorted(data_of(bucket)) == ["A.BAK", "f", "new", "s/keep", "shrinks"]
    assert (result.items_deleted, result.items_spared) == (1, 4)


def test_a_bucket_keeps_what_a_backup_of_files_or_a_rewrite_left_out(repo, source, bucket):
    write(source, {"f": "1", "cache/.skip": "", "cache/x": "2", "private/y": "3"})
    repo.backup(".", BackupOptions(exclude_if_present=[".skip"]))
    repo.rewrite(RewriteOptions(exclude=["private"], forget=True))
    fill(bucket, {"cache/x": b"2", "private/y": b"3", "stranger": b"4"})
    restore(repo, bucket, delete=True)
    assert sorted(data_of(bucket)) == ["cache/.skip", "cache/x", "f", "private/y"]


def test_a_copy_of_a_snapshot_spares_the_repository_that_its_backup_left_out(repo, s3, bucket):
    bucket.put("f", b"1")
    with cloudrestic.init(s3.url(f"{bucket.prefix}/repo"), password=PASSWORD) as first:
        back_up(first, bucket)
        repo.copy_from(first)
        assert restore(repo, bucket, delete=True).items_deleted == 0
        assert first.check().ok


def test_latest_with_delete_is_the_targets_own(repo, s3, bucket, source):
    objects, part = {"f": b"1", "t/g": b"2"}, S3Folder(s3.client, f"{bucket.prefix}/t")
    fill(bucket, objects)
    own, other = back_up(repo, bucket).snapshot, back_up(repo, part).snapshot
    write(source, {"x": "3"})
    repo.backup(".")
    assert (restore(repo, bucket, delete=True).snapshot, data_of(bucket)) == (own, objects)
    assert restore(repo, part, delete=True).snapshot == other
    assert restore(repo, part, "latest:t", delete=True).snapshot == own
    for asked in ({"snapshot": other.id}, {"filter": SnapshotFilter(paths=[part.url])}):
        assert restore(repo, bucket, delete=True, dry_run=True, **asked).snapshot == other


@pytest.mark.parametrize(
    ("saved", "name", "target"), [("/t", "latest", ""), ("", "latest", "/t"), ("", "latest:t", "")]
)
def test_latest_with_delete_is_refused_if_it_cannot_be_the_targets_own(
    cli, s3, bucket, monkeypatch, saved, name, target
):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.setenv("RESTIC_HOST", "from-the-environment")
    fill(bucket, objects := {"f": b"1", "t/g": b"2"})
    cli("backup", bucket.url + saved)
    assert "by its ID" in cli("restore", name, "-t", bucket.url + target, "--delete", code=1).err
    assert data_of(bucket) == objects


@pytest.mark.parametrize("verb", ["describe", "read"])
@pytest.mark.parametrize("error", [ArchivedError("cold"), DeniedError("no")], ids=str)
def test_an_object_that_cannot_be_compared_differs(repo, bucket, calls, verb, error):
    fill(bucket, objects := {"a": b"1", "b": b"2"})
    back_up(repo, bucket)
    fill(bucket, {"a": b"X", "b": b"Y"})
    calls.refuse([verb], "a", error=error)
    restore(repo, bucket)
    assert data_of(bucket) == objects


def test_a_key_that_may_not_be_written_or_deleted_costs_only_itself(
    repo, bucket, calls, monkeypatch
):
    fill(bucket, {"a": b"1", "b": b"2"})
    back_up(repo, bucket)
    fill(bucket, {"a": b"X", "b": b"Y", "held": b"3", "stranger": b"4"})
    calls.refuse(["write"], "a", "held")
    delete = S3Bucket.delete
    monkeypatch.setattr(
        S3Bucket,
        "delete",
        lambda b, keys: [calls.before("write", k) for k in keys] and delete(b, keys),
    )
    with pytest.raises(cloudrestic.RestoreIncompleteError, match="2 problems"):
        restore(repo, bucket, delete=True)
    assert data_of(bucket) == {"a": b"X", "b": b"2", "held": b"3"}


@pytest.mark.parametrize("kind", ["moto", "gcs"])
def test_markers_are_rolled_back_like_any_object(repo, new_bucket, kind):
    bucket = new_bucket(kind)
    fill(bucket, objects := {"d/f": b"1", "m/": b"", "m/f": b"2", "full/": b"3", "empty/": b""})
    back_up(repo, bucket)
    fill(bucket, {"d/": b"", "full/": b"", "empty/": b"4", "new/": b""})
    restore(repo, bucket, delete=True)
    assert data_of(bucket) == objects


def test_if_changed_does_not_trust_an_object_of_another_version(repo, bucket, monkeypatch):
    from cloudrestic_backends.s3 import bucket as module

    item = module.item_of
    monkeypatch.setattr(module, "item_of", lambda i, *rest: item(replace(i, modified_ns=0), *rest))
    bucket.put("f", b"1" * MIB)
    back_up(repo, bucket)
    bucket.put("f", b"2" * MIB)
    assert restore(repo, bucket, overwrite="if-changed").items_restored == 1


def test_a_copy_that_a_repair_has_cut_replaces_no_whole_one(repo, bucket, out):
    fill(bucket, objects := {"d/f": b"the only whole copy"})
    repo.restore(back_up(repo, bucket).snapshot, out)
    packs(repo, "data")[0].unlink()
    repo.repair_index()
    repo.repair_snapshots(RepairSnapshotsOptions(forget=True))
    for run in (lambda: restore(repo, bucket), lambda: repo.restore("latest", out)):
        with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
            run()
        assert "only a damaged copy" in raised.value.result.problems[0].message
    assert data_of(bucket) == {"d/f": (out / "d/f").read_bytes()} == objects


@pytest.mark.parametrize("dry_run", [True, False])
def test_a_directory_in_the_way_is_deleted_by_the_same_rule(repo, source, out, dry_run):
    write(source, {"x": "1", "y": "2"})
    os.symlink("x", "link")
    repo.backup(".")
    write(out, {"x/a.keep": "", "link/b.keep": "", "y/c": ""})
    with pytest.raises(cloudrestic.RestoreIncompleteError, match="2 problems") as raised:
        repo.restore(
            "latest", out, RestoreOptions(delete=True, exclude=["*.keep"], dry_run=dry_run)
        )
    assert raised.value.result.items_deleted == 1
    assert listing(out) == ["link", "link/b.keep", "x", "x/a.keep", "y"] + ["y/c"] * dry_run


def test_a_repository_in_the_target_is_spared_however_it_is_reached(repo, source):
    write(source, {"f": "1"})
    repo.backup(".")
    cloudrestic.mirror(repo.url, source / "kept/repo", password=PASSWORD)
    before = listing(source)
    assert (repo.restore("latest", source, DELETE).items_deleted, listing(source)) == (0, before)


def test_patterns_match_the_keys_that_stand_ins_are_for(repo, new_bucket):
    bucket, odd = new_bucket("moto"), ["x", "n" * 300 + ".env", "a//b"]
    patterns = ["/x", "*.env", "/a/*/b"]
    fill(bucket, dict.fromkeys([*odd, "x/y", "f"], b"old"))
    back_up(repo, bucket)
    fill(bucket, dict.fromkeys([*odd, "f"], b"new"))
    assert restore(repo, bucket, exclude=patterns).items_restored == 1
    assert restore(repo, bucket, include=patterns).items_restored == 3
    repo.rewrite(RewriteOptions(exclude=patterns, forget=True))
    assert repo.snapshot().summary.total_files_processed == 1
    assert restore(repo, bucket, delete=True).items_spared == 4


def test_a_wildcard_does_not_match_the_generated_end_of_a_stand_in(repo, memory_bucket):
    bucket = memory_bucket(keys=["x", "x/y", "a//b", "n" * 300, "secret.key"])
    repo.backup(bucket.url)
    target = memory_bucket("target")
    repo.restore("latest", target.url, RestoreOptions(include=["*key*"]))
    assert list(target.objects) == ["secret.key"]
    repo.rewrite(RewriteOptions(iexclude=["*KEY*"], forget=True))
    assert repo.snapshot().summary.total_files_processed == 4
    (stand_in,) = [path.decode() for path, _ in repo.ls("latest") if path.startswith(b"/x%key-")]
    repo.restore("latest", target.url, RestoreOptions(include=[stand_in]))
    assert sorted(target.objects) == ["secret.key", "x"]


def test_forget_prefers_an_original_to_its_rewritten_copy(repo, source):
    write(source, {"a": "1", "b": "2"})
    for _ in range(8):  # The IDs decided it.
        original = repo.backup(".").snapshot
        repo.rewrite(RewriteOptions(exclude=["a"], snapshots=[original]))
        repo.forget(ForgetOptions(keep_last=1))
        assert repo.snapshots() == [original]
