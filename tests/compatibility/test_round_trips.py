"""Real restic reads what we write, and we read what it writes."""

import io
import json
import os
import uuid
from datetime import datetime

import pytest

import cloudrestic
from cloudrestic import BackupOptions, CheckOptions, Settings
from tests.support.repositories import PASSWORD, files, plant_document, reopen
from tests.support.trees import MIB, describe, make_awkward, write


def awkward_for(restic, source):
    make_awkward(source, raw_link=restic.version >= (0, 16))
    if restic.version < (0, 17):  # Built with a Go that escapes these two differently in JSON.
        os.rename(b"names/\x7f\a\b\f", b"names/\x7f\a")


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    if request.param == "local":
        return "local", str(tmp_path / "shared")
    return "s3", request.getfixturevalue("s3").url(uuid.uuid4().hex)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("layout", ["default", "s3legacy"])
def test_both_ways(restic, place, source, tmp_path, version, layout):
    if layout == "s3legacy" and restic.version >= (0, 17):
        restic = type(restic)("restic")  # Only an older one opens this layout.
        if restic.version >= (0, 17):
            pytest.skip("needs restic 0.16 or older")
    scheme, url = place
    awkward_for(restic, source)
    cloudrestic.init(url, password=PASSWORD, version=version, options={f"{scheme}.layout": layout})
    with cloudrestic.open(url, password=PASSWORD) as repo:
        assert (repo.layout, repo.version) == (layout, version)
        repo.backup(".")
        restic.run(url, "check", "--read-data")
        restic.run(url, "restore", "latest", "--target", tmp_path / "by-restic")
        assert describe(tmp_path / "by-restic") == describe(source)

        write(source, {"more": 2 * MIB, "a/tiny": "x"})
        restic.run(url, "backup", ".")
        repo.restore("latest", tmp_path / "by-us")
        assert describe(tmp_path / "by-us") == describe(source)
        assert repo.check(CheckOptions(read_data=True)).ok


@pytest.mark.parametrize("zone", ["UTC", "America/St_Johns", "Pacific/Chatham"])
def test_a_tree_that_restic_has_saved_adds_no_blob(restic, repo, source, time_zone, zone):
    time_zone(zone)
    awkward_for(restic, source)
    os.utime("a/b/c", (0, -2_100_000_000))  # When zones had seconds in them.
    restic.run(repo.url, "backup", ".")
    (theirs,) = repo.snapshots()
    ours = repo.backup(".", BackupOptions(force=True))
    assert ours.snapshot.tree == theirs.tree
    assert (ours.summary.data_blobs, ours.summary.tree_blobs) == (0, 0)
    assert ours.snapshot.paths == theirs.paths


@pytest.mark.parametrize(
    "paths",
    [
        "x/y",
        "../w/x/y",
        "..",
        "x ../x",
        "../x x ../w/x/y",
        "x/y/f x",
        "link",
        "link/",
        "link/y",
        "x x ./x/",
        ". x/y",
        "x/y/../y/f",
        "link link/y",
    ],
)
def test_paths_land_where_restic_puts_them(restic, repo, source, paths):
    write(source, {"w/x/y/f": "1", "w/x/z": "2", "x/other": "3"})
    os.chdir("w")
    os.symlink("x", "link")
    if restic.version >= (0, 16):  # Before, it took them from where a symlink leads.
        os.setxattr("x", "user.a", b"1")
    restic.run(repo.url, "backup", *paths.split())
    (theirs,) = repo.snapshots()
    ours = repo.backup(paths.split()).snapshot
    assert (ours.tree, ours.paths, ours.parent) == (theirs.tree, theirs.paths, theirs.id)


def test_a_stream_gives_restics_tree(restic, repo):
    flags = ["--stdin", "--stdin-filename", "dump", "--time", "2020-01-02 03:04:05"]
    restic.run(repo.url, "backup", *flags, input=b"hello")
    (theirs,) = repo.snapshots()
    at_that_time = BackupOptions(time=datetime(2020, 1, 2, 3, 4, 5))
    ours = repo.backup_stream(io.BytesIO(b"hello"), "dump", at_that_time).snapshot
    assert (ours.tree, ours.paths, ours.time_ns) == (theirs.tree, theirs.paths, theirs.time_ns)


def test_we_open_what_restic_creates_and_it_opens_our_key(
    restic, source, tmp_path, cheap_keys, monkeypatch
):
    write(source, {"f": "1"})
    restic.run(tmp_path / "theirs", "init")
    assert cloudrestic.open(tmp_path / "theirs", password=PASSWORD).backup("f").snapshot
    monkeypatch.setattr("cloudrestic.format.key_file.calibrate", cheap_keys)
    ours = cloudrestic.init(tmp_path / "ours", password=PASSWORD)
    assert json.loads(restic.run(ours.url, "cat", "config").stdout)["id"] == ours.id


def test_restic_reads_every_compression_and_prunes_our_packs(restic, repo, source):
    for mode in ("off", "fastest", "better", "max"):
        write(source, {mode: f"{mode} " * 400_000, "changing": mode})
        settings = Settings(compression=mode, extra_verify=False)
        cloudrestic.open(repo.url, password=PASSWORD, settings=settings).backup(".")
    restic.run(repo.url, "check", "--read-data")
    restic.run(repo.url, "forget", "--keep-last", "1", "--prune", "--max-unused", "0")
    assert len(repo.snapshots()) == 1
    assert repo.check(CheckOptions(read_data=True)).ok


def test_restic_prune_refuses_while_our_backup_runs(restic, repo, hooks, source):
    write(source, {"big": 10 * MIB})
    attempts = []
    hooks.once("put", "index/", lambda: attempts.append(restic.run(repo.url, "prune", code=None)))
    hooks.repo.backup(".")
    assert attempts[0].returncode != 0
    assert b"already locked" in attempts[0].stderr
    restic.run(repo.url, "check", "--read-data")


def test_a_legacy_index_is_read(repo, source, out):
    write(source, {"f": "1"})
    repo.backup(".")
    (index,) = files(repo, "index")
    plant_document(repo, "index", json.loads(repo.cat("index", index.name))["packs"])
    index.unlink()
    reopen(repo).restore("latest", out)
    assert describe(out) == describe(source)
