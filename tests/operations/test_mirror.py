"""Mirroring a repository's files to another store."""

import itertools
import shutil
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import ForgetOptions, InputError, LockedError, MirrorIncompleteError, MirrorOptions
from cloudrestic.format.ids import BlobType
from cloudrestic_backends import DeniedError, open_store
from cloudrestic_backends.s3.store import S3Store
from tests.support import seaweed
from tests.support.histories import KIB, leave_garbage, on_disk, readable
from tests.support.repositories import (
    PASSWORD,
    damage,
    files,
    packs,
    plant_lock,
    stored_files,
    unpack_fixture,
)
from tests.support.trees import write

DELETE = MirrorOptions(delete=True)


@pytest.fixture(autouse=True)
def history(repo, source):
    leave_garbage(repo, source)


@pytest.fixture
def there(tmp_path):
    return tmp_path / "there"


def opened(url):
    return cloudrestic.open(url, password=PASSWORD, settings=cloudrestic.Settings(cache=False))


def test_s3legacy_passes_through_four_clouds_unchanged(
    cli, restic, s3, new_place, tmp_path, there, monkeypatch
):
    fixture = unpack_fixture("repo-layout-s3legacy", tmp_path / "fixture")
    s3.upload(fixture, start := tmp_path.name)
    monkeypatch.delenv("RESTIC_PASSWORD")
    gcs, sftp = new_place("gcs"), new_place("sftp")
    with seaweed.running_seaweed(tmp_path / "second", admin="other") as second:
        keys = {"s3.access-key-id": "otherkey", "s3.secret-access-key": "othersecret"}
        stops = [(s3.url(start), {}), gcs, sftp, (second.url("r"), keys), (there, {})]
        for (origin, theirs), (target, ours) in itertools.pairwise(stops):
            flags = [f"--from-option={k}={v}" for k, v in theirs.items()]
            flags += [f"--option={k}={v}" for k, v in ours.items()]
            cli("-r", target, "mirror", "--from-repo", origin, "--verify", *flags)
        direct = ["-r", second.url("direct"), "mirror", "--from-repo", s3.url(start)]
        assert "othersecret" not in cli(*direct, code=1).err
        cli(*direct, *(f"-o{k}={v}" for k, v in keys.items()))
    assert stored_files(there) == {k: v for k, v in stored_files(fixture).items() if k[0] != "tmp"}
    assert (there / "keys").is_dir() and not (there / "key").exists()
    monkeypatch.setenv("RESTIC_PASSWORD", "geheim")
    restic.run(there, "check", "--read-data")


def test_a_second_run_reads_only_what_is_new_and_a_dry_run_nothing(cli, repo, hooks, source, there):
    dry = cli("-r", there, "mirror", "--from-repo", repo.url, "-n", "--json").documents[-1]
    assert not there.exists()
    first = cloudrestic.mirror(repo.url, there)
    size = sum(path.stat().st_size for path in files(repo, ""))
    assert (dry["files_copied"], dry["bytes_copied"]) == (len(files(repo, "")), size)
    assert (first.files_copied, first.bytes_copied) == (len(files(repo, "")), size)
    write(source, {"new": KIB})
    repo.backup(".")
    assert cloudrestic.mirror(hooks.url, there).files_copied == 4
    assert len(hooks.keys("get", "data/")) == 2 and not hooks.keys("put", "")
    assert stored_files(there) == stored_files(repo.url)


def test_with_a_password_both_ends_are_locked(repo, there):
    seen = []
    cloudrestic.mirror(
        repo.url,
        there,
        password=PASSWORD,
        progress=lambda e: (
            "copied: pack" in repr(e)
            and seen.append([len(list(Path(end, "locks").iterdir())) for end in (repo.url, there)])
        ),
    )
    assert seen[0] == [1, 1] and files(repo, "locks") == []
    plant_lock(opened(there), exclusive=True)
    with pytest.raises(LockedError):
        cloudrestic.mirror(repo.url, there, password=PASSWORD)


@pytest.mark.parametrize("password", [None, PASSWORD])
@pytest.mark.parametrize("has_config", [True, False])
def test_another_repository_is_refused(repo, there, password, has_config):
    cloudrestic.init(there, password=PASSWORD)
    if not has_config:
        (there / "config").unlink()
    before = stored_files(there)
    with pytest.raises(InputError, match=r"different repository|another repository"):
        cloudrestic.mirror(repo.url, there, DELETE, password=password)
    assert stored_files(there) == before


