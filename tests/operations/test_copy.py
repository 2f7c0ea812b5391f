"""Copying snapshots between repositories."""

import json
import shutil
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import (
    BackupOptions,
    CheckOptions,
    CopyOptions,
    DamageError,
    InputError,
    TagOptions,
)
from cloudrestic.format import codec
from cloudrestic.format.ids import BlobType
from tests.support.histories import KIB, on_disk, readable
from tests.support.repositories import PASSWORD, damage, files, packs, unpack_fixture
from tests.support.trees import MIB, describe, make_awkward, write


@pytest.fixture
def other(repo, tmp_path):
    return cloudrestic.init(tmp_path / "other", password=PASSWORD, chunker_like=repo)


@pytest.mark.parametrize("versions", ["12", "21", "22"])
def test_restic_restores_the_copy_and_neither_of_us_copies_it_again(
    cli, restic, source, tmp_path, out, monkeypatch, versions
):
    make_awkward(source, raw_link=False)
    origin, target = tmp_path / "origin", tmp_path / "target"
    monkeypatch.setenv("RESTIC_FROM_PASSWORD", "first")
    with cloudrestic.init(origin, password="first", version=int(versions[0])) as repo:
        old = [repo.backup(".", BackupOptions(tags=["x"])).snapshot for _ in range(2)]
    cli("-r", target, "init", "--repository-version", versions[1])
    run = cli("-r", target, "copy", "--from-repo", origin, "--json")
    assert "chunk files differently" in run.err and run.documents[-1]["snapshots_copied"] == 2
    restic.run(target, "copy", "--from-repo", origin)
    assert "2 were there already" in cli("-r", target, "copy", "--from-repo", origin).out
    new = cloudrestic.open(target, password=PASSWORD).snapshots()
    assert [(s.original, s.tree, s.parent) for s in new] == [(s.id, s.tree, None) for s in old]
    restic.run(target, "check", "--read-data")
    restic.run(target, "restore", "latest", "-t", out)
    assert describe(out) == describe(source)


def test_what_restic_has_copied_is_skipped_until_it_is_tagged(
    restic, repo, other, source, monkeypatch
):
    write(source, {"a": "text"})
    id = repo.backup(".").snapshot.id
    monkeypatch.setenv("RESTIC_FROM_PASSWORD", PASSWORD)
    restic.run(other.url, "copy", "--from-repo", repo.url)
    assert list(other.copy_from(repo).skipped) == [id] and not repo.copy_from(other).copied
    repo.tag(TagOptions(add=["x"]))
    result = other.copy_from(repo)
    assert (len(result.copied), result.bytes_added) == (1, 0)


def test_only_missing_blobs_are_fetched_and_none_is_compressed_again(
    repo, hooks, other, source, monkeypatch
):
    write(source, {f"{n}": 400 * KIB for n in range(8)})
    repo.backup(".")
    (source / "3").rename(source.parent / "3")
    other.backup(".")
    fetched = []
    hooks.after = lambda verb, key, result: (
        fetched.append(len(result) if (verb, key[:5]) == ("get", "data/") else 0) or result
    )
    monkeypatch.setattr(codec.Codec, "seal", None)
    assert 400 * KIB < other.copy_from(hooks.repo).bytes_added < 410 * KIB
    assert sum(fetched) < 420 * KIB
    assert other.check(CheckOptions(read_data=True)).ok


def test_trees_are_copied_to_the_byte(other, tmp_path):
    origin = cloudrestic.open(
        unpack_fixture("copy-unstable-json", tmp_path / "f"), password="geheim"
    )
    [copy] = other.copy_from(origin).copied.values()
    assert copy.tree == origin.snapshot().tree and other.check(CheckOptions(read_data=True)).ok


def test_snapshots_are_chosen_by_name_or_filter_and_a_wrong_name_is_an_error(repo, other, source):
    write(source, {"a": "text"})
    ids = [repo.backup(".", BackupOptions(host=host)).snapshot.id for host in "abc"]
    with pytest.raises(InputError):
        other.copy_from(repo, CopyOptions(snapshots=["latest", "ffffffffff"]))
    assert list(other.copy_from(repo, CopyOptions(snapshots=["latest"])).copied) == ids[2:]
    only_a = CopyOptions(filter=cloudrestic.SnapshotFilter(hosts=["a"]))
    assert list(other.copy_from(repo, only_a).copied) == ids[:1]


def test_a_rechunked_copy_deduplicates_with_the_destinations_backups(repo, source, tmp_path):
    write(source, {"d/big": 12 * MIB, "d/same": "x", "small/a": 100 * KIB, "small/empty": ""})
    for _ in range(2):
        repo.backup(".")
    other = cloudrestic.init(tmp_path / "other", password=PASSWORD)
    own = other.backup(".").snapshot
    result = other.copy_from(repo, CopyOptions(rechunk=True))
    assert [s.tree for s in result.copied.values()] == [own.tree] * 2 and result.bytes_added == 0
    assert (
        json.loads(other.snapshots()[0].document)["cloudrestic_rechunked_from"]
        == repo.snapshot().tree
    )
    assert not other.copy_from(repo).copied
    empty = cloudrestic.init(tmp_path / "empty", password=PASSWORD)
    empty.copy_from(repo, CopyOptions(rechunk=True))
    assert readable(empty) == on_disk(source)
    assert empty.backup(".", BackupOptions(force=True)).summary.data_added == 0


@pytest.mark.parametrize("has_twin", [True, False])
def test_a_damaged_blob_is_taken_from_another_copy_or_fails_the_run(
    repo, other, source, tmp_path, has_twin
):
    write(source, {"file": 100 * KIB})
    repo.backup(".")
    if has_twin:
        hidden = shutil.move(files(repo, "index")[0], tmp_path)
        repo.backup(".", BackupOptions(force=True))
        shutil.move(hidden, Path(repo.url, "index"))
    for pack in packs(repo, BlobType.DATA):
        damage(pack)
        target = cloudrestic.init(tmp_path / pack.name, password=PASSWORD)
        if has_twin:
            target.copy_from(repo)
            assert readable(target) == on_disk(source)
        else:
            with pytest.raises(DamageError):
                target.copy_from(repo)
            assert target.snapshots() == []
        damage(pack)


def test_what_the_destination_has_lost_is_copied_again(repo, other, source):
    write(source, {"file": 100 * KIB})
    repo.backup(".")
    other.backup(".")
    packs(other, BlobType.DATA)[0].unlink()
    other.copy_from(repo)
    assert readable(other) == on_disk(source)


def test_an_interrupted_copy_keeps_its_packs_for_the_next(repo, hooks, other, source):
    write(source, {"big": 20 * MIB})
    other.backup(".")

    def stop(verb, key):
        if verb == "put" and len(hooks.keys("put", "data/")) > 3 and key.startswith("data/"):
            raise KeyboardInterrupt

    hooks.before = stop
    with pytest.raises(KeyboardInterrupt):
        hooks.repo.copy_from(other)
    assert files(repo, "locks") == files(other, "locks") == repo.snapshots() == []
    assert repo.copy_from(other).bytes_added < 16 * MIB
    assert readable(repo) == on_disk(source)
