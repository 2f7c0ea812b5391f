"""Migrating a repository's format and layout."""

import json

import pytest

import cloudrestic
from cloudrestic import CheckOptions, InputError, StorageError
from cloudrestic.format.index import encode_pack_entry
from cloudrestic_backends.local.store import LocalStore
from cloudrestic_backends.s3.store import S3Store
from tests.support.repositories import (
    PASSWORD,
    damage,
    files,
    indexed,
    plant_document,
    stored_files,
    unpack_fixture,
)
from tests.support.trees import write


@pytest.fixture
def legacy(tmp_path, monkeypatch, cli):
    monkeypatch.setenv("RESTIC_PASSWORD", "geheim")
    return unpack_fixture("repo-layout-s3legacy", tmp_path / "fixture")


def test_on_s3_the_server_moves_every_file_and_restic_opens_the_result(
    cli, restic, s3, s3_url, legacy, monkeypatch
):
    s3.upload(legacy, prefix := s3_url.rpartition("/")[2])
    before = stored_files(s3_url)
    listed = cli("-r", s3_url, "migrate", "--json").documents[0]
    assert [migration["name"] for migration in listed] == ["s3_layout", "upgrade_repo_v2"]
    put = S3Store.put
    with monkeypatch.context() as patch:
        patch.setattr(
            S3Store,
            "put",
            lambda s, key, *a, **k: put(s, key, *a, **k) if key[:4] == "lock" else 1 / 0,
        )
        cli("-r", s3_url, "migrate", "s3_layout")
    assert stored_files(s3_url) == before
    assert not [key for key in s3.sizes(prefix) if key.split("/")[1] in ("key", "snapshot", "lock")]
    assert "nothing to do" in cli("-r", s3_url, "migrate", "s3_layout", "upgrade_repo_v2").out
    assert "no migrations found" in cli("-r", s3_url, "migrate").out
    restic.run(s3_url, "check", "--read-data")


def test_a_repository_that_is_half_moved_can_be_used_and_finished(cli, restic, legacy, source):
    pack, snapshot = next((legacy / "data").iterdir()), next((legacy / "snapshot").iterdir())
    for path, folder in ((pack, legacy / "data" / pack.name[:2]), (snapshot, legacy / "snapshots")):
        folder.mkdir()
        path.rename(folder / path.name)
    write(source, {"a": "text"})
    for command in (
        ["backup", "."],
        ["forget", snapshot.name, "--prune"],
        ["check", "--read-data"],
    ):
        cli("-r", legacy, *command)
    cli("-r", legacy, "migrate", "s3_layout")
    assert len(restic.json_lines(legacy, "snapshots")[0]) == 3
    restic.run(legacy, "check", "--read-data")


def test_no_file_is_deleted_unless_its_copy_is_confirmed(legacy, monkeypatch):
    before, put = stored_files(legacy), LocalStore.put

    def altering(store, key, data, **options):
        put(store, key, data[::-1] if key.startswith("data/") else data, **options)

    monkeypatch.setattr(LocalStore, "put", altering)
    with pytest.raises(StorageError, match="not what was written"):
        cloudrestic.open(legacy, password="geheim").migrate("s3_layout")
    assert stored_files(legacy) == before


def test_a_damaged_file_is_moved_as_it_is(cli, legacy):
    damage(next((legacy / "data").iterdir()))
    before = stored_files(legacy)
    assert "moving it as it is" in cli("-r", legacy, "migrate", "s3_layout").err
    assert stored_files(legacy) == before


@pytest.mark.parametrize("name", ["s3_layout", "upgrade_repo_v2"])
def test_a_client_that_opened_the_repository_earlier_writes_nothing(legacy, source, name):
    write(source, {"a": "text"})
    earlier, migrating = (cloudrestic.open(legacy, password="geheim") for _ in range(2))
    assert migrating.migrate(name)
    with pytest.raises(InputError, match="was migrated"):
        earlier.backup(".")
    migrating.backup(".")
    assert len(cloudrestic.open(legacy, password="geheim").snapshots()) == 4


def test_an_upgraded_repository_compresses_and_a_damaged_one_needs_force(
    cli, restic, source, tmp_path
):
    write(source, {"text": "line\n" * 100_000})
    repo = cloudrestic.init(tmp_path / "old", password=PASSWORD, version=1)
    repo.backup(".")
    damage(stray := plant_document(repo, "snapshots", {}))
    cli("-r", repo.url, "migrate", "upgrade_repo_v2", code=1)
    cli("-r", repo.url, "migrate", "upgrade_repo_v2", "--force")
    stray.unlink()
    cli("-r", repo.url, "prune", "--repack-uncompressed")
    assert sum(path.stat().st_size for path in files(repo, "data")) < 5000
    restic.run(repo.url, "check", "--read-data")


def test_legacy_indexes_are_rewritten(restic, source, tmp_path):
    write(source, {"a": "text"})
    repo = cloudrestic.init(tmp_path / "old", password=PASSWORD, version=1)
    repo.backup(".")
    entries = [json.loads(encode_pack_entry(pack)) for pack in indexed(repo)]
    files(repo, "index")[0].unlink()
    plant_document(repo, "index", entries)
    assert "legacy_index" in repo.migrations()
    assert repo.migrate("legacy_index") and not repo.migrate("legacy_index")
    assert repo.check(CheckOptions(read_data=True)).ok
    restic.run(repo.url, "check")
    with pytest.raises(InputError):
        repo.migrate("v3")
