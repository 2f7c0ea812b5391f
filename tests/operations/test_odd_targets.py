"""Restoring to file systems that are not ext4, to closed folders, and from odd trees."""

import io
import os
import zipfile

import pytest

import cloudrestic
from cloudrestic import RepairSnapshotsOptions, RestoreIncompleteError, RestoreOptions
from cloudrestic.files.disk.target import DiskTarget
from tests.support.histories import on_disk
from tests.support.odd_file_system import mounted
from tests.support.repositories import PASSWORD, crafting
from tests.support.trees import MIB, listing, write
from tests.support.unprivileged import USER, as_user


@pytest.fixture
def fuse(as_root):
    if not os.path.exists("/dev/fuse"):
        pytest.skip("FUSE is not available")


@pytest.mark.parametrize(
    ("fold", "first", "second"),
    [("case", "Notes", "notes"), ("accents", "e\u0301", "\xe9"), ("dots", "a", "a.")],
)
def test_names_that_the_target_takes_for_one_are_reported_and_not_mixed(
    repo, source, tmp_path, fuse, fold, first, second
):
    kept = {f"large/{first}": 3 * MIB, f"small/{first}": "1", f"tree/{first}/a": "2"}
    lost = {f"large/{second}": 3 * MIB, f"small/{second}": "3", f"tree/{second}/b": "4"}
    write(source, kept | lost)
    repo.backup(".")
    with mounted(tmp_path, fold) as target:
        for _ in range(2):
            with pytest.raises(RestoreIncompleteError, match="3 problems") as raised:
                repo.restore("latest", target, RestoreOptions(verify=True, delete=True))
            assert raised.value.result.files_verified == 3
            assert on_disk(target) == {pair for pair in on_disk(source) if pair[0][1:] in kept}


def test_names_that_are_merged_in_an_unforeseen_way_are_reported(repo, source, tmp_path, fuse):
    write(source, {"a-b": "1", "a_b": "2"})
    repo.backup(".")
    with mounted(tmp_path, "dashes") as target, pytest.raises(RestoreIncompleteError):
        repo.restore("latest", target)


def test_names_that_only_look_alike_are_all_restored(repo, source, out):
    write(source, {name: name for name in ("Notes", "notes", "NOTES", "notes.", "d/a", "D/b")})
    repo.backup(".")
    repo.restore("latest", out)
    assert (on_disk(out), listing(out)) == (on_disk(source), listing(source))


@pytest.mark.parametrize("longest", [143, 64, 31])
def test_names_up_to_the_targets_limit_are_restored(cli, repo, source, tmp_path, fuse, longest):
    names = ["n" * length for length in range(longest - 26, longest + 1)]
    write(source, dict.fromkeys(names, "x") | {"é" * (longest // 2): 2 * MIB})
    os.symlink("x", "l" * longest)
    repo.backup(".")
    with mounted(tmp_path, longest=longest) as target:
        for _ in range(2):
            repo.restore("latest", target)
        assert (on_disk(target), listing(target)) == (on_disk(source), listing(source))
        cli("dump", "latest", names[0], "--target", target / ("d" * longest))


def test_a_dump_and_metrics_may_have_the_longest_name(cli, repo, source):
    write(source, {"f": "x"})
    cli("backup", ".", "--metrics-file", "m" * 255)
    cli("dump", "latest", "f", "--target", "d" * 255)
    assert listing(source) == ["d" * 255, "f", "m" * 255]


@pytest.mark.parametrize("mode", [0o755, 0o711, 0o1777], ids=oct)
def test_a_writable_file_in_a_closed_folder_is_written_in_place(home, mode):
    write(home, {"src/d/large": 3 * MIB, "src/d/small": "new"})
    os.symlink("small", "src/d/link")
    repo = cloudrestic.init("repo", password=PASSWORD)
    repo.restore(repo.backup("src").snapshot, "out")
    write(home, {"out/src/d/large": 4 * MIB, "out/src/d/small": "older", "out/src/d/dumped": "x"})
    for name, bits in {"": 0o755, "src": 0o755, "src/d": mode}.items():
        os.chmod(home / "out" / name, bits)
    for name in ("large", "small", "dumped"):
        os.chmod(f"out/src/d/{name}", 0o666)
    as_user(home, "restore", "latest", "-t", "out", "--verify")
    as_user(home, "dump", "latest", "/src/d/small", "-t", "out/src/d/dumped")
    write(home, {"src/d/dumped": "new"})
    assert (on_disk("out/src"), listing("out/src")) == (on_disk("src"), listing("src"))
    assert os.stat("out/src/d/small").st_uid != USER


def test_a_second_restore_updates_the_attributes_of_read_only_files(home):
    write(home, {"src/d/f": "same"})
    paths = ["src/d/f", "src/d"]
    repo = cloudrestic.init("repo", password=PASSWORD)
    for value in (b"old", b"new"):
        for path in paths:
            os.setxattr(path, "user.state", value)
            os.chmod(path, 0o555)
        repo.backup("src")
        as_user(home, "restore", "latest", "-t", "out")
        for path in paths:
            assert os.getxattr(f"out/{path}", "user.state") == value
            assert os.stat(f"out/{path}").st_mode & 0o777 == 0o555


def test_verify_reads_what_lies_under_the_final_name(repo, source, out, monkeypatch):
    write(source, {"f": "right"})
    repo.backup(".")
    commit = DiskTarget.commit
    monkeypatch.setattr(DiskTarget, "commit", lambda *a: commit(*a) or write(out, {"f": "wrong"}))
    with pytest.raises(RestoreIncompleteError) as raised:
        repo.restore("latest", out, RestoreOptions(verify=True))
    assert raised.value.result.files_verified == 0


def test_a_directory_with_the_name_of_a_symlink_is_reached_and_mended(cli, repo, out, restic):
    with crafting(repo) as c:
        c.root = c.tree(c.symlink(b"d", b"x"), c.dir(b"d", c.file(b"f", b"found")))
    assert cli("dump", "latest", "/d/f").out == "found"
    assert "/d/f" in cli("ls", "latest").out
    assert "occurs twice" in cli("restore", "latest", "-t", out, code=1).err
    restored = listing(out)
    cli("check", code=1)
    (mended,) = repo.repair_snapshots(RepairSnapshotsOptions(forget=True)).snapshots.values()
    repo.restore(mended, out, RestoreOptions(delete=True))
    assert (listing(out), (out / "d/f").read_text(), mended.unread) == (restored, "found", ())
    assert [os.readlink(path) for path in out.glob("d.*")] == ["x"]
    cli("check")
    restic.run(repo.url, "check")


def test_repair_makes_what_has_an_illegal_name_reachable(repo, out):
    with crafting(repo) as c:
        c.root = c.tree(c.file(b"..", b"1"), c.file(b"a/b", b"2"))
    repo.repair_snapshots(RepairSnapshotsOptions(forget=True))
    repo.restore("latest", out)
    assert sorted(path.read_text() for path in out.iterdir()) == ["1", "2"]


def test_no_two_members_of_a_zip_share_a_name(cli, repo):
    names = [b"%ff%fe", b"%ff%fe%encoded", b"%ff\xfe", b"\\xff\xfe", b"\xff\xfe"]
    with crafting(repo) as c:
        c.root = c.tree(*(c.file(name, name) for name in sorted(names)))
    with zipfile.ZipFile(io.BytesIO(cli("dump", "latest", "/", "-a", "zip").raw)) as zip:
        assert sorted(map(zip.read, set(zip.namelist()))) == sorted(names)
        assert zip.read("%ff%fe") == b"%ff%fe"
