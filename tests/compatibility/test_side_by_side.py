"""Our commands and restic's on one repository, in turn and at the same time."""

import os
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import cloudrestic
from cloudrestic import ForgetOptions, LockedError, PruneOptions
from cloudrestic.repository.index.index_files import load_index
from tests.support.cli import wait_until
from tests.support.histories import KIB, leave_garbage, on_disk, readable
from tests.support.repositories import PASSWORD, inside, plant_lock, saved_files
from tests.support.trees import MIB, noise, write

pytestmark = pytest.mark.slow

ROUNDS = int(os.environ.get("TEST_RACE_ROUNDS", "5"))


def test_restic_does_not_prune_beside_our_backup(restic, repo, hooks, source):
    write(source, {"big": 10 * MIB})
    refusals = []
    hooks.once("put", "index/", lambda: refusals.append(restic.run(repo.url, "prune", code=None)))
    hooks.repo.backup(".")
    assert b"already locked by PID %d" % os.getpid() in refusals[0].stderr
    assert readable(repo) == on_disk(source)


def test_restic_backs_up_while_we_repack_but_not_while_we_swap(restic, repo, hooks, source):
    leave_garbage(repo, source)
    write(source, {"kept/a": 100 * KIB, "kept/b": 100 * KIB, "gone/c": 200 * KIB})
    runs = {}

    def before(verb, key):
        step = f"{verb} {key.partition('/')[0]}"
        if step in ("put data", "delete index") and runs.setdefault(step, key) is key:
            runs[step] = restic.run(repo.url, "backup", ".", code=None)

    hooks.before = before
    hooks.repo.prune()
    assert runs["put data"].returncode == 0
    assert b"locked exclusively" in runs["delete index"].stderr
    restic.run(repo.url, "check", "--read-data")
    assert readable(repo) >= on_disk(source)


def test_we_delete_nothing_beside_restics_backup_but_check(cli, restic, repo):
    command = [restic.path, "-r", repo.url, "-q", "--no-cache", "backup", "--stdin"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as backup:
        wait_until(lambda: saved_files(repo, "locks"))
        for deleter in (["prune"], ["forget", "-l", "1"], ["repair", "index"], ["recover"]):
            assert f"process {backup.pid} of " in cli(*deleter, code=11).err
        cli("check")
        backup.communicate(b"data")
    assert backup.returncode == 0


def test_restic_works_on_with_our_settings_tags_keys_and_condemned_packs(
    restic, repo, hooks, source, monkeypatch
):
    leave_garbage(repo, source)
    repo.store_settings(cloudrestic.StoredSettings(consistency_window=0.01))
    repo.tag(cloudrestic.TagOptions(add=["x"]))
    hooks.once("delete", "data/", lambda: plant_lock(repo))
    hooks.repo.prune()
    repo.unlock(remove_all=True)
    assert load_index(inside(repo)).condemned
    repo.change_password("new")
    monkeypatch.setenv("RESTIC_PASSWORD", "new")
    assert restic.json_lines(repo.url, "snapshots")[0][0]["tags"] == ["x"]
    for command in (["check", "--read-data"], ["backup", "."], ["prune"], ["check"]):
        restic.run(repo.url, *command)
    assert readable(repo) == on_disk(source)


def keep_trying(name, action):
    """Repeat an action until it has got its lock ROUNDS times, and return how often it did."""
    chance, deadline, wins = random.Random(name), time.monotonic() + 60 * ROUNDS, 0
    while wins < ROUNDS and time.monotonic() < deadline:
        try:
            action(chance)
        except LockedError:
            time.sleep(chance.uniform(0, 0.7))
        else:
            wins += 1
            time.sleep(chance.uniform(0.5, 2.5))
    return wins


def test_backups_and_prunes_that_race_leave_every_snapshot_restorable(restic, s3_url, tmp_path):
    repo = cloudrestic.init(s3_url, password=PASSWORD)
    saved, forgotten = {}, set()

    def fill(chance, name):
        """Write files from a few contents, so that backups reuse blobs that prunes drop."""
        folder = tmp_path / name
        write(folder, {f"{n}": noise(300 * KIB, chance.randrange(12)) for n in range(3)})
        return folder

    def our_backup(chance):
        folder = fill(chance, "ours")
        saved[repo.backup(folder).snapshot.short_id] = folder, on_disk(folder)

    def their_backup(chance):
        folder = fill(chance, "theirs")
        id = run_restic("backup", "--json", folder).rpartition(b'"snapshot_id":"')[2][:8].decode()
        saved[id] = folder, on_disk(folder)

    def our_prune(chance):
        if old := sorted(saved.keys() - forgotten)[1::2]:
            repo.forget(ForgetOptions(snapshots=old))
            forgotten.update(old)
        repo.prune(PruneOptions(max_unused=0))

    def run_restic(*arguments):
        done = restic.run(s3_url, *arguments, code=None)
        if done.returncode and b"already locked" in done.stderr:
            raise LockedError("restic found a lock")
        assert done.returncode == 0, done.stderr
        return done.stdout

    actions = {
        "our backup": our_backup,
        "their backup": their_backup,
        "our prune": our_prune,
        "their prune": lambda chance: run_restic("prune", "--max-unused", "0"),
    }
    with ThreadPoolExecutor(len(actions)) as pool:
        wins = list(pool.map(keep_trying, actions, actions.values()))
    assert wins == [ROUNDS] * 4 and forgotten
    restic.run(s3_url, "check", "--read-data")
    for id in saved.keys() - forgotten:
        folder, expected = saved[id]
        repo.restore(f"{id}:{folder}", tmp_path / id)
        assert on_disk(tmp_path / id) == expected
