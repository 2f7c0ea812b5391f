"""Buckets as the source of a backup and the target of a restore."""

import gzip
import hashlib
import os
import threading
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudrestic
from cloudrestic.files.bucket import prefetch
from cloudrestic.files.bucket.nodes import blank, named, part_of
from cloudrestic.format.node import is_safe_name
from cloudrestic_backends import ArchivedError, DeniedError
from cloudrestic_backends.bucket import Item, Listing
from cloudrestic_backends.s3.bucket import S3Bucket
from tests.support.buckets import S3Folder, back_up, content, data_of, fill, restore, update
from tests.support.cli import wait_until
from tests.support.histories import on_disk, readable
from tests.support.repositories import PASSWORD, damage, packs
from tests.support.trees import MIB, noise, stored, write

ODD_KEYS = {
    **dict.fromkeys(["d/", "only-a-marker/", "a//"], b""),
    **{key: key.encode() for key in ["d/f", "x", "x/y", "a//b", "/lead", "../up", "e/", "./.."]},
    **{key: key.encode() for key in ["a-b", "a.txt", "a/b", "é +%20?#", "n" * 300, "\t"]},
    "x%key-0123456789abcdef": b"looks like a stand-in",
}


@pytest.mark.parametrize(("first", "second"), [("seaweed", "gcs"), ("gcs", "seaweed")])
def test_another_cloud_gets_the_same_keys_bytes_and_metadata(repo, new_bucket, first, second):
    source, target = new_bucket(first), new_bucket(second)
    packed = gzip.compress(noise(9 * MIB), 1)
    source.put("b32.gz", packed, ContentEncoding="gzip", ContentType="text/plain")
    source.put("small.gz", gzip.compress(b"x" * 999), ContentEncoding="gzip")
    source.put("a b/ü.csv", b"1,2", ContentType="text/csv", Metadata={"owner": "ann", "n": "2"})
    source.put("empty", Metadata={"why": "not"})
    back_up(repo, source)
    restore(repo, target)
    expected = source.read()
    assert expected["b32.gz"] == (packed, "text/plain", "gzip", {})
    assert target.read() == expected


def test_keys_that_are_not_paths_come_back_as_they_were(repo, new_bucket, restic, out):
    source, target, again = new_bucket("moto"), new_bucket("gcs"), new_bucket("moto")
    fill(source, ODD_KEYS)
    source.put("d/", Metadata={"on": "a marker"})
    back_up(repo, source)
    restore(repo, target)
    assert target.read() == source.read()
    assert data_of(target) == ODD_KEYS
    # Stock restic carries all of it, through a disk too.
    restic.run(repo.url, "check", "--read-data")
    restic.run(repo.url, "restore", "latest", "--target", out)
    assert ((out / "d/f").read_bytes(), os.listdir(out / "only-a-marker")) == (b"d/f", [])
    restore(repo, again, f"{repo.backup(out).snapshot.id}:{out}")
    assert again.read() == source.read()


@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="/")), unique=True))
def test_every_part_of_a_key_has_a_safe_name_of_its_own(parts):
    nodes = [named(blank(is_folder=True), part) for part in parts]
    nodes += [named(blank(is_folder=False), part, has_twin=True) for part in parts]
    assert [part_of(node) for node in nodes] == parts * 2
    assert len({node.name for node in nodes}) == len(nodes)
    assert all(is_safe_name(node.name) and len(node.name) <= 255 for node in nodes)


@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
def test_an_unchanged_bucket_is_only_listed(repo, new_bucket, calls, kind, time_zone):
    source = new_bucket(kind)
    fill(source, {"a/b/c": b"1", "a-b": b"2", "m/": b"", "large": noise(MIB)})
    first = back_up(repo, source).snapshot
    calls.made.clear()
    time_zone("Asia/Tokyo")
    second = back_up(repo, source)
    assert {verb for verb, _ in calls.made} == {"list_items"}
    assert (second.snapshot.tree, second.snapshot.parent) == (first.tree, first.id)
    assert (second.summary.files_unmodified, second.summary.data_added) == (3, 0)
    assert (first.paths, first.hostname) == ((source.url,), "backups")


