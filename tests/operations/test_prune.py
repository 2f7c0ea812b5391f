"""`prune` deletes unused data and nothing else."""

import shutil
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudrestic
from cloudrestic import ForgetOptions, LockedError, LockLostError, PruneOptions
from cloudrestic.format import codec
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.prune import run
from cloudrestic.operations.prune.plan import PackUse, make_plan
from cloudrestic.repository.index import swap
from cloudrestic.repository.index.blob_index import PackInfo
from cloudrestic.repository.index.index_files import load_index
from cloudrestic_backends import NoSpaceError, open_store
from tests.support.cli import wait_until
from tests.support.histories import KIB, contents, leave_garbage, on_disk, readable
from tests.support.repositories import (
    PASSWORD,
    damage,
    files,
    indexed,
    inside,
    packs,
    plant_lock,
    reopen,
)
from tests.support.trees import MIB, write

READ_ALL = cloudrestic.CheckOptions(read_data=True)


@pytest.fixture
def garbage(repo, source):
    leave_garbage(repo, source)


def assert_whole(repo, source):
    assert repo.check(READ_ALL).ok
    assert readable(repo) >= on_disk(source)


def use(name, size, used, *, trees=False, data=True, uncompressed=False, condemned=False):
    pack = PackInfo(name, size * MIB + 36, 10, data, trees, uncompressed)
    return PackUse(pack, min(used, 1), used * MIB, condemned)


def repacked(uses, **options):
    return [
        u.pack.id for u in make_plan(uses, {}, PruneOptions(**options), compresses=True).repacked
    ]


def test_the_most_wasteful_packs_go_first_and_only_until_the_limit_holds():
    uses = [use("a", 16, 12), use("b", 16, 2), use("c", 16, 8), use("full", 16, 16)]
    assert repacked(uses, max_unused="unlimited") == []
    assert repacked(uses, max_unused="12M") == ["b"]
    assert repacked(uses, max_unused="10%") == ["b", "c"]
    assert repacked(uses, max_unused=0) == ["b", "c", "a"]
    assert repacked(uses, max_unused=0, max_repack_size=20 * MIB) == ["b"]
    assert repacked(uses, max_unused=0, repack_cacheable_only=True) == []


def test_trees_with_waste_mixed_packs_and_condemned_ones_are_always_repacked():
    uses = [
        use("trees", 16, 15, trees=True, data=False),
        use("mixed", 16, 16, trees=True),
        use("old trees", 16, 16, trees=True, data=False, uncompressed=True),
        use("old data", 16, 16, uncompressed=True),
        use("condemned", 16, 16, condemned=True),
    ]
    always = {"trees", "mixed", "old trees", "condemned"}
    assert set(repacked(uses, max_unused="unlimited")) == always
    assert set(repacked(uses, repack_uncompressed=True)) == {*always, "old data"}


def test_small_packs_are_joined_only_if_there_are_ten():
    small, medium = [use(f"s{n}", 1, 1) for n in range(10)], [use(f"m{n}", 6, 6) for n in range(10)]
    assert repacked(small[:9] + medium) == []
    assert len(repacked(small + medium)) == 10
    assert len(repacked(small + medium, repack_smaller_than=8 * MIB)) == 20


@given(st.lists(st.tuples(st.integers(1, 20), st.integers(0, 20)), max_size=30), st.integers(0, 99))
def test_every_pack_has_one_fate_and_the_limit_holds(sizes, percent):
    uses = [use(str(n), size, min(used, size)) for n, (size, used) in enumerate(sizes)]
    plan = make_plan(uses, {}, PruneOptions(max_unused=f"{percent}%"), compresses=True)
    assert sorted([*plan.kept, *plan.repacked, *plan.unused]) == sorted(uses)
    assert not any(u.used_blobs for u in plan.unused)
    result = plan.result(0)
    assert result.bytes_unused <= result.bytes_remaining * percent / 100 + 1
    assert result.bytes_freed + result.bytes_remaining == sum(u.pack.size for u in uses)


def test_a_prune_frees_what_it_says_and_a_second_has_nothing_to_do(repo, source, garbage, hooks):
    before = contents(repo)
    dry = repo.prune(PruneOptions(dry_run=True))
    assert contents(repo) == before
    assert repo.prune() == dry
    assert dry.bytes_freed > 300 * KIB and dry.packs_repacked and dry.packs_deleted
    assert abs(sum(path.stat().st_size for path in files(repo, "data")) - dry.bytes_remaining) < 100
    assert_whole(repo, source)
    result = repo.check()
    assert not result.suggest_prune and not result.suggest_repair_index
    assert not load_index(inside(repo)).condemned and files(repo, "locks") == []
    assert hooks.repo.prune().bytes_freed == 0
    assert hooks.keys("put", "") == hooks.keys("put", "locks/")


