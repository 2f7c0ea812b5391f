"""Buckets whose folders are stored as shards."""

import io
import tarfile
from dataclasses import replace

import fsspec
import pytest

import cloudrestic
from cloudrestic import (
    BackupOptions,
    CheckFailedError,
    FindOptions,
    RepairSnapshotsOptions,
    RestoreIncompleteError,
    RestoreOptions,
    RewriteOptions,
)
from cloudrestic.files.bucket.unchanged import UnchangedObjects
from cloudrestic.format import shards
from cloudrestic.format.coverage import coverage_in
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.backup import resumed_walk
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic_backends import DeniedError
from tests.support import buckets
from tests.support.repositories import inside, packs

pytestmark = pytest.mark.usefixtures("small_shards")

FLAT = [f"img-{n:03d}.jpg" for n in range(150)]
ODD = ["img", "img/a", "img-020.jpg/b", "m/", "z" * 300, "shard%key-0000000000000000/x"]
KEYS = [*FLAT, *ODD, *(f"sub/{key}" for key in FLAT[:60])]


@pytest.fixture
def flat(memory_bucket):
    return memory_bucket("flat", KEYS)


def folders_of(repo):
    session = inside(repo)
    return BlobReader(session, load_index(session)).folders


def shards_of(repo, snapshot):
    return list(folders_of(repo).shards(bytes.fromhex(snapshot.tree)))


def fresh_tree(repo, bucket):
    return repo.backup(bucket.url, BackupOptions(force=True, host="fresh")).snapshot.tree


def test_every_reader_shows_the_folder_flat(repo, flat, out, monkeypatch):
    sharded = repo.backup(flat.url).snapshot
    monkeypatch.setattr(shards, "THRESHOLD", 10**6)
    plain = repo.backup(flat.url, BackupOptions(force=True)).snapshot
    assert shards_of(repo, sharded) and not shards_of(repo, plain)

    def view(snapshot):
        archive = io.BytesIO()
        repo.dump(snapshot, "/sub", archive)
        archive.seek(0)
        repo.restore(snapshot, out / snapshot.id, RestoreOptions(exclude=["/sub/img-00*"]))
        files = fsspec.filesystem("cloudrestic", repository=repo, skip_instance_cache=True)
        with tarfile.open(fileobj=archive) as tar:
            return (
                [(path, node.content) for path, node in repo.ls(snapshot)],
                [m.path for m in repo.find(["/img-1?5*"], FindOptions(snapshots=[snapshot]))],
                tar.getnames(),
                sorted(p.relative_to(out / snapshot.id) for p in (out / snapshot.id).rglob("*")),
                [name.partition("/")[2] for name in files.ls(f"{snapshot.id}/sub", detail=False)],
                files.cat(f"{snapshot.id}/img-077.jpg"),
            )

    assert view(sharded) == view(plain) and all(view(sharded))
    assert repo.diff(sharded, plain).changes == ()
    repo.check()


