"""`mirror`, `copy` and `check` on other processes."""

import pickle
from concurrent.futures import Executor, Future

import pytest

import cloudrestic
from cloudrestic import CheckOptions, CopyOptions, MirrorOptions, StorageError
from cloudrestic.format.ids import BlobType
from cloudrestic_backends.s3.store import S3Store
from tests.support.cli import process
from tests.support.histories import on_disk, readable
from tests.support.repositories import PASSWORD, damage, packs, reopen, stored_files
from tests.support.servers import running_dask
from tests.support.trees import MIB, write

pytestmark = pytest.mark.slow


class Wire(Executor):
    """Runs each task as it comes out of a pickle, and keeps what was sent."""

    def __init__(self, alter=lambda message: message):
        self.sent = b""
        self._alter = alter

    def submit(self, *call):
        self.sent += (message := pickle.dumps(call))
        function, *arguments = pickle.loads(self._alter(message))
        (future := Future()).set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


@pytest.fixture(autouse=True)
def data(repo, source):
    write(source, {"big": 60 * MIB})
    reopen(repo, pack_size=4 * MIB).backup(".")


def test_a_mirror_outlasts_the_death_of_one_of_three_workers(
    repo, s3, new_place, tmp_path, monkeypatch
):
    origin, target = new_place("seaweed").url, new_place("moto").url
    cloudrestic.mirror(repo.url, origin)
    get = S3Store.get
    with running_dask(tmp_path, 3) as (url, workers), monkeypatch.context() as patch:
        patch.setattr(
            S3Store, "get", lambda s, key, *a: 1 / 0 if key[:5] == "data/" else get(s, key, *a)
        )
        done = []

        def kill_midway(event):
            done.extend([event] * ("copied: pack" in repr(event)))
            if len(done) == 3:
                workers[0].kill()

        cloudrestic.mirror(
            origin, target, MirrorOptions(executor=url, verify=True), progress=kill_midway
        )
        assert workers[0].wait() == -9 and len(done) > 10
        assert "Remove worker" in (tmp_path / "log").read_text()
    assert stored_files(target) == stored_files(repo.url)


def test_the_command_starts_a_local_cluster(repo, source, tmp_path, monkeypatch):
    monkeypatch.setenv("RESTIC_FROM_PASSWORD", PASSWORD)
    other = cloudrestic.init(tmp_path / "other", password=PASSWORD, chunker_like=repo)
    assert (
        process("-r", "../other", "copy", "--from-repo", repo.url, "--executor", "dask").err == ""
    )
    assert readable(other) == on_disk(source)
    damage(pack := packs(other, BlobType.DATA)[0])
    run = process("-r", other.url, "check", "--read-data", "--executor", "dask", code=1)
    assert f"repair packs {pack.name}" in run.err


def test_workers_get_the_master_key_only_if_they_need_it_and_never_the_password(repo, tmp_path):
    key, mirroring, checking = repo._opened.key.encrypt, Wire(), Wire()
    cloudrestic.mirror(
        repo.url, tmp_path / "m", MirrorOptions(executor=mirroring), password=PASSWORD
    )
    assert repo.check(CheckOptions(read_data=True, executor=checking)).packs_read > 10
    assert key in checking.sent and key not in mirroring.sent
    assert PASSWORD.encode() not in mirroring.sent + checking.sent
    assert 0 < len(mirroring.sent) < MIB / 10


@pytest.mark.parametrize("verb", ["mirror", "copy"])
def test_a_worker_that_writes_to_a_disk_of_its_own_is_found_out(repo, tmp_path, verb):
    astray = Wire(lambda message: message.replace(b"/ours", b"/else"))
    if verb == "copy":
        other = cloudrestic.init(tmp_path / "ours", password=PASSWORD)
    with pytest.raises(StorageError) as raised:
        if verb == "copy":
            other.copy_from(repo, CopyOptions(executor=astray))
        else:
            cloudrestic.mirror(repo.url, tmp_path / "ours", MirrorOptions(executor=astray))
    assert "same store" in raised.value.hint
    assert not list((tmp_path / "ours/snapshots").iterdir())


def test_a_scheduler_that_is_not_there_is_named(cli, monkeypatch):
    monkeypatch.setattr("cloudrestic.runtime.executors._CONNECT_SECONDS", 0.3)
    said = cli("check", "--read-data", "--executor", "dask://127.0.0.1:9", code=1).err
    assert "cannot use the Dask cluster dask://127.0.0.1:9" in said