def test_new_content_of_the_same_size_and_second_is_noticed(repo, bucket, monkeypatch):
    from cloudrestic_backends.s3 import bucket as module

    item = module.item_of
    monkeypatch.setattr(module, "item_of", lambda i, *rest: item(replace(i, modified_ns=0), *rest))
    for data in (b"old", b"new"):
        bucket.put("f", data)
        assert content(repo, back_up(repo, bucket).snapshot, "/f") == data


@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
@pytest.mark.parametrize("size", [10, 9 * MIB])
def test_an_object_that_is_replaced_midway_is_saved_in_one_version(
    repo, new_bucket, calls, kind, size
):
    source, new = new_bucket(kind), noise(size + 1, 2)
    fill(source, {"f": noise(size), "gone": b"x"})
    pending, mutex = {"f", "gone"}, threading.Lock()

    def meddle(verb, item, offset=0, *_):
        with mutex:
            if verb == "read" and item.key in pending and (offset or item.size < MIB):
                pending.remove(item.key)
                source.put("f", new) if item.key == "f" else source.delete("gone")

    calls.before = meddle
    snapshot = back_up(repo, source).snapshot
    assert (stored(repo), content(repo, snapshot, "/f")) == (["f"], new)
    assert back_up(repo, source).snapshot.tree == snapshot.tree


def test_an_object_that_never_holds_still_or_is_refused_is_reported(repo, bucket, calls):
    fill(bucket, {"busy": b"0", "cold": b"1", "denied/f": b"2", "fine": b"3"})

    def meddle(verb, item, *_):
        if verb == "read" and item.key == "busy":
            bucket.put("busy", os.urandom(9))
        elif verb == "read" and item.key != "fine":
            raise (ArchivedError if item.key == "cold" else DeniedError)("cannot read it: no")

    calls.before = meddle
    with pytest.raises(cloudrestic.BackupIncompleteError) as raised:
        back_up(repo, bucket)
    paths = [problem.path.decode() for problem in raised.value.result.problems]
    assert paths == [f"{bucket.url}/{key}" for key in ("busy", "cold", "denied/f")]
    assert stored(repo) == ["fine"]


def test_any_order_and_any_paging_give_the_same_tree_in_few_requests(repo, monkeypatch):
    keys = [f"{hashlib.md5(b'%d' % n).hexdigest()}/f" for n in range(600)]
    keys += [*(f"wide/{n}" for n in range(150)), "a-b", "a.txt", "a/b", "wide/sub/x"]
    requests, trees = [], set()

    def list_items(_, prefix, cursor, *, deep):
        requests.append(prefix)
        rests = (key[len(prefix) :] for key in keys if key.startswith(prefix))
        found = {prefix + (rest if deep else "".join(rest.partition("/")[:2])) for rest in rests}
        ordered, start = sorted(found, key=order), cursor or 0
        items = [Item(key, 0, 1, "v", {}) for key in ordered[max(0, start - 1) : start + 100]]
        return Listing(items, start + 100 if len(ordered) > start + 100 else None)

    monkeypatch.setattr(S3Bucket, "list_items", list_items)
    monkeypatch.setattr(S3Bucket, "read", lambda *_: (b"", {}))
    for order in (str, hash):  # noqa: B007
        trees.add(repo.backup("s3://listed").snapshot.tree)
    assert sorted(path[1:].decode() for path, n in repo.ls("latest") if n.type == "file") == sorted(
        keys
    )
    assert len(trees) == 1
    assert len(requests) < 2 * 40


