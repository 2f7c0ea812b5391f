"""`check` finds each kind of damage."""

import json
import random
import threading

import pytest

from cloudrestic import (
    BackupOptions,
    CheckFailedError,
    CheckOptions,
    InputError,
    SnapshotFilter,
    StorageError,
)
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.check import data as data_module
from cloudrestic.operations.check import run as run_module
from cloudrestic.operations.check.subset import parse_subset
from tests.support.repositories import crafting, damage, files, packs, plant, plant_document
from tests.support.trees import MIB, write

READ = CheckOptions(read_data=True)


@pytest.fixture(autouse=True)
def backed_up(repo, source):
    write(source, {f"d/{n}": 3000 for n in range(20)})
    repo.backup(".")


def failure(repo, options=None):
    with pytest.raises(CheckFailedError) as raised:
        repo.check(options)
    return raised.value.result


@pytest.mark.parametrize("at", [0, 0.3, 0.97, 0.995, 1])
@pytest.mark.parametrize("piece", [1 << 30, 7000])
def test_reading_finds_a_flipped_bit_anywhere_in_a_pack(repo, monkeypatch, at, piece):
    monkeypatch.setattr(data_module, "_MAX_READ", piece)
    assert repo.check(READ).packs_read == 2
    (pack,) = packs(repo, "data")
    damage(pack, at=at)
    assert repo.check().ok
    assert failure(repo, READ).broken_packs == (pack.name,)


def test_a_cut_or_missing_pack_is_found_without_reading(repo):
    (pack,) = packs(repo, "data")
    damage(pack, "drop")
    assert failure(repo).broken_packs == (pack.name,)
    pack.unlink()
    assert "is missing" in failure(repo).problems[0].message


def test_the_cache_is_not_trusted_unless_asked(repo):
    damage(packs(repo, "tree")[0], at=0.1)
    assert repo.check(CheckOptions(with_cache=True)).ok
    assert "tree blob" in failure(repo).problems[0].message


def test_an_index_that_contradicts_a_pack_or_another_index_is_found(repo):
    (path,) = files(repo, "index")
    index = json.loads(repo.cat("index", path.name))
    plant_document(repo, "index", index)
    assert repo.check(READ).suggest_repair_index
    first, second = max((pack["blobs"] for pack in index["packs"]), key=len)[:2]
    first["id"], second["id"] = second["id"], first["id"]
    wrong = plant_document(repo, "index", index)
    assert "disagree" in failure(repo).problems[0].message
    for other in set(files(repo, "index")) - {wrong}:
        other.unlink()
    assert "does not match the index" in failure(repo, READ).problems[0].message


def test_trees_that_cannot_be_restored_are_errors(repo):
    with crafting(repo) as c:
        c.root = c.tree(
            c.file(b"..", b"x"),
            c.file(b"a", content=None),
            c.file(b"b", content=bytes(64)),
            c.dir(b"c", subtree=None),
            c.dir(b"d", subtree=bytes(32)),
            c.dir(b"e", subtree=c.blob(BlobType.TREE, b"not json")),
        )
    assert [p.path for p in failure(repo).problems] == [b"/", b"/a", b"/b", b"/c", b"/d", b"/e"]


def delay_walk_until_data_is_read(monkeypatch, walk):
    has_read, read_packs = threading.Event(), run_module.read_packs

    def read(*arguments):
        read_packs(*arguments)
        has_read.set()

    def late_walk(*arguments):
        assert has_read.wait(30), "the packs are not read beside the walk"
        threading.Event().wait(0.2)  # Time for a check that does not wait to return.
        return walk(*arguments)

    monkeypatch.setattr(run_module, "read_packs", read)
    monkeypatch.setattr(run_module, "check_trees", late_walk)


def test_damage_counts_if_the_walk_finds_it_after_all_data_was_read(repo, monkeypatch):
    with crafting(repo) as c:
        c.root = c.tree(c.file(b"b", content=bytes(64)))
    delay_walk_until_data_is_read(monkeypatch, run_module.check_trees)
    assert [p.path for p in failure(repo, READ).problems] == [b"/b"]


def test_a_check_fails_if_the_walk_does_after_all_data_was_read(repo, monkeypatch):
    def walk(*_):
        raise StorageError("the store is down")

    delay_walk_until_data_is_read(monkeypatch, walk)
    with pytest.raises(StorageError, match="the store is down"):
        repo.check(READ)


def test_a_tree_that_is_shared_a_billion_times_is_read_once(repo):
    with crafting(repo) as c:
        c.root = c.tree()
        for _ in range(30):
            c.root = c.tree(c.dir(b"a", subtree=c.root), c.dir(b"b", subtree=c.root))
    assert repo.check().ok


def test_a_backup_that_finishes_meanwhile_is_no_error(repo, hooks, source):
    def back_up_before_each_listing(verb, key):
        if verb == "list":
            write(source, {f"new{len(hooks.requests)}": 100})
            repo.backup(".")

    hooks.before = back_up_before_each_listing
    assert hooks.repo.check(READ).ok


def test_chosen_snapshots_limit_what_is_read(repo, source):
    (old_pack,) = packs(repo, "data")
    write(source, {"other": MIB})
    snapshot = repo.backup("other", BackupOptions(tags=["new"])).snapshot
    damage(old_pack)
    assert repo.check(CheckOptions(read_data=True, snapshots=[snapshot.short_id])).packs_read == 2
    assert repo.check(CheckOptions(read_data=True, filter=SnapshotFilter(tags=["new"]))).ok
    with pytest.raises(InputError):
        repo.check(CheckOptions(filter=SnapshotFilter(tags=["typo"])))


def test_a_file_above_its_limit_is_not_even_downloaded(repo, hooks):
    with plant(repo, "index", b"").open("wb") as huge:
        huge.truncate(600 * MIB)
    assert "above the limit" in failure(hooks.repo).problems[0].message
    assert len(hooks.keys("get", "index/")) == 1


def test_subsets():
    chance = random.Random(0)
    sizes = {f"{n:02x}": 1024 for n in range(200)}
    parts = [parse_subset(f"{n}/7")(sizes, chance) for n in range(1, 8)]
    assert sorted(id for part in parts for id in part) == sorted(sizes)
    assert parts[2][:2] == ["02", "09"]
    samples = [parse_subset(text)(sizes, chance) for text in ("2.5%", "0.01%", "10K", "9G")]
    assert list(map(len, samples)) == [5, 1, 10, 200]


@pytest.mark.parametrize(
    "text", ["", "0/5", "6/5", "1/257", "0%", "101%", "0K", "100", "1/2/3", "x"]
)
def test_a_subset_that_is_not_valid_is_refused(text):
    with pytest.raises(InputError):
        CheckOptions(read_data_subset=text)
