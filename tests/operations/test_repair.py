"""Repairing damaged repositories."""

import json
from pathlib import Path

import pytest

from cloudrestic import (
    CheckFailedError,
    CheckOptions,
    DamageError,
    ForgetOptions,
    RepairSnapshotsOptions,
    StorageError,
)
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import encode_index, encode_pack_entry
from cloudrestic_backends import ArchivedError
from tests.support.histories import KIB, contents, on_disk, readable
from tests.support.repositories import crafting, damage, files, indexed, packs, plant_document
from tests.support.trees import listing, write

READ_ALL = CheckOptions(read_data=True)
FORGET = RepairSnapshotsOptions(forget=True)


@pytest.fixture
def backed_up(repo, source):
    write(source, {f"d/{n}": 50 * KIB for n in range(4)})
    return repo.backup(".").snapshot


@pytest.mark.parametrize("how", ["delete", "flip", "twice", "wrong"])
def test_an_index_is_made_again_from_the_packs(cli, repo, source, backed_up, how):
    [path] = files(repo, "index")
    entries = indexed(repo)
    if how == "wrong":
        entries = [pack._replace(blobs=pack.blobs[1:]) for pack in entries]
    if how in ("twice", "wrong"):
        plant_document(repo, "index", json.loads(encode_index(map(encode_pack_entry, entries))))
    else:
        path.unlink() if how == "delete" else damage(path)
    cli("check", code=0 if how == "twice" else 1)
    cli("repair", "index")
    assert not repo.check(READ_ALL).suggest_repair_index
    assert readable(repo) == on_disk(source)


def test_only_reading_all_packs_finds_an_entry_that_is_wrong_but_adds_up(repo, source, backed_up):
    entries = indexed(repo)
    files(repo, "index")[0].unlink()
    document = json.loads(encode_index(map(encode_pack_entry, entries)))
    document["packs"][0]["blobs"][0]["id"] = "1" * 64
    plant_document(repo, "index", document)
    assert repo.repair_index().packs_indexed == 0
    assert repo.repair_index(read_all_packs=True).packs_indexed == 1
    assert repo.check(READ_ALL).ok


def test_what_is_left_of_a_pack_that_was_cut_is_saved_before_it_leaves_the_index(repo, backed_up):
    damage(packs(repo, BlobType.DATA)[0], "cut", 0.6)
    before = readable(repo)
    result = repo.repair_index()
    assert (result.packs_dropped, result.blobs_salvaged, result.blobs_lost) == (1, 2, 2)
    repo.repair_snapshots(FORGET)
    repo.prune()
    assert repo.check(READ_ALL).ok
    assert len(before) == 2 and readable(repo) > before


@pytest.mark.parametrize("command", ["index", "packs", "snapshots"])
def test_a_pack_that_the_store_withholds_is_not_repaired_away(repo, hooks, backed_up, command):
    before = contents(repo)
    hooks.refuse("get", "data/", ArchivedError("it is archived"))
    with pytest.raises(StorageError, match="archived"):
        {
            "index": lambda: hooks.repo.repair_index(read_all_packs=True),
            "packs": lambda: hooks.repo.repair_packs([files(repo, "data")[0].name]),
            "snapshots": lambda: hooks.repo.repair_snapshots(FORGET),
        }[command]()
    assert contents(repo) == before


def test_a_pack_that_a_listing_leaves_out_stays_in_the_index(repo, hooks, backed_up):
    hooks.after = lambda verb, key, result: iter(()) if (verb, key) == ("list", "data/") else result
    assert hooks.repo.repair_index().packs_dropped == 0
    assert repo.check().ok


@pytest.mark.parametrize(("at", "lost"), [(0.3, 1), (0.9999, 0)])
def test_a_damaged_pack_is_replaced_and_a_copy_is_kept(cli, repo, source, backed_up, at, lost):
    pack = packs(repo, BlobType.DATA)[0]
    damage(pack, at=at)
    damaged, whole = pack.read_bytes(), on_disk(source)
    assert f"repair packs {pack.name}" in cli("check", "--read-data", code=1).err
    assert f"{4 - lost} blobs salvaged, {lost} lost" in cli("repair", "packs", pack.name).out
    assert Path(f"pack-{pack.name}").read_bytes() == damaged and not pack.exists()
    cli("repair", "packs", pack.name)
    assert len(readable(repo) & whole) == 4 - lost
    cli("repair", "snapshots", "--forget")
    assert repo.check(READ_ALL).ok


@pytest.mark.parametrize("how", ["delete", "cut", "flip"])
def test_a_pack_of_trees_is_put_back_from_the_cache(cli, repo, source, backed_up, how):
    [pack] = packs(repo, BlobType.TREE)
    pack.unlink() if how == "delete" else damage(pack, how, 0.1)
    cli("repair", "snapshots", "--forget", code=1)
    cli("repair", "index")
    if how == "flip":
        cli("repair", "packs", pack.name)
    assert repo.check(READ_ALL).ok and repo.snapshots() == [backed_up]


@pytest.mark.parametrize("is_good", [True, False])
def test_a_copy_that_is_there_is_used_if_good_and_never_replaced(repo, source, backed_up, is_good):
    [pack] = packs(repo, BlobType.DATA)
    spare = pack.read_bytes() if is_good else bytes(300_000)
    Path(f"pack-{pack.name}").write_bytes(spare)
    damage(pack)
    assert repo.repair_packs([pack.name]).blobs_lost == (not is_good)
    assert Path(f"pack-{pack.name}").read_bytes() == spare
    assert pack.exists() == is_good != Path(f"pack-{pack.name}.1").exists()


