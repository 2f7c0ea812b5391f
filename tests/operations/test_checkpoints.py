"""Checkpoints save work but are not trusted blindly, and repeated runs always finish."""

import json
import os
import time
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import BackupOptions, CheckOptions, OutOfTimeError, RestoreOptions
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.operations.restore.disk import existing
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic.runtime.workers import Budget
from tests.support.buckets import back_up, data_of, fill, restore
from tests.support.cli import process
from tests.support.histories import checkpoints, on_disk, readable, until_done
from tests.support.repositories import damage, inside, packs, reopen
from tests.support.trees import MIB, noise, write

LIMIT = {"max_duration": 1000}


@pytest.fixture
def small_steps(monkeypatch):
    monkeypatch.setattr(cloudrestic.Settings, "budget", Budget(1))
    monkeypatch.setattr("cloudrestic.repository.packs.pack_writer.MAX_BLOBS_PER_PACK", 1)


@pytest.fixture
def time_for(monkeypatch):
    """`time_for(n, used)`: under a limit, the time is up once `used()` has grown by n."""

    def use(count, used):
        def elapsed(limit):
            spent = used() - vars(limit).setdefault("used_before", used())
            return limit._up if limit.is_set and spent >= count else 0.0

        monkeypatch.setattr(TimeLimit, "_elapsed", property(elapsed))

    return use


@pytest.fixture
def hashed(monkeypatch):
    """The sizes of the blobs that a restore has hashed in its target."""
    sizes, blob_id = [], existing.blob_id
    monkeypatch.setattr(existing, "blob_id", lambda blob: sizes.append(len(blob)) or blob_id(blob))
    return sizes


def stop_once(call):
    with pytest.raises(OutOfTimeError):
        call()