def test_blobs_are_moved_as_they_are_sealed(repo, source, garbage, monkeypatch):
    old = packs(repo, BlobType.DATA)[0].read_bytes()
    monkeypatch.setattr(codec.Codec, "seal", None)
    repo.prune()
    [pack] = [pack for pack in indexed(repo) if pack.blobs[0].type is BlobType.DATA]
    new = packs(repo, BlobType.DATA)[0].read_bytes()
    assert len(pack.blobs) == 2
    assert all(new[blob.offset :][: blob.length] in old for blob in pack.blobs)


def test_uncompressed_data_is_compressed_on_request(repo, source):
    write(source, {"text": "line\n" * 100_000})
    reopen(repo, compression="off").backup(".")
    assert repo.prune().packs_repacked == 0
    repo.prune(PruneOptions(repack_uncompressed=True))
    assert packs(repo, BlobType.DATA)[0].stat().st_size < 2000
    assert_whole(repo, source)


@pytest.mark.parametrize(
    ("folder", "how"),
    [
        ("data", "delete"),
        ("data", "cut"),
        ("data", "flip"),
        ("index", "delete"),
        ("index", "flip"),
        ("snapshots", "flip"),
    ],
)
def test_nothing_is_deleted_if_anything_needed_is_missing(cli, repo, garbage, folder, how):
    needed = packs(repo, BlobType.DATA)[0]
    for path in [needed] if folder == "data" else files(repo, folder):
        if how == "delete":
            path.unlink()
        for at in (0.1, 0.4, 0.9) if how != "delete" else ():
            damage(path, how, at)
    before = contents(repo)
    assert "hint: " in cli("--no-cache", "prune", code=1).err
    assert contents(repo).items() >= before.items()


def test_a_listing_that_ends_early_or_repeats_itself_loses_nothing(repo, hooks, source, garbage):
    def faulty(verb, key, result):
        if verb != "list":
            return result
        entries = list(result)
        return iter(entries[:1] if key == "data/" else entries * 2)

    hooks.after = faulty
    assert hooks.repo.prune().packs_repacked
    assert_whole(repo, source)


def test_a_missing_pack_that_nothing_needs_leaves_the_index(repo, source, garbage):
    packs(repo, BlobType.DATA)[-1].unlink()
    repo.prune()
    assert_whole(repo, source)


@pytest.mark.parametrize("damaged", [0, 1])
def test_of_two_copies_the_good_one_survives(repo, source, damaged, tmp_path):
    write(source, {"file": 100 * KIB})
    repo.backup(".")
    hidden = shutil.move(files(repo, "index")[0], tmp_path)
    repo.backup(".", cloudrestic.BackupOptions(force=True))
    shutil.move(hidden, Path(repo.url, "index"))
    damage(packs(repo, BlobType.DATA)[damaged])
    for _ in range(2):
        repo.prune(PruneOptions(max_unused=0))
        assert readable(repo) == on_disk(source)


def test_a_backup_runs_while_packs_are_moved_and_keeps_what_it_reused(repo, hooks, source, garbage):
    def backup():
        write(source, {"kept/a": 100 * KIB, "kept/b": 100 * KIB, "gone/c": 200 * KIB})
        assert repo.backup(".").summary.data_blobs == 0
        assert repo.check().ok

    hooks.once("put", "data/", backup)
    hooks.repo.prune()
    assert len(repo.snapshots()) == 2
    assert_whole(repo, source)
    repo.prune(PruneOptions(max_unused=0))
    assert_whole(repo, source)


def test_no_pack_is_read_written_or_deleted_under_the_exclusive_lock(repo, hooks, garbage):
    exclusive = []

    def before(verb, key):
        if key.startswith("data/") and verb != "list":
            exclusive.append(
                any(lock.exclusive for lock in inside(repo).guard.files.survey().others.values())
            )
        elif (verb, key[:6]) == ("delete", "index/") and "swap" not in exclusive:
            with pytest.raises(LockedError, match="exclusively"):
                repo.snapshots()
            exclusive.append("swap")

    hooks.before = before
    hooks.repo.prune()
    assert set(exclusive) == {False, "swap"}


def test_a_prune_waits_for_a_backup_that_started_after_it(repo, hooks, garbage):
    held = []
    hooks.once("put", "data/", lambda: held.append(plant_lock(repo)))
    result = hooks.repo.prune(progress=lambda e: "waiting up" in repr(e) and held[0].unlink())
    assert result.packs_repacked and not held[0].exists()


def test_a_prune_that_gives_up_waiting_leaves_its_work_to_the_next(
    repo, hooks, source, garbage, monkeypatch
):
    monkeypatch.setattr(run, "PATIENCE_WITH_LATECOMERS", 0)
    hooks.once("put", "data/", lambda: plant_lock(repo))
    with pytest.raises(LockedError):
        hooks.repo.prune()
    assert not hooks.keys("delete", "data/")
    repo.unlock(remove_all=True)
    assert repo.prune().packs_repacked == 0
    assert_whole(repo, source)


