"""restic accepts a repository after `kill -9` at each request that changes it."""

import itertools
import os
import shutil
import signal
import subprocess
import sys

import pytest

import cloudrestic
from cloudrestic.format.ids import BlobType
from tests.support.histories import KIB, leave_garbage, on_disk, readable
from tests.support.repositories import (
    PASSWORD,
    damage,
    files,
    indexed,
    packs,
    stored_files,
    unpack_fixture,
)
from tests.support.trees import MIB, describe, write

pytestmark = pytest.mark.slow

DYING = """
import itertools, os, sys
from cloudrestic.cli.main import run
from cloudrestic.repository.index import index_files

index_files.BLOBS_PER_FILE = 3
url, last_step = sys.argv[1], int(sys.argv[2])
steps = itertools.count()

def count(event, arguments):
    changes = event in ("os.rename", "os.remove") and os.path.exists(arguments[0])
    if changes and str(arguments[0]).startswith(url) and next(steps) == last_step:
        os.kill(os.getpid(), 9)

sys.addaudithook(count)
sys.argv[1:3] = ["-q", "-r", url, "--pack-size", "4"]
run()
"""


@pytest.fixture
def wrecks(repo, tmp_path):
    """Return a function that crashes a command at each step, and yields each repository left."""

    def crash(*command, at_least, original=repo.url, password=PASSWORD):
        for step in itertools.count():
            url = str(shutil.copytree(original, tmp_path / "copy"))
            died = subprocess.run(
                [sys.executable, "-c", DYING, url, str(step), *command]
            ).returncode
            if died == 0:
                assert step >= at_least
                return
            assert died == -signal.SIGKILL
            with cloudrestic.open(url, password=password) as wreck:
                yield wreck
                assert all("-tmp-" in path.name for path in files(wreck, "locks"))
            shutil.rmtree(url)

    return crash


def restic_accepts(restic, repo):
    """The plain check comes first, as restic goes on trying to read a pack that is cut short."""
    runs = (
        restic.run(repo.url, "--no-lock", "check", *f, code=None) for f in ([], ["--read-data"])
    )
    return all(run.returncode == 0 for run in runs)


def test_after_a_backup_restic_accepts_each_and_a_rerun_completes(
    restic, repo, source, out, wrecks
):
    write(source, {"old": MIB})
    repo.backup(".")
    write(source, {"big": 11 * MIB, "d/small": "x"})
    for wreck in wrecks("backup", ".", at_least=7):
        assert restic_accepts(restic, wreck)
        wreck.backup(".")
        wreck.restore("latest", out)
        assert describe(out) == describe(source)
        shutil.rmtree(out)


def test_after_a_prune_restic_accepts_each_and_a_rerun_completes(restic, repo, source, wrecks):
    leave_garbage(repo, source)
    for wreck in wrecks("prune", at_least=14):
        assert restic_accepts(restic, wreck)
        assert wreck.prune().bytes_unused == 0
        assert sum(path.stat().st_size for path in files(wreck, "data")) < 205 * KIB
        assert readable(wreck) == on_disk(source)


@pytest.mark.parametrize("what", ["index", "healthy index", "packs", "snapshots"])
def test_after_a_repair_none_is_worse_and_a_rerun_completes(
    cli, restic, repo, source, wrecks, what
):
    leave_garbage(repo, source)
    pack = packs(repo, BlobType.DATA)[0]
    if what == "index":
        damage(pack, "cut", 0.8)
    elif what != "healthy index":
        [blobs] = [entry.blobs for entry in indexed(repo) if entry.id == pack.name]
        needed = min(blobs, key=lambda blob: blob.length)  # One of the two in `kept`.
        damage(pack, at=(needed.offset + KIB) / pack.stat().st_size)
    if what == "snapshots":
        repo.repair_packs([pack.name], keep_in=source.parent)
    command = {
        "index": ["index"],
        "healthy index": ["index", "--read-all-packs"],
        "packs": ["packs", pack.name],
        "snapshots": ["snapshots", "--forget"],
    }[what]
    os.chdir(source.parent)
    before, was_accepted = readable(repo), restic_accepts(restic, repo)
    assert before and was_accepted == (what == "healthy index")
    for wreck in wrecks("repair", *command, at_least=5):
        assert readable(wreck) >= before
        assert not was_accepted or restic_accepts(restic, wreck)
        cli("-r", wreck.url, "repair", *command)
        wreck.repair_snapshots(cloudrestic.RepairSnapshotsOptions(forget=True))
        assert restic_accepts(restic, wreck)
        assert readable(wreck) >= before and len(wreck.snapshots()) == 1


@pytest.mark.parametrize("has_password", [True, False])
def test_after_a_mirror_restic_accepts_each_and_a_rerun_completes(
    restic, repo, source, tmp_path, wrecks, monkeypatch, has_password
):
    leave_garbage(repo, source)
    cloudrestic.mirror(repo.url, tmp_path / "earlier")
    write(source, {"new": KIB})
    repo.backup(".")
    repo.forget(cloudrestic.ForgetOptions(keep_last=1))
    repo.prune()
    command = ["mirror", "--from-repo", repo.url, "--delete"]
    monkeypatch.setenv("RESTIC_PASSWORD", PASSWORD * has_password)
    for wreck in wrecks(*command, at_least=12, original=tmp_path / "earlier"):
        with monkeypatch.context() as judging:
            judging.setenv("RESTIC_PASSWORD", PASSWORD)
            assert restic_accepts(restic, wreck) and wreck.file_ids("snapshot")
        options = cloudrestic.MirrorOptions(delete=True)
        cloudrestic.mirror(
            repo.url, wreck.url, options, password=PASSWORD if has_password else None
        )
        assert stored_files(wreck.url) == stored_files(repo.url)


def test_a_first_mirror_resumes_without_sending_a_file_again(repo, source, tmp_path, monkeypatch):
    leave_garbage(repo, source)
    monkeypatch.delenv("RESTIC_PASSWORD")
    whole = stored_files(repo.url)
    for step in range(len(whole)):
        url = str(tmp_path / f"copy{step}")
        command = [sys.executable, "-c", DYING, url, str(step), "mirror", "--from-repo", repo.url]
        assert subprocess.run(command).returncode == -signal.SIGKILL
        sent = stored_files(url)
        if ("config", "config") in sent:
            assert cloudrestic.open(url, password=PASSWORD).check().ok
        assert cloudrestic.mirror(repo.url, url).files_copied == len(whole) - len(sent)
        assert stored_files(url) == whole


def test_after_a_migration_each_opens_and_a_rerun_completes(restic, tmp_path, wrecks, monkeypatch):
    monkeypatch.setenv("RESTIC_PASSWORD", "geheim")
    legacy = unpack_fixture("repo-layout-s3legacy", tmp_path / "fixture")
    before = stored_files(legacy)
    for wreck in wrecks("migrate", "s3_layout", at_least=15, original=legacy, password="geheim"):
        assert len(wreck.snapshots()) == 3
        assert wreck.check(cloudrestic.CheckOptions(read_data=True)).ok
        wreck.migrate("s3_layout")
        assert stored_files(wreck.url) == before
        assert files(wreck, "key") == files(wreck, "snapshot") == []
        assert restic_accepts(restic, wreck)
