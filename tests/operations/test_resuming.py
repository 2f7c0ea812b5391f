"""A run that reaches its time limit or crashes is resumed by the next one."""

import gc
import os
import subprocess
import time
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime

import pytest

import cloudrestic
from cloudrestic import BackupOptions, CheckOptions, MirrorOptions, OutOfTimeError, RestoreOptions
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.operations.backup import resumed_walk
from cloudrestic.operations.check import data
from cloudrestic.operations.restore.disk.existing import Existing
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic.runtime.workers import Budget
from tests.support.buckets import data_of, fill
from tests.support.cli import COMMAND, process, wait_until
from tests.support.histories import checkpoints, on_disk, read_checkpoints, readable, until_done
from tests.support.repositories import PASSWORD, damage, files, packs, reopen, stored_files
from tests.support.trees import MIB, noise, stored, write

LIMITED = BackupOptions(max_duration=1000)


def stop_once(repo, source=".", options=LIMITED):
    with pytest.raises(OutOfTimeError):
        repo.backup(source, options)


@pytest.fixture
def disk_reads(monkeypatch):
    """The sizes of the reads of large files."""
    sizes, readv = [], os.readv
    monkeypatch.setattr(os, "readv", lambda *a: sizes.append(count := readv(*a)) or count)
    return sizes


@pytest.fixture
def in_a_hurry(monkeypatch):
    """Make a resumed backup always find it too slow to scan the finished part again."""
    monkeypatch.setattr(cloudrestic.Settings, "budget", Budget(4 * MIB))  # Little is read ahead.
    monkeypatch.setattr(resumed_walk, "_QUICK_ENOUGH", -1)
    monkeypatch.setattr(resumed_walk, "_SHARE_FOR_FINISHED", -1)


