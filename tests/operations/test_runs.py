"""Small files that travel in runs end up exactly as those that are taken one by one."""

import os
import random
import shutil
import time
from dataclasses import replace

import pytest

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    CheckFailedError,
    CheckOptions,
    RestoreIncompleteError,
    RestoreOptions,
)
from cloudrestic.files.disk import listing as listing_module
from cloudrestic.files.disk import read_ahead
from cloudrestic.files.disk.listing import Lister
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.format import sealers
from cloudrestic.format.coverage import coverage_in
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.backup import contents
from cloudrestic.operations.restore.disk.restorer import Restorer
from tests.support.repositories import crafting, damage, packs
from tests.support.trees import MIB, describe, listing, make_awkward, stored, write


def counts(result):
    return replace(result.summary, backup_start_ns=0, backup_end_ns=0, data_added_packed=0)


def one_by_one(options):
    return replace(options, report_items=True)


def change_at_random(source, chance):
    for _ in range(60):
        path = source / "top" / chance.choice(["", "d", "d/e", "z"]) / f"{chance.randrange(40):02}"
        path.parent.mkdir(parents=True, exist_ok=True)
        action = chance.choice([*["write"] * 6, "remove", "chmod", "mark", "folder", "link"])
        if path.is_dir():
            shutil.rmtree(path)
        elif not path.exists() and action == "folder":
            write(path, {"inner": "text"})
        elif action == "write" or not path.exists():
            path.write_bytes(chance.randbytes(chance.choice([0, 1, 1, 3000, 3000, 600_000])))
        elif action == "chmod":
            path.chmod(chance.choice([0o600, 0o755, 0o2755]))
        elif action == "mark":
            os.setxattr(path, "user.a", b"1")
        elif action == "link" and not (twin := path.with_suffix(".twin")).exists():
            os.link(path, twin)
        else:
            path.unlink()


@pytest.mark.parametrize(
    "options",
    [
        BackupOptions(),
        BackupOptions(with_atime=True, device_id_for_hardlinks=False, ignore_ctime=True),
        BackupOptions(exclude=["1?", "e"], exclude_larger_than=2999, ignore_inode=True),
    ],
)
def test_backups_give_the_same_trees_and_counts(repo, source, tmp_path, monkeypatch, options):
    monkeypatch.setattr(read_ahead, "_TOGETHER", 2)
    monkeypatch.setattr(read_ahead, "_WORTH_A_THREAD", -1e-9)
    monkeypatch.setattr(read_ahead, "_MOST_ENTRIES", 25)
    monkeypatch.setattr("cloudrestic.files.disk.listing._BATCH", 16)
    chance = random.Random(repr(options))
    for round in range(5):
        change_at_random(source, chance)
        expected = repo.backup("top", replace(one_by_one(options), dry_run=True))
        result = repo.backup("top", options)
        assert counts(result) == counts(expected)
        singly = repo.backup("top", replace(one_by_one(options), force=True, host="other")).snapshot
        assert result.snapshot.tree == singly.tree
        assert coverage_in(result.snapshot.document) == coverage_in(singly.document)
        assert result.summary.files_unmodified > 0 or round == 0
    assert repo.check(CheckOptions(read_data=True)).ok


def test_plain_files_get_no_node_and_odd_ones_come_back_too(repo, source, out, monkeypatch):
    (source / "top").mkdir()
    make_awkward(source / "top")
    write(source, {f"top/plain/{number}": number % 7 * 100 for number in range(700)})
    seen, node, visit = [], DiskSource._node, Restorer._visit
    monkeypatch.setattr(DiskSource, "_node", lambda *a: seen.append(a[1].path) or node(*a))
    monkeypatch.setattr(Restorer, "_visit", lambda *a: seen.append(a[1]) or visit(*a))
    repo.backup("top")
    assert repo.backup("top").summary.data_added == 0
    result = repo.restore("latest", out)
    assert describe(out) == describe(source)
    assert [path for path in seen if b"plain/" in path] == [] != seen
    assert result == repo.restore("latest", out / "again", RestoreOptions(report_items=True))