@given(st.sets(st.text("ab/", min_size=1, max_size=9), max_size=30))
def test_groups_of_folders_are_runs_that_leave_none_out(parts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prefetch, "_FOLDERS_PER_PAGE", 2)
        groups = list(prefetch._groups(sorted(parts), prefetch._FOLDERS_PER_PAGE))
    assert [part for group in groups for part in group] == sorted(parts)
    assert all(len(group) <= 2 for group in groups)


def test_exclusions_and_the_repository_itself_are_left_out_and_alone(s3, bucket):
    fill(bucket, {"keep/a": b"1", "keep/a.tmp": b"2", "logs/x": b"3", "big": b"12345"})
    with cloudrestic.init(s3.url(f"{bucket.prefix}/in/repo"), password=PASSWORD) as repo:
        back_up(repo, bucket, exclude=["*.tmp", "/logs"], exclude_larger_than=4)
        assert stored(repo) == ["keep", "keep/a"]
        fill(bucket, {"stranger": b"6", "other/f": b"7"})
        result = restore(repo, bucket, delete=True, exclude=["/other"])
        left = {key for key in data_of(bucket) if key[:3] != "in/"}
        assert left == {"keep/a", "keep/a.tmp", "logs/x", "big", "other/f"}
        assert (result.items_deleted, result.items_spared, result.items_skipped) == (1, 3, 1)
        repo.check(cloudrestic.CheckOptions(read_data=True))
        for act in (back_up, restore):
            with pytest.raises(cloudrestic.InputError, match="is the repository, or a part"):
                act(repo, S3Folder(s3.client, f"{bucket.prefix}/in/repo/data"))


def test_an_fsspec_url_is_a_source(repo, source, out):
    write(source, {"a/b": "text", "large": 5 * MIB, "empty": ""})
    first = repo.backup(f"file://{source}").snapshot
    repo.restore(first, out)
    assert on_disk(out) == on_disk(source)
    assert repo.backup(f"file://{source}").summary.files_unmodified == 3
    (source / "a/b").write_text("TEXT")
    (source / "loop").symlink_to(".")
    with pytest.raises(cloudrestic.BackupIncompleteError) as raised:
        repo.backup(f"file://{source}")
    assert "loop: it is not a regular file" in raised.value.result.problems[0].message
    assert content(repo, "latest", "/a/b") == b"TEXT"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("backup s3://backups/nothing-here", "there is no object under"),
        ("backup s3://no.such.bucket/x", "NoSuchBucket"),
        ("backup s3://backups/x .", "by itself"),
        ("backup s3://key:hunter2@backups/x", "URL is not valid"),
        ("backup s3://backups/x --ignore-inode", "--ignore-inode cannot be used with a bucket"),
        ("backup s3://backups/x --source-option gs.project=p", "does not apply to s3://"),
        ("backup s3://backups/x --source-option regoin=hunter2", "s3.regoin is not known"),
        ("backup . --source-option region=x", "--source-option applies only to a bucket"),
        ("backup nothing://x", "no store for"),
        ("restore latest -t file:///nowhere", "a directory, s3://, gs:// or azure://"),
        ("restore latest -t b2:bucket:x", "a directory, s3://, gs:// or azure://"),
        ("restore latest -t s3://no.such.bucket", "NoSuchBucket"),
        (
            "restore latest -t s3://backups/x --target-option access-key-id=readerkey"
            " --target-option secret-access-key=readersecret",
            "AccessDenied",
        ),
    ],
)
def test_a_bad_bucket_is_named_as_such(cli, repo, source, s3, monkeypatch, arguments, complaint):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    write(source, {"f": "x"})
    if arguments.startswith("restore"):
        repo.backup(".")
    error = cli(*arguments.split(), code=1).err
    assert (complaint in error, "hint: " in error, "hunter2" in error) == (True, True, False)