def test_restic_checks_the_shards_and_restores_every_byte(repo, flat, out, restic):
    repo.backup(flat.url)
    restic.run(repo.url, "check", "--read-data")
    restic.run(repo.url, "restore", "latest", "--target", str(out))
    restored = sorted(path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert restored == sorted(data for key, data in flat.data().items() if key != "m/")
    assert all(path.name.startswith("shard%key-") for path in out.iterdir())
    # On a disk they are ordinary directories.
    again = repo.backup(out, BackupOptions(as_path="/")).snapshot
    assert next(repo.ls(again))[0] == b"/shard%key-0000000000000000"


def test_an_unsharded_parent_spares_every_read(repo, flat, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shards, "THRESHOLD", 10**6)
        repo.backup(flat.url)
    for _ in range(2):
        flat.requests.clear()
        result = repo.backup(flat.url)
        assert shards_of(repo, result.snapshot) and result.summary.files_new == 0
        assert not flat.requests["get"] + flat.requests["head"]
    assert result.summary.tree_blobs == 0


def test_one_changed_key_rewrites_one_shard_and_those_above_it(repo, flat):
    first = repo.backup(flat.url).snapshot
    flat.put("img-077.jpg", content=b"new")
    result = repo.backup_keys(flat.url, ["img-077.jpg"])
    new = set(shards_of(repo, result.snapshot)) - set(shards_of(repo, first))
    assert sorted(shard.level for shard in new) == list(range(1, len(new) + 1))
    assert result.summary.tree_blobs == len(new) + 1
    assert [c.path for c in repo.diff(first, result.snapshot).changes] == [b"/img-077.jpg"]
    assert result.snapshot.tree == fresh_tree(repo, flat)


def test_updates_give_the_tree_of_a_full_backup_across_the_threshold(repo, flat):
    repo.backup(flat.url)
    steps = [
        (["a", "img-050.jpg/twin", "zz"], ["img/a", "img-020.jpg/b", "img-149.jpg"]),
        ([], FLAT[5:]),
        (FLAT, ["img"]),
    ]
    for added, removed in steps:
        flat.put(*added)
        flat.delete(removed)
        result = repo.backup_keys(flat.url, [*added, *removed])
        assert result.snapshot.tree == fresh_tree(repo, flat)
        assert result.summary.total_files_processed == len(flat.objects) - 1
        assert bool(shards_of(repo, result.snapshot)) == (len(flat.objects) > 100)


@pytest.mark.parametrize("adopts", [False, True])
def test_runs_with_a_time_limit_give_the_same_tree(repo, flat, time_up, monkeypatch, adopts):
    monkeypatch.setattr("cloudrestic.operations.backup.contents._BATCH_FILES", 8)
    monkeypatch.setattr("cloudrestic.operations.backup.archiver._MAX_QUEUED", 8)
    monkeypatch.setattr(resumed_walk, "_CHECK_EVERY", 1)
    if adopts:
        monkeypatch.setattr(resumed_walk, "_QUICK_ENOUGH", -1)
        monkeypatch.setattr(resumed_walk, "_SHARE_FOR_FINISHED", -1)
    time_up(6)
    for runs in range(1, 200):  # noqa: B007
        try:
            snapshot = repo.backup(flat.url, BackupOptions(max_duration=100)).snapshot
            break
        except cloudrestic.OutOfTimeError:
            pass
    assert runs > 3 and flat.requests["get"] < 2 * len(KEYS)
    assert snapshot.tree == fresh_tree(repo, flat)


def test_a_rewrite_sees_the_real_paths_and_its_copy_can_be_updated(repo, flat):
    first = repo.backup(flat.url).snapshot
    (new,) = repo.rewrite(RewriteOptions(exclude=["/img-0*", "/sub"], forget=True)).values()
    assert [p for p, _ in repo.ls(new) if p.endswith(b".jpg")] == [
        b"/" + k.encode() for k in FLAT[100:]
    ]
    assert b"/img-000.jpg" in {gap.path for gap in coverage_in(new.document).excluded}
    flat.put("img-005.jpg", content=b"new")
    updated = repo.backup_keys(flat.url, ["img-005.jpg"]).snapshot
    assert buckets.content(repo, updated, "/img-005.jpg") == b"new" and first.tree != new.tree
    repo.check()


def test_a_lost_shard_costs_only_its_own_objects(repo, flat, memory_bucket, monkeypatch):
    snapshot, load = repo.backup(flat.url).snapshot, BlobReader.load
    lost = next(s for s in shards_of(repo, snapshot) if s.level == 1 and s.first > b"img-050")
    (found,) = repo.find([lost.tree.hex()], FindOptions(by="tree"))
    assert found.path == b"/"

    def failing(reader, type, id):
        return load(reader, type, bytes(32) if (type, id) == (BlobType.TREE, lost.tree) else id)

    monkeypatch.setattr(BlobReader, "load", failing)
    with pytest.raises(CheckFailedError):
        repo.check()
    target = memory_bucket("target", [lost.first.decode()])
    with pytest.raises(RestoreIncompleteError):
        repo.restore(snapshot, target.url, RestoreOptions(delete=True))
    assert len(target.objects) == len(KEYS) - lost.entries + 1
    events = []
    repo.repair_snapshots(RepairSnapshotsOptions(dry_run=True), progress=events.append)
    removed = f"dir /: removed the entries from {lost.first.decode()} to {lost.last.decode()}"
    assert any(removed in getattr(event, "message", "") for event in events)
    read = set()
    flat.before = lambda verb, key: read.update([key] * (verb == "get"))
    with pytest.raises(cloudrestic.BackupIncompleteError, match="complete, but"):
        repo.backup(flat.url)
    assert len(read) == lost.entries


@pytest.mark.parametrize("order", ["by key", "by hash"])
def test_a_rollback_of_a_huge_folder_touches_only_what_differs(repo, memory_bucket, order):
    flat = memory_bucket("flat", KEYS, order=order)
    snapshot, expected = repo.backup(flat.url).snapshot, flat.data()
    flat.put("img-100.jpg/twin", "img-0995", "new/a", "sub/img-x", "a" * 300)
    flat.put("img-070.jpg", content=b"changed")
    flat.delete(["img-003.jpg", "img/a", "sub/img-059.jpg"])
    flat.requests.clear()
    result = repo.restore(snapshot, flat.url, RestoreOptions(delete=True))
    assert flat.data() == expected
    assert (flat.requests["put"], result.items_deleted) == (4, 5)


def test_overwrite_never_finds_every_object_of_a_huge_folder(repo, flat):
    snapshot = repo.backup(flat.url).snapshot
    flat.put(*(key for key in KEYS if key != "m/"), "img-100.jpg/twin", content=b"newer")
    flat.requests.clear()
    repo.restore(snapshot, flat.url, RestoreOptions(overwrite="never"))
    assert not flat.requests["put"] and flat.requests["peek"] < 20


def test_overwrite_never_spares_a_denied_folder_that_the_listing_has_not_reached(repo, flat):
    snapshot = repo.backup(flat.url).snapshot
    flat.put("img/a", content=b"newer")

    def deny(verb, key):
        if verb != "put" and key.startswith("img/"):
            raise DeniedError("cannot list it: access denied")

    flat.before = deny
    with pytest.raises(RestoreIncompleteError) as raised:
        repo.restore(snapshot, flat.url, RestoreOptions(overwrite="never"))
    assert flat.data()["img/a"] == b"newer"
    assert [problem.path for problem in raised.value.result.problems] == [b"/img"]


@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
def test_unchanged_objects_are_recognised_as_text_only_if_their_nodes_are_the_same(
    repo, new_bucket, kind, monkeypatch
):
    bucket, recognised, blob_of = new_bucket(kind), set(), UnchangedObjects.blob_of
    same = ["a", "b <é>", "c/d", "meta"]
    buckets.fill(
        bucket, dict.fromkeys([*same, "c", "changed", "gone", "it-follows"], b"1") | {"empty": b""}
    )
    bucket.put("meta", b"1", Metadata={"mtime": "5"})
    buckets.back_up(repo, bucket)
    bucket.put("changed", b"2")
    bucket.delete("gone")

    def noting(objects, name, item, entry):
        return (id := blob_of(objects, name, item, entry)) and (recognised.add(item.key) or id)

    monkeypatch.setattr(UnchangedObjects, "blob_of", noting)
    quick = buckets.back_up(repo, bucket)
    assert recognised >= set(same) and "changed" not in recognised
    slow = buckets.back_up(repo, bucket, parent=quick.parent, report_items=True)
    assert (quick.snapshot.tree, quick.summary.files_unmodified) == (
        slow.snapshot.tree,
        slow.summary.files_unmodified,
    )


def test_a_new_class_or_a_lost_blob_is_not_taken_for_unchanged(repo, flat):
    repo.backup(flat.url)
    item, data = flat.objects["img-007.jpg"]
    flat.objects["img-007.jpg"] = replace(item, storage_class="GLACIER_IR"), data
    assert repo.backup(flat.url).summary.files_changed == 1
    for pack in packs(repo, BlobType.DATA):
        pack.unlink()
    with pytest.raises(cloudrestic.BackupIncompleteError, match="complete, but"):
        repo.backup(flat.url)
    assert buckets.content(repo, "latest", "/img-100.jpg") == b"img-100.jpg"
