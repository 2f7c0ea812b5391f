"""Each way to fail has its exit code and its message."""

import json
import resource
import subprocess
from pathlib import Path

import pytest

from tests.support.cli import COMMAND, process
from tests.support.repositories import damage, files, packs, plant_lock
from tests.support.trees import MIB, describe, write


@pytest.fixture(autouse=True)
def backed_up(cli, source):
    write(source, {"d/f": 5000})
    cli("backup", ".")


def test_no_repository_a_lock_and_a_wrong_password(cli, repo, tmp_path, monkeypatch):
    assert "no repository at" in cli("-r", tmp_path / "typo", "backup", ".", code=10).err
    assert not (tmp_path / "typo").exists()
    plant_lock(repo, exclusive=True)
    assert "ann@elsewhere" in cli("backup", ".", code=11).err
    assert "kept the lock" in cli("unlock").err
    assert len(cli("list", "locks").out.split()) == 1
    assert "removed 1 lock" in cli("unlock", "--remove-all").out
    monkeypatch.setenv("RESTIC_PASSWORD", "hunter2")
    error = json.loads(cli("backup", "--init", ".", "--json", code=12).err)
    assert (error["message_type"], error["code"]) == ("exit_error", 12)
    assert "hunter2" not in error["message"]


@pytest.mark.parametrize(("how", "at"), [("flip", 0.1), ("flip", 0.6), ("drop", 0.3), ("cut", 0)])
@pytest.mark.parametrize("kind", ["config", "keys", "snapshots", "index", "locks", "data", "tree"])
def test_a_flipped_or_missing_byte_in_any_file_is_named(cli, repo, out, kind, how, at):
    if kind == "locks":
        plant_lock(repo)
    if kind in ("data", "tree"):
        (path,) = packs(repo, kind)
    else:
        (path,) = [Path(repo.url, "config")] if kind == "config" else files(repo, kind)
    damage(path, how, at)
    if kind == "locks" and how == "cut":  # An empty lock is an upload that failed.
        cli("check")
        return
    for command in (["check", "--read-data"], ["restore", "latest", "-t", out]):
        run = cli("--no-cache", *command, code=1)
        assert path.name in run.err
        assert "hint: " in run.err
    assert not (out / "d/f").exists()


def test_a_damaged_snapshot_is_a_warning_in_listings_and_spares_the_others(cli, repo, source, out):
    (bad,) = files(repo, "snapshots")
    good = repo.backup(".").snapshot
    damage(bad)
    run = cli("--no-cache", "snapshots")
    assert (bad.name in run.err, good.short_id in run.out) == (True, True)
    assert "--parent" in cli("--no-cache", "backup", ".", code=1).err
    cli("--no-cache", "backup", ".", "--parent", good.short_id)
    cli("--no-cache", "restore", good.short_id, "-t", out)
    assert describe(out) == describe(source)


def test_a_disk_that_takes_no_more_fails_the_backup_and_keeps_the_repository_sound(
    cli, repo, source
):
    write(source, {"big": 3 * MIB})
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))}
    assert "free some space" in process("backup", ".", code=1, **limited).err
    assert (len(files(repo, "snapshots")), files(repo, "locks")) == (1, [])
    assert not [path for path in files(repo, "data") if "tmp" in path.name]
    cli("check", "--read-data")


def test_a_server_that_is_not_there_fails_within_seconds_and_names_the_other_reading(cli):
    run = cli("-r", "s3://minio/bucket", "snapshots", code=1)
    assert "no connection" in run.err
    assert "if it is a host, write s3:minio/bucket" in run.err


def test_output_that_cannot_be_written_is_a_failure_but_commentary_is_not(repo):
    with open("/dev/full", "wb") as full:
        codes = [
            subprocess.run([*COMMAND, *line.split()], stdout=full).returncode
            for line in ("cat config", "snapshots --json", "--help", "backup .")
        ]
    assert codes == [1, 1, 1, 0]
    assert len(repo.snapshots()) == 2