def test_a_huge_object_is_carried_on_in_the_middle(repo, bucket, calls, time_up, restic):
    fill(bucket, {"a/small": b"1", "huge": noise(60 * MIB), "z": b"2"})
    options = replace(LIMITED, source_options=bucket.options)

    def nothing_is_half_done():
        assert (repo.file_ids("snapshot"), repo.file_ids("lock")) == ([], [])
        assert len(checkpoints(repo)) == 1

    time_up(2)
    elsewhere = reopen(repo, cache=False)
    result, runs = until_done(lambda: elsewhere.backup(bucket.url, options), nothing_is_half_done)
    assert runs > 1
    # What follows the last cut is read again, and a chunk has at most 8 MiB.
    assert calls.bytes_read < (60 + 8 * (runs - 1)) * MIB
    assert [a[1] for verb, a in calls.made if verb == "read" and a[0].key == "huge"].count(0) == 1
    assert (result.summary.files_new, result.summary.data_added // MIB) == (3, 60)
    in_one_go = repo.backup(bucket.url, BackupOptions(source_options=bucket.options, force=True))
    assert (in_one_go.snapshot.tree, checkpoints(repo)) == (result.snapshot.tree, [])
    restic.run(repo.url, "check", "--read-data")


def test_a_run_that_stops_inside_a_folder_leaves_nothing_in_memory(repo, bucket, time_up):
    def jobs():
        gc.collect()
        return sum(type(each) is Job for each in gc.get_objects())

    small = {f"folder/z{n:04}": b"1" for n in range(1100)}  # More than one page of a listing.
    fill(bucket, {"folder/huge": noise(60 * MIB), "z": b"2"} | small)
    before = jobs()
    time_up(2)
    stop_once(repo, bucket.url, replace(LIMITED, source_options=bucket.options))
    assert jobs() <= before


def test_files_that_change_between_runs_are_read_again(repo, source, time_up, disk_reads):
    write(source, {"a/done": "old", "a/gone": "x", "huge": 80 * MIB})
    time_up(3)
    stop_once(repo)
    assert 0 < sum(disk_reads) < 80 * MIB
    write(source, {"a/done": "new", "a/added": "y"})
    os.unlink(source / "a/gone")
    with open(source / "huge", "r+b") as file:
        file.write(b"changed")
    repo.backup(".")
    assert readable(repo) == on_disk(source)


@pytest.mark.slow
@pytest.mark.parametrize("pruner", ["ours", "restic", "ours, a week later", "a lost pack"])
def test_a_prune_between_runs_is_safe(
    repo, hooks, clock, source, time_up, restic, disk_reads, pruner
):
    write(source, {"a/small": 1000, "huge": 60 * MIB})
    time_up(3)
    stop_once(repo)
    if pruner == "restic":
        restic.run(repo.url, "prune")
    elif pruner == "a lost pack":
        packs(repo, "data")[0].unlink()
    else:
        clock.jump(8 * 24 * 60 * ("week" in pruner))
        assert (
            bool(hooks.repo.prune().packs_deleted) == (not checkpoints(repo)) == ("week" in pruner)
        )
    disk_reads.clear()
    with pytest.raises(cloudrestic.BackupIncompleteError) if "lost" in pruner else nullcontext():
        repo.backup(".")
    assert readable(repo) == on_disk(source)
    assert "lost" in pruner or (sum(disk_reads) < 60 * MIB) == (pruner == "ours")


def test_after_kill_9_a_periodic_checkpoint_spares_the_reading(repo, source, disk_reads):
    write(source, {"huge": 40 * MIB})
    flags = ["--checkpoint-interval=100ms", "--limit-upload=8192", "--memory-limit=1M"]
    command = [*COMMAND, "-r", repo.url, "backup", ".", *flags]

    def holds_data():  # The first checkpoints can come before the first chunk is stored.
        return any(checkpoint.reach.amount for checkpoint in read_checkpoints(repo))

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(holds_data)
        finally:
            run.kill()
    assert repo.snapshots() == []
    repo.backup(".")
    assert sum(disk_reads) < 40 * MIB
    assert readable(repo) == on_disk(source)


@pytest.mark.parametrize("kind", ["disk", "bucket"])
def test_in_a_hurry_the_finished_part_is_not_gone_through_again(
    repo, source, new_bucket, calls, time_up, in_a_hurry, kind
):
    objects = {
        f"{d}/{e}/{n}": noise(600 << 10, f"{d}{e}{n}") for d in "ab" for e in "cd" for n in range(9)
    }
    objects |= {f"top{n}": noise(600 << 10, n) for n in range(9)}
    bucket = new_bucket("gcs")
    write(source, objects) if kind == "disk" else fill(bucket, objects)
    url, started = "." if kind == "disk" else bucket.url, time.time_ns()
    options = replace(LIMITED, read_concurrency=1)
    time_up(4)
    stop_once(repo, url, options)
    after_first_run = time.time_ns()
    result, runs = until_done(lambda: repo.backup(url, options))
    assert runs > 1
    assert started < result.snapshot.time_ns < after_first_run
    assert (result.summary.files_new, result.summary.dirs_new) == (45, 6)
    assert [a[0] for verb, a in calls.made if verb == "list_items"].count("") <= 2 + runs
    assert repo.backup(url, BackupOptions(force=True)).snapshot.tree == result.snapshot.tree


def test_in_a_hurry_no_problem_is_forgotten_and_no_pruned_data_trusted(
    repo, source, time_up, in_a_hurry, monkeypatch, restic
):
    write(source, {f"d/{n:02}": MIB for n in range(60)})
    options, opener = replace(LIMITED, read_concurrency=1), DiskSource.open

    def refusing(disk, file, offset):
        return opener(disk, file, offset) if file.node.name != b"00" else open("/", "rb")

    monkeypatch.setattr(DiskSource, "open", refusing)
    time_up(6)
    for _ in range(2):
        stop_once(repo, ".", options)
    with pytest.raises(cloudrestic.BackupIncompleteError, match="1 problem"):
        until_done(lambda: repo.backup(".", options))
    monkeypatch.setattr(DiskSource, "open", opener)
    repo.forget(cloudrestic.ForgetOptions(snapshots=["latest"]))
    for _ in range(2):
        stop_once(repo, ".", options)
    restic.run(repo.url, "prune")
    until_done(lambda: repo.backup(".", options))
    assert readable(repo) == on_disk(source)


def test_a_hurried_backup_of_a_bucket_keeps_the_updates_between_its_runs(
    repo, new_bucket, time_up, in_a_hurry
):
    bucket = new_bucket("gcs")
    bucket.put("a", b"1")
    repo.backup(bucket.url)
    fill(bucket, {f"d/{n:02}": noise(600 << 10, n) for n in range(40)})
    options = replace(LIMITED, read_concurrency=1)
    time_up(4)
    for _ in range(2):
        stop_once(repo, bucket.url, options)
    bucket.put("b", b"2")
    bucket.delete("a")
    repo.backup_keys(bucket.url, ["a", "b"])
    until_done(lambda: repo.backup(bucket.url, options))
    assert stored(repo) == ["b", "d", *(f"d/{n:02}" for n in range(40))]


@pytest.mark.parametrize("how", ["flip", "cut"])
def test_a_damaged_checkpoint_is_only_a_warning(cli, repo, source, time_up, how):
    write(source, {"huge": 40 * MIB})
    time_up(1)
    assert "run the same command again" in cli("backup", ".", "--max-duration=1h", code=75).err
    damage(checkpoints(repo)[0], how)
    assert "ignoring the checkpoint" in cli("backup", ".").err
    assert (readable(repo), checkpoints(repo)) == (on_disk(source), [])


def test_a_checkpoint_that_cannot_be_saved_is_no_reason_to_run_again(hooks, source, time_up):
    write(source, {"huge": 40 * MIB})
    hooks.refuse("put", "cloudrestic/")
    time_up(1)
    with pytest.raises(cloudrestic.StorageError):
        hooks.repo.backup(".", LIMITED)
    assert hooks.repo.backup(".", BackupOptions(checkpoint_interval=0.01)).snapshot


def test_on_a_slow_link_little_is_left_to_send_when_the_time_is_up(repo, source):
    write(source, {"huge": 60 * MIB})
    flags = ["--max-duration=1s", "--limit-upload=4096"]
    assert "a checkpoint was saved" in process("-r", repo.url, "backup", ".", *flags, code=75).err
    assert 0 < sum(path.stat().st_size for path in files(repo, "data")) < 24 * MIB


def test_a_deadline_is_kept_even_if_nothing_could_be_done(repo, hooks, source):
    write(source, {"f": "x"})
    hooks.once("list", "index", lambda: time.sleep(0.6))
    doomed = hooks.open(deadline=datetime.fromtimestamp(time.time() + 0.5, UTC))
    with pytest.raises(cloudrestic.Error, match="before anything could be saved") as raised:
        doomed.backup(".")
    assert not isinstance(raised.value, OutOfTimeError)
    assert (repo.file_ids("lock"), repo.snapshots()) == ([], [])


def test_the_stages_of_a_limit_wait_for_progress_but_its_end_does_not():
    lenient, strict = TimeLimit(0), TimeLimit(0, is_strict=True)
    assert (lenient.is_up, lenient.is_over, strict.is_up, strict.is_over) == (0, 0, 0, 1)
    lenient.note_progress()
    assert (lenient.is_up, lenient.is_pressing, lenient.is_over) == (1, 1, 0)


@pytest.mark.parametrize(
    "arguments",
    [
        "backup --stdin-from-command echo --max-duration 1m",
        "backup . --dry-run --max-duration 1m",
        "backup . --max-duration 10",
        "mirror --from-repo x --verify --max-duration 1m",
        "check --memory-limit lots",
    ],
)
def test_what_cannot_carry_on_is_refused(cli, source, arguments):
    write(source, {"f": "x"})
    assert "hint: " in cli(*arguments.split(), code=1).err


def test_a_rest_repository_has_no_place_for_checkpoints(new_place, source):
    write(source, {"f": "x"})
    repo = cloudrestic.init(new_place("rest").url, password=PASSWORD)
    with repo, pytest.raises(cloudrestic.InputError, match="cannot hold a checkpoint"):
        repo.backup(".", LIMITED)


@pytest.fixture
def many_packs(repo, source, monkeypatch):
    write(source, {f"d/{n}": 100_000 for n in range(20)})
    with monkeypatch.context() as patch:
        patch.setattr("cloudrestic.repository.packs.pack_writer.MAX_BLOBS_PER_PACK", 1)
        repo.backup(".")
    return reopen(repo, memory_limit=1)


@pytest.fixture
def one_at_a_time(monkeypatch):
    monkeypatch.setattr(cloudrestic.Settings, "budget", Budget(1))


def test_a_restore_to_disk_carries_on(many_packs, source, out, time_up, monkeypatch):
    hashed, matching = [], Existing.matching
    monkeypatch.setattr(Existing, "matching", lambda *a: hashed.append(a[1]) or matching(*a))
    options = RestoreOptions(max_duration=1000)
    time_up(3)
    _, runs = until_done(lambda: many_packs.restore("latest", out, options))
    assert (runs > 2, hashed, checkpoints(many_packs)) == (True, [], [])
    assert on_disk(out) == on_disk(source)
    assert (out / "d").stat().st_mtime_ns == (source / "d").stat().st_mtime_ns


@pytest.mark.slow
@pytest.mark.parametrize("mishap", [None, "the upload expires", "the target is emptied"])
@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
def test_a_restore_to_a_bucket_carries_on_within_an_object(
    repo, source, new_bucket, calls, time_up, kind, mishap
):
    write(source, {"a": "small", "huge": 26 * MIB, "z": "last"})
    repo.backup(".")
    target, small = new_bucket(kind), reopen(repo, memory_limit=1)
    parts = target.options | {"part-size": "5M"}
    options = RestoreOptions(max_duration=1000, target_options=parts, delete=True)
    time_up(3)  # The small object counts twice: when it is sent and when it is recorded.
    with pytest.raises(OutOfTimeError):
        small.restore("latest", target.url, options)
    [checkpoint] = read_checkpoints(repo)
    assert checkpoint.state["begun"]["huge"]["receipts"]
    for key in data_of(target) if mishap else ():
        if "emptied" in mishap or key.startswith("cloudrestic/"):
            target.delete(key)
    for upload in target.uploads() if mishap and kind == "seaweed" else ():
        target.client.abort_multipart_upload(
            Bucket=target.bucket, Key=upload["Key"], UploadId=upload["UploadId"]
        )
    until_done(lambda: small.restore("latest", target.url, options))
    assert data_of(target) == {name: (source / name).read_bytes() for name in ("a", "huge", "z")}
    assert (calls.count("begin_parts"), checkpoints(repo)) == (2 if mishap else 1, [])


def test_a_file_that_a_bucket_cannot_hold_is_reported_by_the_last_run(
    repo, source, bucket, time_up
):
    write(source, {"huge": 12 * MIB})
    (source / "a-link").symlink_to("huge")
    repo.backup(".")
    options = RestoreOptions(max_duration=1000, target_options=bucket.options | {"part-size": "5M"})
    time_up(1)
    with pytest.raises(cloudrestic.RestoreIncompleteError, match="1 problem"):
        until_done(lambda: reopen(repo, memory_limit=1).restore("latest", bucket.url, options))
    assert data_of(bucket) == {"huge": (source / "huge").read_bytes()}


@pytest.mark.parametrize("subset", [None, "50%"])
def test_a_check_reads_each_pack_once_over_its_runs(many_packs, time_up, one_at_a_time, subset):
    options = CheckOptions(read_data=not subset, read_data_subset=subset, max_duration=1000)
    read, total = [], len(files(many_packs, "data"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(data, "_fault_of", lambda _, id, expected: read.append(id))
        time_up(4)
        _, runs = until_done(lambda: many_packs.check(options))
    assert (runs > 1, checkpoints(many_packs)) == (True, [])
    assert len(read) == len(set(read)) == (total // 2 if subset else total)
    damage(packs(many_packs, "data")[-1])
    with pytest.raises(cloudrestic.CheckFailedError):
        until_done(lambda: many_packs.check(CheckOptions(read_data=True, max_duration=1000)))


def test_a_mirror_carries_on_and_is_sound_in_between(many_packs, tmp_path, time_up, one_at_a_time):
    copy = tmp_path / "copy"

    def is_sound():
        with cloudrestic.open(copy, password=PASSWORD) as mirrored:
            mirrored.check()

    time_up(6)
    options = MirrorOptions(max_duration=1000)
    _, runs = until_done(lambda: cloudrestic.mirror(many_packs.url, copy, options), is_sound)
    assert runs > 2
    assert stored_files(copy) == stored_files(many_packs.url)


def test_a_memory_limit_makes_packs_smaller(cli, repo, source):
    write(source, {"f": 30 * MIB})
    assert "smallest buffers" in cli("backup", ".", "--memory-limit", "64M").err
    assert packs(repo, "data")[0].stat().st_size < 12 * MIB


def test_another_spelling_of_the_source_has_checkpoints_of_its_own(
    repo, source, time_up, in_a_hurry
):
    write(source, {f"z/{n:02}": 600 << 10 for n in range(40)})
    options = replace(LIMITED, read_concurrency=1)
    time_up(4)
    for _ in range(2):
        stop_once(repo, ".", options)
    time_up(1000)
    assert repo.backup(source, options).summary.total_files_processed == 40
    assert {path for path, _ in readable(repo)} == {str(path) for path in source.glob("z/*")}


def test_a_checkpoint_that_outlives_its_backup_is_not_adopted(
    hooks, new_bucket, time_up, in_a_hurry
):
    bucket, repo = new_bucket("gcs"), hooks.repo
    fill(bucket, {f"d/{n:02}": noise(600 << 10, n) for n in range(20)})
    options = replace(LIMITED, read_concurrency=1)
    hooks.refuse("delete", "cloudrestic/")
    time_up(4)
    assert until_done(lambda: repo.backup(bucket.url, options))[1] > 1
    bucket.put("a", b"new")
    until_done(lambda: repo.backup(bucket.url, options))
    assert stored(repo)[0] == "a"


def test_a_file_that_is_replaced_just_before_it_is_carried_on_is_not_spliced(
    repo, source, time_up, monkeypatch
):
    write(source, {"huge": 40 * MIB})
    time_up(2)
    stop_once(repo)
    opener = DiskSource.open

    def swapping(disk, file, offset):
        if offset:
            write(source.parent, {"new": 40 * MIB})
            os.rename(source.parent / "new", source / "huge")
        return opener(disk, file, offset)

    monkeypatch.setattr(DiskSource, "open", swapping)
    repo.backup(".")
    assert (source / "huge").read_bytes() == noise(40 * MIB, "0new")
    assert readable(repo) == on_disk(source)


def test_a_file_that_never_holds_still_for_long_enough_ends_the_runs(repo, source, time_up):
    write(source, {"log": 40 * MIB})
    time_up(1)
    with pytest.raises(cloudrestic.SourceError, match="log changes before"):
        until_done(lambda: repo.backup(".", LIMITED), (source / "log").touch)


def test_runs_that_only_list_are_not_asked_to_go_on(repo, source, monkeypatch):
    write(source, {"f": "x"})
    entries = DiskSource.entries
    monkeypatch.setattr(DiskSource, "entries", lambda *a: time.sleep(0.7) or entries(*a))

    def run():
        doomed = reopen(repo, deadline=datetime.fromtimestamp(time.time() + 0.6, UTC))
        doomed.backup(".", BackupOptions(checkpoint_interval=0.05))

    with pytest.raises(cloudrestic.Error, match="before anything could be saved"):
        until_done(run)
