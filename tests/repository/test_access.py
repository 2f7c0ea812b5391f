"""Creating, finding and opening repositories."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import DamageError, InputError, RepositoryExistsError, RepositoryNotFoundError
from cloudrestic.format import key_file
from cloudrestic.runtime.job import Job
from cloudrestic_backends import open_store
from cloudrestic_backends.memory.store import MemoryStore
from tests.support.repositories import PASSWORD, files, plant, reopen
from tests.support.trees import stored, write


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(Job, "sleep", lambda job, seconds: None)


def test_init_makes_a_default_repository_once(tmp_path):
    repo = cloudrestic.init(tmp_path / "repo", password=PASSWORD)
    assert (repo.version, repo.layout) == (2, "default")
    assert len(os.listdir(f"{repo.url}/data")) == 256
    with pytest.raises(RepositoryExistsError):
        cloudrestic.init(repo.url, password="other")
    assert cloudrestic.init(repo.url, password=PASSWORD, exist_ok=True).id == repo.id
    assert len(files(repo, "keys")) == 1


@pytest.mark.parametrize("password", ["", None])
def test_an_unset_password_makes_no_repository(tmp_path, password):
    with pytest.raises(InputError):
        cloudrestic.init(tmp_path / "new", password=password)
    assert not cloudrestic.exists(tmp_path / "new")


def test_an_init_that_died_before_the_config_is_finished_by_the_next(repo, no_pauses):
    Path(repo.url, "config").unlink()
    with pytest.raises(DamageError, match="keys that this password does not open"):
        cloudrestic.init(repo.url, password="other")
    assert cloudrestic.init(repo.url, password=PASSWORD).check().ok


def test_backups_that_lost_their_config_are_not_built_over(repo, source):
    write(source, {"a": "a"})
    repo.backup("a")
    Path(repo.url, "config").unlink()
    with pytest.raises(DamageError, match="no config"):
        cloudrestic.init(repo.url, password=PASSWORD, exist_ok=True)
    with pytest.raises(RepositoryNotFoundError) as raised:
        reopen(repo)
    assert "backups are stored there" in raised.value.hint


def test_racing_inits_agree_on_a_key_even_without_conditional_writes(monkeypatch, source):
    put = MemoryStore.put
    monkeypatch.setattr(MemoryStore, "put", lambda store, key, data, **_: put(store, key, data))
    write(source, {"a": "a"})

    def first_backup(url):
        return cloudrestic.init(url, password=PASSWORD, exist_ok=True).backup("a").snapshot

    for url in (f"memory:race-{n}" for n in range(3)):
        with ThreadPoolExecutor(3) as pool:
            saved = set(pool.map(first_backup, [url] * 3))
        assert set(cloudrestic.open(url, password=PASSWORD).snapshots()) == saved


def test_the_prefix_of_early_restic_is_suggested(tmp_path):
    cloudrestic.init(tmp_path / "restic", password=PASSWORD)
    with pytest.raises(RepositoryNotFoundError) as raised:
        cloudrestic.open(tmp_path, password=PASSWORD)
    assert f"{tmp_path}/restic" in raised.value.hint


def test_s3legacy_is_detected_and_written_in_place_on_any_store(source):
    write(source, {"a": "a"})
    cloudrestic.init("memory:old", password=PASSWORD, options={"memory.layout": "s3legacy"})
    store = open_store("memory:old")
    store.put("keys/readme", b"")
    repo = cloudrestic.open("memory:old", password=PASSWORD)
    repo.backup("a")
    assert repo.layout == "s3legacy"
    folders = {info.key.rpartition("/")[0] for info in store.list()}
    assert folders == {"", "key", "keys", "snapshot", "index", "data"}
    with pytest.raises(DamageError, match="has no key"):
        cloudrestic.open("memory:old", password=PASSWORD, options={"memory.layout": "default"})


def test_foreign_files_are_ignored_and_missing_folders_are_empty(repo, source):
    shutil.rmtree(f"{repo.url}/locks")
    shutil.rmtree(f"{repo.url}/data")
    foreign = ["key/x", "snapshots/readme", "index/" + "A" * 64, "tmp/y", "data/00/" + "f" * 64]
    write(repo.url, dict.fromkeys(foreign, "not ours"))
    write(source, {"a": "a"})
    reopened = reopen(repo)
    reopened.backup("a")
    assert stored(reopened) == ["a"]
    assert not reopened.check().suggest_prune
    assert all(Path(repo.url, name).exists() for name in foreign)


def test_twenty_keys_are_tried_and_the_hinted_one_first(repo):
    for number in range(25):
        document = key_file.encode_key_file(
            repo._opened.key,
            b"%d" % number,
            key_file.Cost(2, 1, 1),
            now_ns=0,
            username=str(number),
            hostname="",
        )
        plant(repo, "keys", document)
    last = [path for path in files(repo, "keys") if b'"N":2,' in path.read_bytes()][-1]
    password = last.read_text().split('"username":"')[1].split('"')[0]
    with pytest.raises(cloudrestic.WrongPasswordError) as raised:
        cloudrestic.open(repo.url, password=password)
    assert "`key_hint`" in raised.value.hint
    assert cloudrestic.open(repo.url, password=password, key_hint=last.name[:8]).id == repo.id


def test_a_damaged_key_does_not_keep_another_from_working_but_check_reports_it(repo):
    Path(repo.url, "keys", "0" * 64).write_bytes(b"")
    with pytest.raises(cloudrestic.CheckFailedError) as raised:
        reopen(repo).check()
    assert "key file" in raised.value.result.problems[0].message
