"""The consistency window, in real time. tests/simulation tests the whole protocol."""

import json
import time
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import InputError, StoredSettings
from cloudrestic_backends import NotFoundError
from tests.support.histories import leave_garbage, plant_snapshot
from tests.support.repositories import PASSWORD, damage, files, inside, plant_lock, reopen
from tests.support.trees import MIB, describe, write

NO_RETENTION = {"retention": 0, "retention_mode": "governance"}


def window_of(repo):
    opened = inside(repo)
    opened.adopt_stored_window()
    return opened.window.seconds


def hide_new_files(repo, hooks, seconds):
    def after(verb, key, result):
        if verb != "list":
            return result
        return iter([i for i in result if time.time() - i.modified_ns / 1e9 > seconds])

    hooks.after = after


def test_the_stored_window_counts_for_all_and_a_flag_can_only_widen_it(cli, repo, monkeypatch):
    assert cli("settings").out == "consistency-window  0s\n"
    cli("settings", "--consistency-window", "300ms")
    monkeypatch.setenv("CLOUDRESTIC_CONSISTENCY_WINDOW", "1m")
    assert cli("settings", "--json").documents == [{"consistency_window": 0.3} | NO_RETENTION]
    assert [window_of(reopen(repo, consistency_window=w)) for w in (None, 0, 9)] == [0.3, 0.3, 9]
    cli("settings", "--consistency-window", "0")
    assert window_of(repo) == 0


@pytest.mark.parametrize("value", ["30", "-1s", "6m", "soon"])
def test_a_window_that_is_not_valid_is_refused(cli, repo, value):
    assert "hint: " in cli("settings", "--consistency-window", value, code=1).err
    assert repo.stored_settings() == StoredSettings()


def test_settings_are_sealed_and_keep_fields_of_later_versions(repo):
    path, codec = Path(repo.url, "cloudrestic/settings"), inside(repo).codec
    path.parent.mkdir()
    path.write_bytes(codec.seal_file(b'{"version":1,"later":true}'))
    repo.store_settings(StoredSettings(consistency_window=0.1))
    document = json.loads(codec.open_file(path.read_bytes(), 1000))
    assert document == {"version": 1, "later": True, "consistency_window": 0.1} | NO_RETENTION


def test_damaged_settings_stop_deletes_but_no_backup(cli, repo, source):
    write(source, {"a": "text"})
    repo.store_settings(StoredSettings(consistency_window=0.1))
    damage(Path(repo.url, "cloudrestic/settings"))
    assert "without the stored settings" in cli("backup", ".").err
    assert "settings is damaged" in cli("prune", code=1).err
    cli("prune", "--consistency-window", "0")
    cli("settings", "--consistency-window", "0")
    assert cli("prune").err == ""


def test_rest_says_that_it_cannot_store_settings(new_place):
    with cloudrestic.init(new_place("rest").url, password=PASSWORD) as repo:
        assert repo.stored_settings() == StoredSettings()
        with pytest.raises(
            InputError, match="cannot store settings, because it uses restic's REST"
        ):
            repo.store_settings(StoredSettings(consistency_window=1))


def test_a_store_that_is_caught_lagging_widens_the_window(repo, hooks, source, out):
    write(source, {"a": "text"})
    hide_new_files(repo, hooks, 0.6)
    notices = []
    hooks.repo.backup(".", progress=notices.append)
    assert "settings --consistency-window" in repr(notices)
    assert window_of(hooks.repo) >= 1.2
    hooks.repo.restore("latest", out)
    assert describe(out) == describe(source)


def test_a_backup_uploads_at_once_but_saves_nothing_before_the_window_has_passed(
    repo, hooks, source
):
    write(source, {"big": 10 * MIB})
    hooks.once("put", "data/", lambda: plant_lock(repo, exclusive=True))
    with pytest.raises(cloudrestic.LockedError):
        hooks.open(consistency_window=3).backup(".")
    assert files(repo, "data") and files(repo, "index") == files(repo, "snapshots") == []


def test_a_deleter_waits_two_windows_before_it_looks_and_one_after_it_deletes(repo, hooks):
    id, times = plant_snapshot(repo, "2024-01-01T00:00:00Z"), {}
    hooks.before = lambda verb, key: times.setdefault(f"{verb} {key.split('/')[0]}", time.time())
    hooks.open(consistency_window=0.4).forget(cloudrestic.ForgetOptions(snapshots=[id]))
    assert times["list snapshots"] - times["put locks"] >= 0.8
    assert times["delete locks"] - times["delete snapshots"] >= 0.4


def test_commands_that_follow_each_other_at_once_see_each_others_work(repo, hooks, source, out):
    repo.store_settings(StoredSettings(consistency_window=0.3))
    hide_new_files(repo, hooks, 0.25)
    leave_garbage(hooks.repo, source)
    assert hooks.repo.prune().bytes_freed > 300_000
    write(source, {"newest": "text"})
    hooks.repo.backup(".")
    hooks.repo.restore("latest", out)
    assert describe(out) == describe(source)
    assert hooks.repo.check().ok


def test_a_deleter_that_fails_waits_out_the_window_and_then_unlocks(repo, hooks, monkeypatch):
    monkeypatch.setattr("cloudrestic.runtime.job._GRACE_SECONDS", 0.2)
    plant_snapshot(repo, "2024-01-01T00:00:00Z")
    hooks.refuse("delete", "snapshots/")
    with pytest.raises(cloudrestic.StorageError):
        hooks.open(consistency_window=1.2).tag(cloudrestic.TagOptions(add=["x"]))
    newest = max(path.stat().st_mtime for path in files(repo, "snapshots"))
    assert files(repo, "locks") == [] and time.time() - newest >= 1.2


def test_unlock_does_not_take_a_lock_that_is_slow_to_show_for_an_old_one(repo, hooks, clock):
    plant_lock(repo)
    clock.jump(40)
    hooks.refuse("stat", "locks/", NotFoundError("not yet"))
    assert hooks.repo.unlock() == 0