def tamper(path):
    """Replace a file's content, and keep its size and mtime."""
    before = path.stat()
    time.sleep(0.02)
    path.write_bytes(noise(before.st_size, "other"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
@pytest.mark.parametrize("verify", [False, True])
def test_objects_that_are_overwritten_between_runs_are_restored_again(
    repo, new_bucket, time_up, small_steps, kind, verify
):
    source, target = new_bucket(kind), new_bucket(kind)
    fill(source, objects := {f"{n:02}": b"A%02d" % n for n in range(30)})
    back_up(repo, source)
    time_up(20)
    stop_once(lambda: restore(repo, target, verify=verify, **LIMIT))
    fill(target, {key: b"B" + data[1:] for key, data in objects.items()})
    result, _ = until_done(lambda: restore(repo, target, verify=verify, **LIMIT))
    assert (data_of(target), checkpoints(repo)) == (objects, [])
    assert result.files_verified == 30 * verify


def test_an_object_whose_metadata_changed_between_runs_is_restored_again(
    repo, new_bucket, time_up, small_steps, calls
):
    source, target = new_bucket(), new_bucket()
    fill(source, {f"{n:02}": b"x" for n in range(20)})
    back_up(repo, source)
    time_up(10)
    stop_once(lambda: restore(repo, target, **LIMIT))
    time.sleep(1.1)  # S3 tells it only by the second.
    target.put("00", b"x", Metadata={"new": "one"})
    calls.made.clear()
    until_done(lambda: restore(repo, target, **LIMIT))
    assert target.read() == source.read()
    assert (calls.count("describe"), calls.count("read")) == (1, 0)


def test_a_part_that_is_overwritten_between_runs_is_sent_again(repo, source, new_bucket, time_up):
    write(source, {"huge": 12 * MIB})
    repo.backup(".")
    target, small = new_bucket("gcs"), reopen(repo, memory_limit=1)
    target.options = {"part-size": "1M"}
    time_up(2)
    stop_once(lambda: restore(small, target, **LIMIT))
    fill(target, {key: bytes(len(part)) for key, part in data_of(target).items()})
    until_done(lambda: restore(small, target, **LIMIT))
    assert data_of(target) == {"huge": (source / "huge").read_bytes()}


@pytest.mark.parametrize("is_finished_between", [False, True])
@pytest.mark.parametrize("verify", [False, True])
def test_files_that_change_between_runs_are_restored_again(
    repo, source, out, time_up, small_steps, verify, is_finished_between
):
    write(source, {f"{n:02}": 1000 for n in range(30)})
    repo.backup(".")
    limited = RestoreOptions(verify=verify, **LIMIT)
    time_up(20)
    stop_once(lambda: repo.restore("latest", out, limited))
    if is_finished_between:
        repo.restore("latest", out, RestoreOptions(verify=verify))
        assert checkpoints(repo) == []
    for path in list(out.iterdir())[:3]:
        tamper(path)
    result, _ = until_done(lambda: repo.restore("latest", out, limited))
    assert (on_disk(out), result.files_verified) == (on_disk(source), 30 * verify)


@pytest.mark.parametrize("between", [{"read_data": True}, {"read_data_subset": "1/1"}], ids=str)
@pytest.mark.parametrize("may_delete", [True, False])
def test_no_check_passes_on_a_pack_that_another_has_found_rotten(
    hooks, repo, source, time_up, small_steps, between, may_delete
):
    write(source, {f"{n}": 1000 for n in range(12)})
    repo.backup(".")
    if not may_delete:
        hooks.refuse("delete", "cloudrestic/")
    limited = CheckOptions(read_data=True, **LIMIT)
    time_up(6)
    stop_once(lambda: hooks.repo.check(limited))
    read = {Path(key).name for key in hooks.keys("get", "data/")}
    damage(next(path for path in packs(repo, "data") if path.name in read))
    with pytest.raises(cloudrestic.CheckFailedError):
        hooks.repo.check(CheckOptions(**between))
    with pytest.raises(cloudrestic.CheckFailedError):
        until_done(lambda: hooks.repo.check(limited))


def test_comparing_objects_is_progress_that_lasts(repo, source, bucket, calls, time_for):
    write(source, {f"{n:03}": 100 for n in range(200)} | {"huge": 30 * MIB})
    repo.backup(".")
    restore(repo, bucket)
    bucket.put("000", noise(100))
    calls.made.clear()
    time_for(3, lambda: calls.bytes_read // (4 * MIB) + calls.count("read") // 15)
    _, runs = until_done(lambda: restore(repo, bucket, **LIMIT))
    assert data_of(bucket) == {path.name: path.read_bytes() for path in source.iterdir()}
    assert (runs > 4, calls.bytes_read < 50 * MIB, calls.count("write")) == (True, True, 1)


@pytest.mark.parametrize("verify", [False, True])
def test_hashing_files_is_progress_that_lasts(repo, source, out, hashed, time_for, verify):
    write(source, {f"{n:03}": 100 for n in range(40)} | {"huge": 30 * MIB, "other": 30 * MIB})
    repo.backup(".")
    repo.restore("latest", out)
    with open(out / "huge", "r+b") as file:
        file.write(b"changed")
    time_for(8, lambda: len(hashed))
    options = RestoreOptions(verify=verify, **LIMIT)
    _, runs = until_done(lambda: repo.restore("latest", out, options))
    assert (on_disk(out), checkpoints(repo), runs > 5) == (on_disk(source), [], True)
    assert sum(hashed) < (61 + 90 * verify) * MIB


def test_a_partial_file_is_not_hashed_again(repo, source, out, hashed, time_up, small_steps):
    write(source, {"huge": 20 * MIB})
    repo.backup(".")
    time_up(3)
    _, runs = until_done(lambda: repo.restore("latest", out, RestoreOptions(**LIMIT)))
    assert (on_disk(out), hashed, runs > 2) == (on_disk(source), [], True)


def test_a_target_that_is_undone_after_every_run_ends_the_loop(
    repo, source, out, time_up, small_steps
):
    write(source, {f"{n:02}": 1000 for n in range(30)})
    repo.backup(".")
    time_up(6)
    with pytest.raises(cloudrestic.Error, match="got no further"):
        until_done(
            lambda: repo.restore("latest", out, RestoreOptions(**LIMIT)),
            lambda: [path.unlink() for path in out.iterdir()],
        )


@pytest.mark.slow
def test_on_a_slow_link_a_run_ends_with_a_checkpoint(repo, source):
    write(source, {"huge": 100 * MIB})
    # The reserve grows with the limit. In 12 s, a busy machine can use it up in one stall.
    flags = ["--max-duration=30s", "--limit-upload=2000"]
    assert "a checkpoint was saved" in process("-r", repo.url, "backup", ".", *flags, code=75).err
    assert len(checkpoints(repo)) == 1


def test_a_run_that_is_cut_off_still_saves_what_it_has(hooks, repo, source, monkeypatch):
    write(source, {"huge": 60 * MIB})
    is_late = lambda: len(hooks.keys("put", "data/")) >= 3  # noqa: E731
    monkeypatch.setattr(TimeLimit, "is_over", property(lambda limit: limit.is_set and is_late()))
    hooks.before = lambda verb, key: time.sleep(0.3 * (key.startswith("data/") and verb == "put"))
    stop_once(lambda: hooks.repo.backup(".", BackupOptions(**LIMIT)))
    offsets, opener = [], DiskSource.open
    monkeypatch.setattr(DiskSource, "open", lambda *a: offsets.append(a[2]) or opener(*a))
    repo.backup(".")
    assert (offsets[0] > 0, readable(repo)) == (True, on_disk(source))


def as_first_released(repo, edit):
    """Rewrites the one checkpoint without the fields that the first release lacked."""
    (path,), codec = checkpoints(repo), inside(repo).codec
    new = json.loads(codec.open_file(path.read_bytes(), 1 << 30))
    old = {name: new[name] for name in ("version", "time_ns", "packs")}
    path.chmod(0o600)
    path.write_bytes(codec.seal_file(json.dumps(old | {"state": edit(new["state"])}).encode()))


def test_checkpoints_of_the_first_release_are_taken_up(
    repo, source, out, bucket, calls, time_up, caplog
):
    def old_backup(state):
        for stretch in state["stretches"]:
            del stretch["seen_ns"], stretch["coverage"]
        return state | {"restarts": 0, "is_hurried": True}

    write(source, {"a": "small", "huge": 26 * MIB})
    small = reopen(repo, memory_limit=1)
    bucket.options["part-size"] = "5M"
    tasks = [
        (lambda: small.backup(".", BackupOptions(**LIMIT)), old_backup),
        (lambda: small.restore("latest", out, RestoreOptions(**LIMIT)), lambda _: time.time_ns()),
        (
            lambda: restore(small, bucket, **LIMIT),
            lambda state: {"done": 1, "but": [], "until_ns": 1 << 62, "begun": state["begun"]},
        ),
        (lambda: small.check(CheckOptions(read_data=True, **LIMIT)), lambda state: state),
    ]
    time_up(2)
    for run, edit in tasks:
        stop_once(run)
        as_first_released(repo, edit)
        until_done(run)
    assert data_of(bucket) == {path.name: path.read_bytes() for path in source.iterdir()}
    assert (on_disk(out), calls.count("begin_parts"), caplog.text) == (on_disk(source), 1, "")


def test_under_a_short_limit_a_restore_asks_for_less_than_a_pack(hooks, repo, source, out):
    write(source, {f"{n}": 100_000 for n in range(100)})
    repo.backup(".")
    sizes = []
    hooks.after = lambda verb, key, result: (verb == "get" and sizes.append(len(result))) or result
    hooks.repo.restore("latest", out, RestoreOptions(max_duration=30))
    assert (max(sizes) < 2 * MIB, on_disk(out)) == (True, on_disk(source))


def test_an_object_that_gains_a_twin_while_it_is_half_read_keeps_its_key(repo, new_bucket, time_up):
    source, target = new_bucket("moto"), new_bucket("moto")
    source.put("x", noise(30 * MIB))
    time_up(1)
    stop_once(lambda: back_up(repo, source, **LIMIT))
    source.put("x/y", b"1")
    back_up(repo, source)
    restore(repo, target)
    assert sorted(data_of(target)) == ["x", "x/y"]
