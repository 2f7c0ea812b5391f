"""Taking, refreshing and removing locks."""

import os
import subprocess
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from cloudrestic import DamageError, LockedError, LockLostError, StorageError
from cloudrestic.format.times import format_time
from cloudrestic.repository.locks.files import Mode
from cloudrestic.runtime import identity
from cloudrestic.runtime.clock import MINUTE
from cloudrestic_backends import DeniedError, TransientError
from tests.support.cli import wait_until
from tests.support.repositories import files, inside, plant, plant_lock, reopen
from tests.support.trees import MIB, write


@pytest.fixture(autouse=True)
def data(source):
    write(source, {"big": 14 * MIB})


def dead_pid():
    with subprocess.Popen(["true"]) as process:
        return process.pid


def test_shared_locks_coexist_and_an_exclusive_one_excludes_all(repo):
    plant_lock(repo)
    assert repo.backup("big").snapshot
    with pytest.raises(LockedError, match=r"4242 of ann@elsewhere.*0m0\ds ago"):
        inside(repo).lock(Mode.EXCLUSIVE).__enter__()
    repo.unlock(remove_all=True)
    with inside(repo).lock(Mode.EXCLUSIVE), pytest.raises(LockedError, match="exclusively"):
        repo.snapshots()
    assert files(repo, "locks") == []


def test_no_lock_is_for_reading_only(repo):
    plant_lock(repo, exclusive=True)
    assert reopen(repo, no_lock=True).snapshots() == []
    with pytest.raises(LockedError):
        reopen(repo, no_lock=True).backup("big")


@pytest.mark.parametrize("listing", [2, 3])
def test_a_rival_that_came_at_the_same_time_is_seen_before_any_write(repo, hooks, listing):
    def before(verb, key):
        if (verb, key) == ("list", "locks/") and len(hooks.keys("list", "locks/")) == listing:
            plant_lock(repo, exclusive=True)

    hooks.before = before
    with pytest.raises(LockedError):
        hooks.repo.backup("big")
    assert hooks.keys("put", "") == hooks.keys("put", "locks/")
    assert len(files(repo, "locks")) == 1


def test_retry_lock_waits_for_the_holder(repo):
    held = plant_lock(repo, exclusive=True)
    waiting = reopen(repo, retry_lock=60)
    result = waiting.backup("big", progress=lambda e: "waiting" in repr(e) and held.unlink())
    assert result.snapshot


def test_an_empty_lock_is_ignored_and_an_unreadable_one_blocks(repo):
    plant(repo, "locks", b"")
    assert repo.snapshots() == []
    plant(repo, "locks", b"junk")
    with pytest.raises(DamageError, match="lock file"):
        repo.snapshots()
    assert (repo.unlock(), repo.unlock(remove_all=True)) == (0, 2)


def test_a_lock_that_is_renewed_between_listing_and_reading_is_still_seen(repo, hooks):
    old = plant_lock(repo, exclusive=True)
    hooks.once("get", "locks/", lambda: (plant_lock(repo, exclusive=True), old.unlink()))
    with pytest.raises(LockedError):
        hooks.repo.snapshots()
    assert not hooks.keys("put", "")


@pytest.mark.parametrize("verb", ["put", "delete"])
def test_a_lost_reply_leaves_no_lock(repo, hooks, clock, verb):
    def lose_first(v, key, result):
        if v == verb and len(hooks.keys(verb, "")) == 1:
            raise TransientError("the reply was lost")
        return result

    hooks.after = lose_first
    hooks.repo.snapshots()
    assert len(hooks.keys(verb, "locks/")) == 2
    assert files(repo, "locks") == []


def test_the_lock_is_renewed_while_every_upload_is_stuck(repo, hooks, clock):
    renewed = threading.Event()

    def before(verb, key):
        if verb == "put" and key.startswith("data/") and not renewed.is_set():
            clock.jump(6)
            assert renewed.wait(30)
        if verb == "delete" and not renewed.is_set():
            assert len(files(repo, "locks")) == 2, "the new lock must come first"
            renewed.set()

    hooks.before = before
    assert hooks.repo.backup("big").snapshot
    assert files(repo, "locks") == []


@pytest.mark.parametrize("lock_survives", [True, False])
def test_after_a_suspend_a_backup_goes_on_only_if_its_lock_is_there(
    repo, hooks, clock, lock_survives
):
    def suspend():
        clock.frozen = True
        wait_until(lambda: len(hooks.keys("list", "locks/")) == 3)
        if not lock_survives:
            repo.unlock(remove_all=True)
        clock.jump(31)

    hooks.once("put", "data/", suspend)
    if lock_survives:
        assert hooks.repo.backup("big").snapshot
        assert len(hooks.keys("put", "locks/")) == 2
    else:
        with pytest.raises(LockLostError):
            hooks.repo.backup("big")
        assert files(repo, "index") == files(repo, "snapshots") == []
    assert files(repo, "locks") == []


def test_a_backup_whose_lock_was_removed_saves_no_snapshot(repo, hooks):
    hooks.once("put", "index/", lambda: repo.unlock(remove_all=True))
    with pytest.raises(LockLostError):
        hooks.repo.backup("big")
    assert repo.snapshots() == []


