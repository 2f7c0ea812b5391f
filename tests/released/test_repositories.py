"""The repositories and the vault that each release wrote can still be read and added to."""

import os
from pathlib import Path

import fsspec
import pytest

import cloudrestic
from tests.released import samples
from tests.released.s3_proxy import BUCKET
from tests.released.samples import FILES, LINKS, MTIME_NS, OBJECTS, PASSWORD
from tests.released.stage import HERE, HOST


@pytest.fixture(params=["v1", "v2"])
def opened(request, stored):
    snapshots = stored(request.param)["snapshots"]
    with cloudrestic.open(request.param, password=PASSWORD) as repo:
        yield repo, snapshots


def test_snapshots_and_settings_are_read(opened):
    repo, snapshots = opened
    assert {snapshot.id for snapshot in repo.snapshots()} == set(snapshots.values())
    disk, bucket = repo.snapshot(snapshots["disk"]), repo.snapshot(snapshots["bucket"])
    assert (disk.hostname, disk.paths, disk.tags) == (HOST, (f"{HERE}/disk",), ("released",))
    assert disk.summary.total_bytes_processed == sum(map(len, FILES.values()))
    assert (bucket.hostname, bucket.paths) == (BUCKET, (f"s3://{BUCKET}/objects",))
    expected = cloudrestic.StoredSettings(consistency_window=0.01, retention_mode="compliance")
    assert repo.stored_settings() == expected


def test_all_data_passes_the_check(opened):
    repo, _ = opened
    result = repo.check(cloudrestic.CheckOptions(read_data=True))
    assert result.packs_read == len(list(Path(repo.url).glob("data/*/*")))


def test_files_are_restored_exactly(opened):
    repo, snapshots = opened
    repo.restore(snapshots["disk"], "out")
    assert samples.read_files("out/disk") == FILES
    assert {name: os.readlink(f"out/disk/{name}") for name in LINKS} == LINKS
    for name in FILES:
        status = os.stat(f"out/disk/{name}")
        assert (status.st_mode & 0o777, status.st_mtime_ns) == (0o640, MTIME_NS)


def test_objects_are_restored_exactly(opened, s3_bucket):
    repo, snapshots = opened
    repo.restore(snapshots["bucket"], f"s3://{BUCKET}/out")
    assert s3_bucket.read("out") == OBJECTS


def test_a_file_is_read_through_fsspec(opened):
    repo, snapshots = opened
    url = f"cloudrestic://{snapshots['disk']}/disk/notes.txt"
    with fsspec.open(url, repository=repo, skip_instance_cache=True) as file:
        assert file.read() == FILES["notes.txt"]


def test_a_disk_snapshot_serves_as_a_parent(opened):
    repo, snapshots = opened
    samples.write_files("disk", FILES | {"new": b"new"}, LINKS)
    result = repo.backup("disk", cloudrestic.BackupOptions(ignore_inode=True))
    assert result.parent.id == snapshots["disk"]
    assert (result.summary.files_new, result.summary.data_blobs) == (1, 1)
    repo.restore(result.snapshot, "out")
    assert samples.read_files("out/disk") == FILES | {"new": b"new"}


def test_a_bucket_snapshot_serves_as_a_parent(opened, s3_bucket):
    repo, snapshots = opened
    objects = OBJECTS | samples.as_objects({"new": b"new"})
    s3_bucket.fill("objects", objects)
    result = repo.backup(f"s3://{BUCKET}/objects")
    assert result.parent.id == snapshots["bucket"]
    assert [request.key for request in s3_bucket.sent("GET", "objects")] == ["new"]
    repo.restore(result.snapshot, f"s3://{BUCKET}/out")
    assert s3_bucket.read("out") == objects


def test_the_vault_is_checked_restored_added_to_and_imported(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("vault", "v2"):
        samples.unpack(release, name, tmp_path)
    with cloudrestic.open_vault("vault", password=PASSWORD) as vault:
        (snapshot,) = vault.snapshots()
        assert (snapshot.hostname, snapshot.paths) == (HOST, (f"{HERE}/disk",))
        assert vault.check().snapshots == 1
        vault.restore("latest", "out")
        assert samples.read_files("out") == FILES
        assert {name: os.readlink(f"out/{name}") for name in LINKS} == LINKS
        with cloudrestic.open("v2", password=PASSWORD) as repo:
            (imported,) = repo.copy_from(vault).copied.values()
            repo.restore(imported, "imported")
        assert samples.read_files(f"imported{HERE}/disk") == FILES
        vault.backup("out")
        assert vault.check().snapshots == 2