def test_ends_that_are_mixed_up_change_nothing(cli, repo, there):
    assert "--from-repo SOURCE" in cli("mirror", "--from-repo", there, "--delete", code=10).err
    cli("-r", there, "mirror", code=1)
    cli("-r", there, "mirror", "--from-repo", repo.url, "--executor", "spark", code=1)
    assert not there.exists()


def test_an_upgrade_of_the_source_is_followed_but_never_undone(tmp_path, there):
    old = cloudrestic.init(tmp_path / "old", password=PASSWORD, version=1)
    cloudrestic.mirror(old.url, there)
    stale = shutil.copytree(old.url, tmp_path / "stale")
    old.migrate("upgrade_repo_v2")
    with pytest.raises(InputError, match="another config"):
        cloudrestic.mirror(old.url, there)
    for origin in (old.url, stale):
        cloudrestic.mirror(origin, there, password=PASSWORD)
        assert opened(there).version == 2


@pytest.mark.parametrize("folder", ["data", "index", "snapshots", "keys"])
@pytest.mark.parametrize("how", ["flip", "cut"])
def test_a_damaged_file_is_not_copied_and_the_destination_stays_sound(repo, there, folder, how):
    damage(path := files(repo, folder)[0], how)
    with pytest.raises(MirrorIncompleteError) as raised:
        cloudrestic.mirror(repo.url, there)
    assert path.name in raised.value.result.problems[0].message
    assert (folder, path.name) not in stored_files(there)
    assert not cloudrestic.exists(there) if folder == "keys" else opened(there).check().ok


@pytest.mark.parametrize("password", [None, PASSWORD])
@pytest.mark.parametrize("folder", ["data", "index", "snapshots"])
def test_a_loss_at_the_source_is_not_spread(repo, source, there, password, folder):
    cloudrestic.mirror(repo.url, there)
    before = stored_files(there)
    for path in packs(repo, BlobType.DATA)[:1] if folder == "data" else files(repo, folder):
        path.unlink()
    with pytest.raises(MirrorIncompleteError):
        cloudrestic.mirror(repo.url, there, DELETE, password=password)
    assert stored_files(there) == before
    cloudrestic.mirror(there, repo.url)
    assert readable(repo) == on_disk(source)


def test_with_a_password_a_first_mirror_finds_what_the_source_has_lost(repo, there):
    packs(repo, BlobType.DATA)[0].unlink()
    with pytest.raises(MirrorIncompleteError):
        cloudrestic.mirror(repo.url, there, password=PASSWORD)
    assert opened(there).check().ok and not opened(there).snapshots()


@pytest.mark.parametrize("password", [None, PASSWORD])
def test_delete_follows_a_prune_and_a_change_of_password(repo, there, password):
    cloudrestic.mirror(repo.url, there)
    repo.prune()
    repo.change_password(PASSWORD)
    cloudrestic.mirror(repo.url, there, password=password)
    assert stored_files(there).items() > stored_files(repo.url).items()
    lock = plant_lock(opened(there))
    with pytest.raises(LockedError):
        cloudrestic.mirror(repo.url, there, DELETE, password=password)
    lock.unlink()
    dry = cloudrestic.mirror(repo.url, there, MirrorOptions(delete=True, dry_run=True))
    assert cloudrestic.mirror(repo.url, there, DELETE, password=password) == dry
    assert stored_files(there) == stored_files(repo.url)


@pytest.mark.parametrize("kind", ["local", "rest"])
def test_verify_finds_and_replaces_what_has_rotted(cli, repo, new_place, kind):
    url = new_place(kind).url
    cloudrestic.mirror(repo.url, url)
    key = str(files(repo, "data")[0].relative_to(repo.url))
    with open_store(url) as store:
        store.put(key, bytes(store.stat(key).size))
    assert cloudrestic.mirror(repo.url, url).files_copied == 0
    assert "copying it again" in cli("-r", url, "mirror", "--from-repo", repo.url, "--verify").err
    assert stored_files(url) == stored_files(repo.url)


@pytest.mark.slow
@pytest.mark.parametrize("moment", range(5, 22))
def test_the_destination_is_sound_whenever_the_source_is_pruned(repo, hooks, source, there, moment):
    def maintain():
        write(source, {"kept/a": 10 * KIB})
        repo.backup(".")
        repo.forget(ForgetOptions(keep_last=1))
        repo.prune()

    def before(verb, key):
        if len(hooks.requests) == moment:
            maintain()

    hooks.before = before
    cloudrestic.mirror(
        hooks.url,
        there,
        source_options={"hooked.connections": "1"},
        destination_options={"local.connections": "1"},
    )
    assert len(hooks.requests) >= moment
    assert opened(there).check(cloudrestic.CheckOptions(read_data=True)).ok
    assert opened(there).snapshots()