@pytest.mark.parametrize("meanwhile", ["nothing", "a prune", "a lock"])
def test_a_snapshot_written_without_a_lock_counts_only_if_it_is_proven_whole(
    repo, hooks, meanwhile
):
    def freeze():
        repo.unlock(remove_all=True)
        if meanwhile == "a prune":
            repo.prune()
        elif meanwhile == "a lock":
            plant_lock(repo, exclusive=True)

    hooks.once("put", "snapshots/", freeze)
    if meanwhile == "nothing":
        assert [hooks.repo.backup("big").snapshot] == repo.snapshots()
        return
    words = "withdrawn" if meanwhile == "a prune" else "could not be verified"
    with pytest.raises(LockLostError, match=words):
        hooks.repo.backup("big")
    assert len(files(repo, "snapshots")) == (meanwhile == "a lock")


def test_writes_stop_when_the_lock_cannot_be_renewed_in_time(repo, hooks, clock):
    def before(verb, key):
        if verb == "put" and key.startswith("data/"):
            clock.jump(21)
        elif verb == "put" and key.startswith("locks/") and clock.ahead:
            raise DeniedError("no")

    hooks.before = before
    with pytest.raises(StorageError):
        hooks.repo.backup("big")
    assert files(repo, "index") == []


@pytest.mark.parametrize(
    ("age", "stored_age", "is_stale"),
    [(31, 31, True), (29, 29, False), (40, 1, False), (1, 40, False)],
)
def test_a_lock_is_stale_only_if_old_by_both_clocks(repo, age, stored_age, is_stale):
    plant_lock(repo, age=age, stored_age=stored_age)
    assert repo.unlock() == is_stale
    assert len(files(repo, "locks")) == 1 - is_stale


@pytest.mark.parametrize(
    ("age", "stored_age", "minutes_to_live", "is_dead"),
    [
        (31, 31, None, True),
        (29, 29, None, False),
        (40, 1, None, False),
        (1, 40, None, False),
        (8, 8, 5, True),
        (6, 6, 5, False),
        (8, 6, 5, False),
    ],
)
def test_a_lock_in_the_way_clears_itself_once_it_is_dead(
    cli, repo, age, stored_age, minutes_to_live, is_dead
):
    end = minutes_to_live and format_time(time.time_ns() + (minutes_to_live - age) * MINUTE)
    lock = plant_lock(repo, exclusive=True, age=age, stored_age=stored_age, deadline=end or "")
    said = cli("snapshots", code=0 if is_dead else 11).err
    assert f"4242 of ann@elsewhere (lock {lock.name[:8]}, renewed {age}m0" in said
    assert files(repo, "locks") == ([] if is_dead else [lock])


def test_an_old_lock_stays_until_it_is_in_the_way(repo):
    asleep = plant_lock(repo, age=600)
    plant_lock(repo, pid_scope=identity.pid_scope(), pid=dead_pid())
    repo.snapshots()
    assert files(repo, "locks") == [asleep]
    repo.prune()
    assert files(repo, "locks") == []


def test_without_the_stores_clock_only_unlock_removes_an_old_lock(repo, hooks):
    plant_lock(repo, age=600, exclusive=True)
    hooks.after = lambda verb, key, info: replace(info, modified_ns=0) if verb == "stat" else info
    with pytest.raises(LockedError, match="10h0m"):
        hooks.repo.snapshots()
    assert hooks.repo.unlock() == 1


def test_a_deadline_is_recorded_and_the_lock_is_not_relied_on_after_it(repo, hooks, clock):
    mortal = hooks.open(deadline=datetime.now(UTC) + timedelta(minutes=1))
    mortal._clock, deadlines = clock, []

    def before(verb, key):
        if verb == "put" and key.startswith(("index/", "snapshots/")):
            [lock] = inside(repo).guard.files.survey().others.values()
            deadlines.append(bool(lock.deadline))
            clock.jump(2)

    hooks.before = before
    mortal.backup("big")
    assert deadlines == [True, False]


def test_a_client_whose_clock_is_ahead_removes_no_live_lock(repo, hooks, clock):
    plant_lock(repo)
    clock.jump(40)
    assert hooks.repo.unlock() == 0
    with pytest.raises(LockedError):
        hooks.repo.prune()


def test_a_dead_pid_counts_only_in_the_same_boot_and_namespace(repo):
    here = {"hostname": identity.hostname(), "pid_scope": identity.pid_scope()}
    kept = [
        plant_lock(repo, **here, pid=os.getpid()),
        plant_lock(repo, **here | {"pid_scope": "another container"}, pid=dead_pid()),
        plant_lock(repo, **here | {"pid_scope": ""}, pid=dead_pid()),
    ]
    plant_lock(repo, **here, pid=dead_pid())
    assert repo.unlock() == 1
    assert files(repo, "locks") == sorted(kept)


def test_a_store_that_hangs_does_not_keep_an_interrupted_run_from_unlocking(
    repo, hooks, monkeypatch
):
    monkeypatch.setattr("cloudrestic.runtime.job._GRACE_SECONDS", 0.5)
    hanging, released = threading.Event(), threading.Event()
    hooks.once("list", "index/", lambda: (hanging.set(), released.wait(60)))

    def interrupt(event):
        if hanging.is_set():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hooks.repo.backup("big", progress=interrupt)
    assert files(repo, "locks") == []
    released.set()