@pytest.mark.parametrize("how", ["flipped", "swapped"])
def test_a_snapshot_file_is_saved_from_the_cache_or_from_under_a_wrong_name(repo, backed_up, how):
    times = [backed_up.time_ns, repo.backup(".").snapshot.time_ns]
    first, second = files(repo, "snapshots")
    if how == "flipped":
        damage(first)
    else:
        aside = first.rename(first.with_name("aside"))
        second.rename(first), aside.rename(second)
    repo.repair_snapshots(FORGET)
    assert repo.check().ok and [s.time_ns for s in repo.snapshots()] == times


def test_no_pack_goes_unless_all_are_known_and_copied(cli, repo, backed_up, tmp_path):
    id, before = files(repo, "data")[0].name, contents(repo)
    assert "64 hex digits" in cli("repair", "packs", id[:8], code=1).err
    assert "there is no pack" in cli("repair", "packs", id, "0" * 64, code=1).err
    cli("repair", "packs", code=1)
    with pytest.raises(StorageError, match="cannot keep a copy"):
        repo.repair_packs([id], keep_in=tmp_path / "absent")
    assert contents(repo) == before


@pytest.mark.parametrize("folder", ["index", "data"])
def test_snapshots_are_not_repaired_against_an_index_that_is_out_of_date(repo, backed_up, folder):
    files(repo, folder)[0].unlink()
    before = contents(repo)
    with pytest.raises(DamageError) as raised:
        repo.repair_snapshots(FORGET)
    assert "repair index" in raised.value.hint
    assert contents(repo) == before


def test_a_repaired_snapshot_keeps_all_that_is_not_lost(cli, repo, source, out):
    with crafting(repo) as c:
        odd = b'{"name":"odd","type":"file","size":9,"content":["%b","%b"],"later":{"x": 1.50}}' % (
            c.blob(BlobType.DATA, b"half").hex().encode(),
            b"1" * 64,
        )
        junk = b'{"name":"junk","type":"file","mtime":"never"},{"name":"untyped"}'
        intact = c.dir(b"intact", c.file(b"f", b"text"))
        mixed = c.blob(BlobType.TREE, b'{"nodes":[%b,%b]}\n' % (junk, odd))
        c.root = c.tree(intact, c.dir(b"lost", subtree=b"2" * 32), c.dir(b"mixed", subtree=mixed))
    old, before = repo.snapshot(), contents(repo)
    assert "would modify 1" in cli("repair", "snapshots", "-n", "--forget").out
    assert contents(repo) == before
    for _ in range(2):
        report = cli("repair", "snapshots").out
    assert "/mixed/odd: removed missing content" in report and "/lost: replaced" in report
    [new] = [s for s in repo.snapshots() if s != old]
    assert (new.original, new.tags) == (old.id, ("repaired",))
    assert b'"later":{"x": 1.50}' in repo.cat("tree", f"{new.id}:mixed")
    assert dict(repo.ls(new))[b"/intact"].subtree == intact.subtree
    with pytest.raises(CheckFailedError):
        repo.check()
    repo.repair_snapshots(FORGET)
    assert repo.check(READ_ALL).ok and repo.snapshots() == [new]
    repo.restore(new, out)
    assert listing(out) == ["intact", "intact/f", "lost", "mixed", "mixed/odd"]
    assert (out / "mixed/odd").read_bytes() == b"half"


def test_a_snapshot_of_which_nothing_is_left_goes_only_on_request(repo, backed_up):
    with crafting(repo) as c:
        c.root = b"3" * 32
    unreadable = plant_document(repo, "snapshots", {"tree": 5}).name
    assert list(repo.repair_snapshots().snapshots.values()) == [None, None]
    assert len(repo.file_ids("snapshot")) == 3
    assert unreadable in repo.repair_snapshots(FORGET).snapshots
    assert repo.snapshots() == [backed_up] and repo.check().ok


def test_directories_may_be_nested_deeper_than_pythons_stack(repo):
    with crafting(repo) as c:
        node = c.file(b"f", content=b"1" * 32, size=1)
        for _ in range(1500):
            node = c.dir(b"d", node)
        c.root = c.tree(node)
    repo.repair_snapshots(FORGET)
    assert repo.prune().blobs_removed == 1501
    assert repo.check().ok


def test_a_forgotten_snapshot_is_recovered_even_without_its_index(cli, repo, source, backed_up):
    assert "no snapshot to save" in cli("recover").out
    repo.forget(ForgetOptions(snapshots=[backed_up]))
    files(repo, "index")[0].unlink()
    snapshot = repo.recover()
    assert (snapshot.paths, snapshot.tags) == (("/recover",), ("recovered",))
    assert readable(repo) == {(f"/{backed_up.tree[:8]}{p}", hash) for p, hash in on_disk(source)}
    assert repo.recover() is None and repo.check(READ_ALL).ok


def test_a_recovered_tree_that_has_lost_data_is_named_so(cli, repo, backed_up):
    repo.forget(ForgetOptions(snapshots=[backed_up]))
    packs(repo, BlobType.DATA)[0].unlink()
    assert "removed missing content" in cli("recover").err
    assert next(repo.ls("latest"))[0] == f"/{backed_up.tree[:8]}-incomplete".encode()
    assert repo.recover() is None
    assert repo.check(READ_ALL).ok