def test_without_the_libraries_the_same_repository_is_written(repo, source, out, monkeypatch):
    write(source, {"d/a": "text" * 99, "d/b": 3 * MIB, "d/empty": ""})
    with monkeypatch.context() as patch:
        patch.setattr(sealers, "has_libraries", lambda: False)
        tree = repo.backup("d").snapshot.tree
        assert repo.check(CheckOptions(read_data=True)).ok
        repo.restore("latest", out)
    assert describe(out) == describe(source)
    again = repo.backup("d", BackupOptions(force=True))
    assert (again.snapshot.tree, again.summary.data_added) == (tree, 0)
    assert repo.check(CheckOptions(read_data=True)).ok


def test_files_that_change_between_listing_and_reading_spoil_no_other(
    repo, source, out, monkeypatch
):
    write(source, {f"d/{name}": "old" for name in "abcdefg"})
    repo.backup("d")
    write(source, {f"d/{name}": name for name in "abcdeh"})
    read_runs = contents.read_runs

    def changing(runs):
        write(source, {"d/a": "grown", "d/h": 2 * MIB})
        os.unlink("d/c")
        os.unlink("d/d")
        os.mkdir("d/d")
        return read_runs(runs)

    monkeypatch.setattr(contents, "read_runs", changing)
    with pytest.raises(BackupIncompleteError) as raised:
        repo.backup("d")
    result = raised.value.result
    assert [problem.path for problem in result.problems] == [os.fsencode(source / "d/d")]
    summary = result.summary
    assert (summary.files_new, summary.files_changed, summary.files_unmodified) == (1, 3, 2)
    repo.restore("latest", out)
    assert stored(repo) == ["d", *(f"d/{name}" for name in "abefgh")]
    for name in stored(repo)[1:]:
        assert (out / name).read_bytes() == (source / name).read_bytes()


@pytest.mark.parametrize("lost", ["pack", "index entry"])
def test_an_unchanged_file_whose_blob_is_lost_is_stored_again(repo, source, out, lost):
    write(source, {"d/a": "first", "d/c": "third"})
    repo.backup("d")
    (pack,) = packs(repo, BlobType.DATA)
    write(source, {"d/b": "second"})
    repo.backup("d")
    pack.unlink()
    if lost == "index entry":
        repo.repair_index()
    with pytest.raises(BackupIncompleteError, match="is complete, but"):
        repo.backup("d")
    repo.restore("latest", out)
    assert describe(out) == describe(source)


def test_a_damaged_blob_fails_only_its_own_files(repo, source, out):
    write(source, {"d/bad": 90_000})
    write(source, {"d/bad-too": (source / "d/bad").read_bytes(), "d/empty": "", "d/good": "text"})
    repo.backup("d")
    damage(packs(repo, BlobType.DATA)[0])
    with pytest.raises(RestoreIncompleteError) as raised:
        repo.restore("latest", out)
    result = raised.value.result
    assert sorted(problem.path for problem in result.problems) == [b"/d/bad", b"/d/bad-too"]
    assert (listing(out / "d"), result.items_restored) == (["empty", "good"], 3)


def test_a_file_whose_blob_is_in_no_index_is_named(repo, out):
    with crafting(repo) as craft:
        lost = craft.node(b"b", 0o100644, size=4, content=b"x" * 32)
        wrong = craft.file(b"c", b"longer than it says", size=4)
        craft.root = craft.tree(craft.dir(b"d", craft.file(b"a", b"text"), lost, wrong))
    with pytest.raises(CheckFailedError) as checked:
        repo.check()
    with pytest.raises(RestoreIncompleteError) as restored:
        repo.restore("latest", out)
    for raised in (checked, restored):
        assert [problem.path for problem in raised.value.result.problems] == [b"/d/b"]
    assert (listing(out / "d"), (out / "d/c").read_text()) == (["a", "c"], "longer than it says")