def test_a_rerun_writes_only_what_differs(repo, new_bucket, calls):
    source, target = new_bucket(), new_bucket()
    fill(source, {"large": noise(9 * MIB), "same": b"1", "bytes": b"2", "meta": b"3", "gone": b"4"})
    back_up(repo, source)
    assert restore(repo, target, dry_run=True).items_restored == 5
    assert target.read() == {}
    assert restore(repo, target, verify=True).files_verified == 5
    target.put("bytes", b"X")
    target.put("meta", b"3", Metadata={"new": "one"})
    target.delete("gone")
    assert restore(repo, target, overwrite="never", include=["bytes"]).items_skipped == 1
    calls.made.clear()
    assert restore(
        repo, target, overwrite="if-changed", include=["bytes"], dry_run=True
    ).items_restored
    assert restore(repo, target).items_skipped == 2
    assert sorted(a[0] for verb, a in calls.made if verb == "write") == ["bytes", "gone", "meta"]
    assert not calls.count("begin_parts")
    assert target.read() == source.read()


def test_gcs_joins_more_parts_than_one_request_takes(repo, source, new_bucket):
    target = new_bucket("gcs")
    write(source, {"f": 34 * MIB})
    repo.backup(".")
    target.options = {"part-size": "1M"}
    restore(repo, target)
    assert data_of(target) == {"f": (source / "f").read_bytes()}


def test_what_a_bucket_cannot_hold_is_reported_and_the_rest_restored(repo, source, bucket):
    write(source, {"d/f": "x", os.fsdecode(b"\xff"): "y"})
    (source / "hollow").mkdir()
    (source / "link").symlink_to("d")
    repo.backup(".")
    with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
        restore(repo, bucket)
    assert [problem.path for problem in raised.value.result.problems] == [b"/link", b"/\xff"]
    assert data_of(bucket) == {"d/f": b"x", "hollow/": b""}


def test_a_server_that_tidies_keys_up_is_found_out(repo, new_bucket):
    source = new_bucket("gcs")
    source.put("a//b", b"1")
    back_up(repo, source)
    with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
        restore(repo, new_bucket("seaweed"))
    assert "does not keep such a key" in raised.value.result.problems[0].message


def test_damage_leaves_neither_half_an_object_nor_its_parts(repo, source, bucket):
    write(source, {"large": 12 * MIB})
    repo.backup(".")
    damage(packs(repo, "data")[0])
    with pytest.raises(cloudrestic.RestoreIncompleteError, match="1 problem"):
        restore(repo, bucket)
    assert (bucket.read(), bucket.uploads()) == ({}, [])


@pytest.mark.parametrize("kind", ["moto", "gcs"])
def test_an_update_of_keys_gives_the_tree_of_a_full_backup(repo, new_bucket, calls, kind):
    source = new_bucket(kind)
    fill(source, {"stay/f": b"1", "x": b"2", "old/deep/f": b"3", "m/": b"", "m/f": b"4", "c": b"5"})
    back_up(repo, source)
    changes = {"x/y": b"6", "new/a//b": b"7", "c": b"88", "stay/": b"", "e/": b"9"}
    fill(source, changes)
    for key in ("old/deep/f", "m/"):
        source.delete(key)
    calls.made.clear()
    updated = update(repo, source, *changes, "old/deep/f", "m/", "never/was", "c")
    assert not calls.count("list_items")
    full = back_up(repo, source)
    assert updated.snapshot.tree == full.snapshot.tree
    for total in ("total_files_processed", "total_bytes_processed"):
        assert getattr(updated.summary, total) == getattr(full.summary, total)


def test_overlapping_updates_lose_nothing(repo, bucket):
    bucket.put("first", b"0")
    back_up(repo, bucket)
    keys = [f"d/{n}" for n in range(4)]
    fill(bucket, dict.fromkeys(keys, b"x"))
    threads = [threading.Thread(target=update, args=(repo, bucket, key)) for key in keys]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert stored(repo) == ["d", *keys, "first"]