def test_a_pack_that_is_withheld_is_not_taken_for_pruned(repo, hooks, there):
    hooks.refuse("get", "data/", DeniedError("it is archived"))
    with pytest.raises(MirrorIncompleteError):
        cloudrestic.mirror(hooks.url, there)
    assert opened(there).check().ok


@pytest.fixture
def downloads(monkeypatch):
    keys, get = [], S3Store.get

    def counting(store, key, offset=0, length=None):
        keys.extend([key] * key.startswith("data/"))
        return get(store, key, offset, length)

    monkeypatch.setattr(S3Store, "get", counting)
    return keys


@pytest.mark.parametrize(
    ("kind", "verifies", "is_read"),
    [
        ("moto", True, False),
        ("seaweed", True, True),
        ("seaweed", False, False),
        ("gcs", True, False),
    ],
)
def test_within_one_service_the_server_copies(repo, new_place, downloads, kind, verifies, is_read):
    origin, target = new_place(kind).url, new_place(kind).url
    cloudrestic.mirror(repo.url, origin)
    downloads.clear()
    settings = cloudrestic.Settings(extra_verify=verifies)
    count = len(files(repo, "data"))
    assert cloudrestic.mirror(origin, target, settings=settings).files_copied_on_server == count
    assert len(downloads) == count * is_read
    assert stored_files(target) == stored_files(repo.url)


@pytest.mark.parametrize("kind", ["moto", "seaweed", "gcs"])
@pytest.mark.parametrize("which", [0, -1])
def test_the_server_is_not_left_with_a_copy_of_a_damaged_pack(repo, new_place, kind, which):
    origin, target = new_place(kind).url, new_place(kind).url
    cloudrestic.mirror(repo.url, origin)
    pack = files(repo, "data")[which]
    open_store(origin).put(str(pack.relative_to(repo.url)), bytes(pack.stat().st_size))
    with pytest.raises(MirrorIncompleteError):
        cloudrestic.mirror(origin, target)
    assert ("data", pack.name) not in stored_files(target)


def test_credentials_that_cannot_read_the_source_make_the_data_pass_through(
    repo, s3, s3_url, monkeypatch, cli
):
    s3.client.create_bucket(Bucket=(bucket := s3_url[-20:]))
    cloudrestic.mirror(repo.url, origin := f"s3:{s3.endpoint}/{bucket}")
    for name, value in (("ACCESS_KEY_ID", "key"), ("SECRET_ACCESS_KEY", "secret")):
        monkeypatch.setenv(f"AWS_{name}", f"objects{value}")
        monkeypatch.setenv(f"RESTIC_FROM_AWS_{name}", f"reader{value}")
    assert "passes through" in cli("-r", s3_url, "mirror", "--from-repo", origin, "--no-lock").out
    assert stored_files(s3_url) == stored_files(repo.url)


@pytest.mark.parametrize("moment", ["index/", "data/"])
def test_delete_leaves_no_snapshot_without_its_data_if_the_source_is_pruned(
    repo, hooks, source, there, moment
):
    write(source, {"new": KIB})
    repo.backup(".")
    cloudrestic.mirror(repo.url, there)
    hooks.once(
        "list", moment, lambda: (repo.forget(ForgetOptions(snapshots=["latest"])), repo.prune())
    )
    cloudrestic.mirror(hooks.url, there, DELETE)
    assert stored_files(there) == stored_files(repo.url)


@pytest.mark.parametrize("password", [None, PASSWORD])
def test_a_loss_is_not_spread_once_the_index_has_been_repaired(repo, source, there, password):
    cloudrestic.mirror(repo.url, there)
    packs(repo, BlobType.DATA)[0].unlink()
    repo.repair_index()
    with pytest.raises(MirrorIncompleteError):
        cloudrestic.mirror(repo.url, there, DELETE, password=password)
    assert readable(opened(there)) == on_disk(source)


def test_a_password_that_changes_meanwhile_arrives(repo, hooks, there):
    hooks.once("get", "keys/", lambda: repo.change_password("new"))
    cloudrestic.mirror(hooks.url, there, DELETE)
    assert cloudrestic.open(there, password="new").check().ok


@pytest.mark.parametrize("spelling", ["{}/", "{}/../repo", "{}/data", "file://{}"])
def test_a_repository_is_no_mirror_of_itself(repo, spelling):
    with pytest.raises(InputError, match="both in"):
        cloudrestic.mirror(repo.url, spelling.format(repo.url), DELETE)