def test_a_parent_from_another_time_zone_still_saves_reading(repo, source, time_zone, monkeypatch):
    write(source, {"d/a": "1", "d/b": "2"})
    time_zone("Asia/Kathmandu")
    repo.backup("d")
    time_zone("America/St_Johns")
    expected = repo.backup("d", BackupOptions(report_items=True, force=True, host="other"))
    monkeypatch.setattr(contents, "read_runs", None)
    result = repo.backup("d")
    assert (result.summary.files_unmodified, result.snapshot.tree) == (2, expected.snapshot.tree)


def test_directories_that_are_listed_ahead_give_the_same_entries_and_reports(
    repo, source, monkeypatch
):
    write(source, {f"top/{d:02}/{f}": "x" for d in range(12) for f in ("a", "b.log", "sub/c")})
    write(source, {"top/03/skip-me": "", "top/05/.ignore": "a\n", "top/07/sub/.ignore": "c\n"})
    write(source, {f"top/08/many-{number}": "" for number in range(9)})
    (source / "top/hollow").mkdir()
    options = BackupOptions(
        exclude=["*.log"], exclude_if_present=["skip-me"], ignore_files=[".ignore"], force=True
    )
    expected = repo.backup("top", one_by_one(options)).snapshot
    ahead, children_of_all = [], Lister.children_of_all

    def noting(lister, parents, *rest):
        listings = children_of_all(lister, parents, *rest)
        ahead.extend(
            p.name for p, found in zip(parents, listings, strict=True) if found is not None
        )
        return listings

    monkeypatch.setattr(Lister, "children_of_all", noting)
    monkeypatch.setattr(read_ahead, "_WORTH_A_THREAD", -1e-9)
    monkeypatch.setattr(read_ahead, "_MOST_ENTRIES", 8)
    snapshot = repo.backup("top", options).snapshot
    assert snapshot.tree == expected.tree
    assert coverage_in(snapshot.document) == coverage_in(expected.document)
    assert sorted(ahead) == b"01 02 03 04 06 07 09 10 11 hollow".split()


def test_a_directory_that_fails_ahead_of_the_walk_is_reported_by_it(repo, source, monkeypatch):
    write(source, {f"top/{name}/f": "x" for name in "abc"})
    real = listing_module.read_directories

    def swapping(paths, most):
        shutil.rmtree("top/b")
        os.symlink("a", "top/b")
        return real(paths, most)

    monkeypatch.setattr(listing_module, "read_directories", swapping)
    monkeypatch.setattr(read_ahead, "_WORTH_A_THREAD", -1e-9)
    with pytest.raises(BackupIncompleteError) as raised:
        repo.backup("top")
    assert [problem.path for problem in raised.value.result.problems] == [bytes(source / "top/b")]
    assert stored(repo) == ["top", "top/a", "top/a/f", "top/c", "top/c/f"]


@pytest.mark.parametrize(
    ("flags", "changed"), [({}, 2), ({"ignore_ctime": True}, 1), ({"ignore_inode": True}, 0)]
)
def test_another_inode_or_ctime_counts_only_if_it_is_minded(repo, source, flags, changed):
    write(source, {"copied": "1", "touched": "2"})
    repo.backup(".")
    time.sleep(0.02)  # The clock of a file system is coarse.
    os.rename(shutil.copy2("copied", "copy"), "copied")
    os.chmod("touched", os.stat("touched").st_mode)
    summary = repo.backup(".", BackupOptions(**flags)).summary
    assert (summary.files_changed, summary.files_unmodified) == (changed, 2 - changed)


def test_the_files_of_the_working_directory_get_no_node_either(repo, source, monkeypatch):
    write(source, {"a": "1", "b": "2"})
    expected = repo.backup(["a", "b"]).snapshot.tree
    monkeypatch.setattr(DiskSource, "_node", None)
    assert repo.backup(".").snapshot.tree == expected