def test_a_prune_does_not_start_beside_others_unless_it_may_wait(repo, hooks, garbage):
    lock = plant_lock(repo)
    with pytest.raises(LockedError):
        hooks.repo.prune()
    assert not hooks.keys("put", "")
    waiting = threading.Thread(target=hooks.open(retry_lock=60).prune)
    waiting.start()
    wait_until(lambda: hooks.keys("put", "index/"))
    with pytest.raises(LockedError, match="for a prune"):
        reopen(repo, retry_lock=0.01).prune()
    lock.unlink()
    waiting.join()
    assert hooks.keys("delete", "data/")


@pytest.mark.parametrize("folder", ["index/", "data/"])
def test_a_delete_that_arrives_after_the_lock_was_cleared_does_no_harm(
    repo, hooks, source, garbage, folder
):
    def others_come_between():
        repo.unlock(remove_all=True)
        if folder == "data/":
            repo.repair_index()  # Which takes the packs back into the index.
        write(source, {"kept/a": 100 * KIB, "kept/b": 100 * KIB, "gone/c": 200 * KIB})
        repo.backup(".")

    slow = cloudrestic.open(hooks.url, password=PASSWORD, options={"hooked.connections": "1"})
    hooks.once("delete", folder, others_come_between)
    with pytest.raises(LockLostError):
        slow.prune()
    assert readable(repo) >= on_disk(source)
    repo.prune()
    assert_whole(repo, source)
    assert not load_index(inside(repo)).condemned


def test_full_index_files_that_are_right_stay(repo, source, garbage, monkeypatch):
    write(source, {f"many/{n}": f"{n}" for n in range(50)})
    before = set(files(repo, "index"))
    repo.backup(".")
    [full] = set(files(repo, "index")) - before
    monkeypatch.setattr(swap, "BLOBS_PER_FILE", 60)
    repo.prune()
    assert full.exists() and not any(path.exists() for path in before)
    assert_whole(repo, source)


def test_a_full_store_is_freed_before_anything_is_written(cli, repo, hooks, source, garbage):
    def full(verb, key):
        if verb == "put" and not key.startswith("locks/") and not hooks.keys("delete", "data/"):
            raise NoSpaceError("the disk is full")

    hooks.before = full
    cli("-r", hooks.url, "prune", "--max-repack-size", "0", code=1)
    assert repo.id in cli("prune", "--unsafe-recover-no-free-space", "yes", code=1).err
    cli("-r", hooks.url, "prune", "--unsafe-recover-no-free-space", repo.id)
    assert_whole(repo, source)


def test_forgetting_all_leaves_an_empty_repository(cli, repo, garbage):
    repo.forget(ForgetOptions(snapshots=repo.snapshots()))
    [summary] = cli("prune", "--json").documents
    assert summary["bytes_remaining"] == 0 < summary["bytes_freed"]
    assert files(repo, "data") == files(repo, "index") == []


@pytest.mark.parametrize("kind", ["seaweed", "moto", "gcs"])
def test_abandoned_uploads_of_this_repository_are_aborted(new_place, kind):
    url = new_place(kind).url
    store, neighbour = open_store(url), open_store(f"{url}-next-door")
    key = "data/00/" + "0" * 64
    foreign = [] if kind == "gcs" else ["data/video.mp4"]
    for owner, name in [(store, key), (neighbour, key), *((store, name) for name in foreign)]:
        owner.begin_upload(name).put_part(1, b"part")
    with cloudrestic.init(url, password=PASSWORD) as repo:
        assert repo.prune(PruneOptions(dry_run=True)).uploads_aborted == 1
        assert repo.prune().uploads_aborted == 1
    assert [upload.key for upload in store.unfinished_uploads("data/")] == foreign
    for owner, count in ((neighbour, 1), (store, len(foreign))):
        left = list(owner.unfinished_uploads("data/"))
        assert len(left) == count
        for upload in left:
            owner.abort_upload(upload)


def test_the_draft_of_a_killed_upload_is_removed(repo, garbage):
    pack = files(repo, "data")[0]
    draft, foreign = pack.with_name(f"{pack.name}-tmp-0123456789ab"), pack.with_name("notes")
    draft.touch(), foreign.touch()
    assert repo.prune().uploads_aborted == 1
    assert foreign.exists() and not draft.exists()


@pytest.mark.parametrize("kind", ["local", "sftp"])
@pytest.mark.parametrize("what", ["file", "folder"])
def test_snapshots_on_a_disk_that_is_not_mounted_are_not_taken_for_forgotten(
    cli, new_place, tmp_path, source, kind, what
):
    write(source, {"a": "text"})
    place = new_place(kind)
    cli(*place.flags, "backup", "--init", ".")
    folder = tmp_path / place.url.rpartition("/")[2] / "snapshots"
    path = folder if what == "folder" else next(folder.iterdir())
    path.rename(tmp_path / "elsewhere")
    path.symlink_to(tmp_path / "not mounted")
    for command in ("check", "prune"):
        assert "is a symlink whose target does not exist" in cli(*place.flags, command, code=1).err