@pytest.mark.parametrize("has_parent", [False, True])
def test_a_full_backup_does_not_undo_updates_that_overtake_it(repo, bucket, calls, has_parent):
    fill(bucket, {"changed": b"old", "deleted": b"1"})
    if has_parent:
        back_up(repo, bucket)
    bucket.put("slow", b"2")
    pending = [True]

    def overtake(verb, item, *_):
        if verb == "read" and item.key == "slow" and pending and pending.pop():
            fill(bucket, {"changed": b"new", "created": b"3"})
            bucket.delete("deleted")
            update(repo, bucket, "changed", "created", "deleted")

    calls.before = overtake
    snapshot = back_up(repo, bucket).snapshot
    assert (repo.snapshot().id, stored(repo)) == (snapshot.id, ["changed", "created", "slow"])
    assert content(repo, "latest", "/changed") == b"new"


def test_an_update_from_a_machine_whose_clock_is_behind_is_still_the_latest(hooks, clock, bucket):
    bucket.put("a", b"1")
    back_up(hooks.repo, bucket)
    clock.jump(-10)
    bucket.put("b", b"2")
    update(hooks.repo, bucket, "b")
    assert stored(hooks.repo) == ["a", "b"]


def test_an_update_does_not_build_on_a_snapshot_that_has_lost_a_pack(repo, bucket):
    fill(bucket, {"a": b"1"})
    back_up(repo, bucket)
    packs(repo, "data")[0].unlink()
    bucket.put("b", b"2")
    with pytest.raises(cloudrestic.BackupIncompleteError):
        update(repo, bucket, "b")
    assert {path for path, _ in readable(repo)} == {"/a", "/b"}


@pytest.mark.parametrize("way", ["another host name", "a way that tells nothing"])
@pytest.mark.parametrize("folder", ["repo", "kept/repo"])
def test_delete_spares_the_repository_however_it_is_reached(s3, bucket, way, folder):
    url = s3.url(f"{bucket.prefix}/{folder}").replace("127.0.0.1", "localhost")
    bucket.put("kept/f", b"1")
    with cloudrestic.init(url, password=PASSWORD) as repo:
        back_up(repo, bucket)
        if "nothing" in way:
            repo._opened.site.store.place = None
        bucket.put("stranger", b"2")
        assert restore(repo, bucket, delete=True).items_deleted == 1
        assert repo.check().ok and stored(repo) == ["kept", "kept/f"]


@pytest.mark.parametrize("kind", ["bucket", "disk"])
def test_a_restore_into_a_mirror_does_not_damage_it(repo, s3, bucket, source, tmp_path, kind):
    write(source, {"config": "mine", "m/config": "mine"})
    repo.backup(".")
    above = s3.url(bucket.prefix) if kind == "bucket" else str(tmp_path / "above")
    cloudrestic.mirror(repo.url, mirror := f"{above}/m", password=PASSWORD)
    options = cloudrestic.RestoreOptions(delete=True)
    for part in ("data", "data/00/", "index"):
        with pytest.raises(cloudrestic.InputError, match="of a mirror"):
            repo.restore("latest", f"{mirror}/{part}", options)
    for target in (above, mirror, f"{above}/data"):
        repo.restore("latest", target, options)
    with cloudrestic.open(mirror, password=PASSWORD) as copy:
        assert copy.check(cloudrestic.CheckOptions(read_data=True)).ok


def test_a_key_that_two_updates_add_and_delete_is_not_brought_back(repo, bucket, calls):
    bucket.put("a", b"1")
    back_up(repo, bucket)
    fill(bucket, {"brief": b"2", "slow": noise(MIB)})
    pending = [True]

    def overtake(verb, item, *_):
        if verb == "read" and item.key == "slow" and pending and pending.pop():
            wait_until(lambda: calls.count("read") > 1)
            update(repo, bucket, "brief")
            bucket.delete("brief")
            update(repo, bucket, "brief")

    calls.before = overtake
    back_up(repo, bucket, read_concurrency=2)
    assert stored(repo) == ["a", "slow"]
