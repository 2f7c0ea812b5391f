"""Restoring snapshots to a directory."""

import errno
import os
import stat
import time

import pytest

import cloudrestic
from cloudrestic import InputError, ItemDone, RestoreIncompleteError, RestoreOptions, StorageError
from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.operations.restore.disk import fetch, queue
from cloudrestic.platform import system
from cloudrestic_backends import DeniedError, StoreError
from cloudrestic_backends.local.store import LocalStore
from tests.support.repositories import PASSWORD, crafting, damage, packs, reopen
from tests.support.trees import MIB, describe, listing, make_awkward, noise, write


def restore(repo, out, name="latest", **options):
    return repo.restore(name, out, RestoreOptions(**options))


def problems(repo, out, **options):
    with pytest.raises(RestoreIncompleteError) as raised:
        restore(repo, out, **options)
    return sorted(problem.message for problem in raised.value.result.problems)


@pytest.fixture
def outside(tmp_path):
    """A folder beside the target, which must stay exactly as it is."""
    folder = tmp_path / "outside"
    write(folder, {"d/f": "theirs", "file": "theirs"})
    before = describe(folder)
    yield folder
    assert describe(folder) == before


@pytest.mark.parametrize("overwrite", ["always", "if-changed", "if-newer", "never"])
def test_a_second_restore_succeeds_and_downloads_no_data(repo, hooks, source, out, overwrite):
    make_awkward(source)
    repo.backup(".")
    restore(repo, out)
    result = restore(hooks.repo, out, overwrite=overwrite)
    assert describe(out) == describe(source)
    assert (result.bytes_restored, hooks.keys("get", "data/")) == (0, [])


def test_windows_of_any_size_give_the_same_result(repo, source, out, monkeypatch):
    for module in (fetch, queue):
        monkeypatch.setattr(module, "MAX_PIECES", 2)
    make_awkward(source)
    repo.backup(".")
    assert restore(repo, out, verify=True).files_verified > 20
    assert describe(out) == describe(source)


def test_each_pack_is_one_request_and_a_blob_is_fetched_once(repo, hooks, source, out):
    write(source, {f"{n % 7}/{n}": noise(3000, n % 200) for n in range(600)})
    repo.backup(".")
    restore(hooks.repo, out)
    assert len(hooks.keys("get", "data/")) == len(packs(repo, "data")) == 1
    assert describe(out) == describe(source)


@pytest.mark.parametrize("has_room", [True, False])
def test_only_the_parts_that_differ_are_fetched(repo, hooks, source, out, monkeypatch, has_room):
    monkeypatch.setattr(DiskTarget, "has_room", lambda *arguments: has_room)
    write(source, {"big": 24 * MIB, "longer": "short", "emptied": ""})
    repo.backup(".")
    restore(repo, out)
    inode = (out / "big").stat().st_ino
    damage(out / "big", at=0.99)
    write(out, {"longer": "short and more", "emptied": "not"})
    fetched = []
    hooks.after = lambda verb, key, result: (verb == "get" and fetched.append(len(result)), result)[
        1
    ]
    restore(hooks.repo, out)
    assert describe(out) == describe(source)
    assert ((out / "big").stat().st_ino == inode) != has_room
    assert 0 < sum(fetched) < 9 * MIB


@pytest.mark.parametrize(
    ("overwrite", "replaced"),
    [
        ("always", "newer older same"),
        ("if-changed", "newer older"),
        ("if-newer", "older"),
        ("never", ""),
    ],
)
def test_overwrite_modes(repo, source, out, overwrite, replaced):
    mtimes = {"newer": 30, "older": 10, "same": 20}
    for name, mtime in mtimes.items():
        write(source, {name: "ours"})
        write(out, {name: "mine"})
        os.utime(source / name, (20, 20))
        os.utime(out / name, (mtime, mtime))
    repo.backup(".")
    restore(repo, out, overwrite=overwrite)
    assert [name for name in mtimes if (out / name).read_text() == "ours"] == replaced.split()


def test_never_spares_a_file_where_a_directory_should_go(repo, source, out):
    write(source, {"d/f": "ours"})
    write(out, {"d": "mine"})
    repo.backup(".")
    assert "a file is in the way" in problems(repo, out, overwrite="never")[0]
    assert (out / "d").read_text() == "mine"


def test_links_in_the_target_are_replaced_and_not_written_through(repo, source, out, outside):
    write(source, {"d/f": "ours", "soft": "ours", "hard": "ours", "equal": "theirs"})
    os.chmod("equal", 0o600)
    repo.backup(".")
    out.mkdir()
    os.symlink(outside / "d", out / "d")
    os.symlink(outside / "file", out / "soft")
    os.link(outside / "file", out / "hard")
    os.link(outside / "d/f", out / "equal")
    restore(repo, out)
    assert describe(out) == describe(source)


def test_a_directory_swapped_for_a_symlink_midway_leads_nowhere(repo, hooks, source, out, outside):
    write(source, {"d/f": "ours", "d/big": 2 * MIB})
    os.symlink("f", "d/link")
    repo.backup(".")
    hooks.once("get", "data/", lambda: ((out / "d").rmdir(), os.symlink(outside / "d", out / "d")))
    assert len(problems(hooks.repo, out)) == 4


@pytest.mark.parametrize("name", [b"..", b".", b"", b"../outside/file", b"d/f", b"/abs", b"a\0b"])
def test_a_name_that_is_a_path_is_refused_and_stops_deleting(repo, out, outside, name):
    with crafting(repo) as c:
        c.root = c.tree(c.dir(name, c.file(b"x", b"evil")), c.file(b"good", b"ok"))
    write(out, {"mine": ""})
    assert "is not allowed" in problems(repo, out, delete=True)[0]
    assert listing(out) == ["good", "mine"]


def test_a_name_that_is_both_a_symlink_and_a_directory_leads_nowhere(repo, out, outside):
    with crafting(repo) as c:
        c.root = c.tree(c.symlink(b"d", bytes(outside / "d")), c.dir(b"d", c.file(b"f", b"evil")))
    assert "occurs twice" in problems(repo, out)[0]


def test_nodes_that_make_no_sense_are_reported_and_the_rest_restored(repo, out):
    with crafting(repo) as c:
        c.root = c.tree(
            c.dir(b"a-no-tree", subtree=None),
            c.file(b"b-no-content", content=None, size=5),
            c.file(b"c-no-blob", content=bytes(32)),
            c.symlink(b"d-no-target", b""),
            c.file(b"e-odd", type="door"),
            c.node(b"f-socket", 0o140600),
            c.file(b"g-size-is-off", b"12", b"345", size=4),
            c.file(b"h-year-0", b"x", mtime_ns=-62167219200 * 10**9),
        )
    assert [message.split()[2][1] for message in problems(repo, out)] == list("abcde")
    assert listing(out) == ["a-no-tree", "g-size-is-off", "h-year-0"]
    assert (out / "g-size-is-off").read_text() == "12345"


def test_endless_depth_is_refused(repo, out, monkeypatch):
    monkeypatch.setattr("cloudrestic.format.limits.TREE_DEPTH", 5)
    with crafting(repo) as c:
        node = c.file(b"f", b"x")
        for _ in range(6):
            node = c.dir(b"d", node)
        c.root = c.tree(node)
    assert "nested more than 5 deep" in problems(repo, out)[0]


def test_hard_links_need_equal_device_inode_and_content(repo, out):
    with crafting(repo) as c:
        files = {b"a": (1, b"x"), b"b": (1, b"x"), b"c": (2, b"x"), b"d": (1, b"y")}
        c.root = c.tree(
            *(c.file(n, data, inode=7, links=2, device_id=dev) for n, (dev, data) in files.items())
        )
    restore(repo, out)
    assert [facts["same as"] for facts in describe(out).values()] == [b"a", b"a", b"c", b"d"]
    restore(repo, out / "second", include=["b"])
    assert (out / "second/b").read_text() == "x"


def test_sparse_files_have_holes_when_new_and_are_right_over_old_data(repo, source, out):
    write(source, {"holes": bytes(3 * MIB) + b"middle" + bytes(3 * MIB), "one": bytes(300_000)})
    repo.backup(".")
    restore(repo, out, sparse=True)
    assert describe(out) == describe(source)
    assert sum((out / name).stat().st_blocks for name in ("holes", "one")) * 512 < 200_000
    write(out, {"holes": b"\xff" * 7 * MIB})
    restore(repo, out, sparse=True)
    assert describe(out) == describe(source)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("latest", {"include": ["/a/b/*.txt"]}, "a a/b a/b/x.txt"),
        ("latest", {"iinclude": ["*.TXT"]}, "a a/b a/b/x.txt z.txt"),
        ("latest", {"include": ["a", "!b"]}, "a a/y"),
        ("latest", {"include": ["nothing"]}, ""),
        ("latest", {"exclude": ["b", "empty"]}, "a a/y z.txt"),
        ("latest:a", {}, "b b/x.txt y"),
        ("latest:/a/", {"include": ["/y"]}, "y"),
    ],
)
def test_selection_restores_parents_with_their_metadata(repo, source, out, name, options, expected):
    write(source, {"a/b/x.txt": "1", "a/y": "2", "z.txt": "3"})
    os.mkdir("empty")
    os.chmod("a/b", 0o555)
    repo.backup(".")
    restore(repo, out, name, **options)
    assert listing(out) == expected.split()
    assert describe(out).items() <= describe(source / name.partition(":")[2].strip("/")).items()


def test_delete_keeps_to_the_patterns_and_follows_no_link(repo, source, out, outside):
    write(source, {"d/f": "ours", "was-dir": "ours"})
    repo.backup(".")
    write(out, {"d/extra": "", "gone/x": "", "gone/deep/keep.me": "", "was-dir/x": ""})
    os.symlink(outside, out / "d/link")
    assert "`delete` removes it" in problems(repo, out)[0]
    restore(repo, out, delete=True, exclude=["*.me"])
    assert listing(out) == ["d", "d/f", "gone", "gone/deep", "gone/deep/keep.me", "was-dir"]
    assert restore(repo, out, delete=True).items_deleted == 3
    assert describe(out) == describe(source)


def test_delete_spares_the_repository_and_the_root(repo, source, tmp_path):
    write(source, {"f": "1"})
    repo.backup(".")
    os.chdir(tmp_path)
    restore(repo, tmp_path, delete=True)
    assert sorted(os.listdir(tmp_path)) == ["f", "repo"]
    for target in (repo.url, f"{repo.url}/keys", f"{repo.url}/data/00/x", "/"):
        with pytest.raises(InputError):
            restore(repo, target, delete=True, dry_run=True)
    write(source, {"repo/config": "old"})
    repo.backup(source)
    restore(repo, tmp_path, f"latest:{source}", delete=True)
    assert repo.check().ok


def test_a_dry_run_reports_and_changes_nothing(repo, source, out):
    write(source, {"new": "1", "same": "2", "differs": "3"})
    repo.backup(".")
    assert restore(repo, out, dry_run=True).bytes_restored == 3
    assert not out.exists()
    write(out, {"same": "2", "differs": "4", "extra": ""})
    before, events = describe(out), []
    options = RestoreOptions(dry_run=True, delete=True, report_items=True)
    repo.restore("latest", out, options, progress=events.append)
    actions = {e.path: e.action for e in events if isinstance(e, ItemDone)}
    assert actions == {
        b"/new": "restored",
        b"/same": "unchanged",
        b"/differs": "updated",
        b"/extra": "deleted",
    }
    assert describe(out) == before


def test_attribute_filters_limit_both_setting_and_removing(repo, source, out):
    write(source, {"f": "1"})
    write(out, {"f": "1"})
    for folder, names in ((source, ["user.a", "user.skip1"]), (out, ["user.old", "user.skip2"])):
        for name in names:
            os.setxattr(folder / "f", name, b"")
    repo.backup(".")
    restore(repo, out, exclude_xattr=["user.skip*"])
    assert sorted(os.listxattr(out / "f")) == ["user.a", "user.skip2"]
    restore(repo, out / "only", include_xattr=["*1"])
    assert os.listxattr(out / "only/f") == ["user.skip1"]


def test_a_label_that_cannot_be_removed_is_no_error(repo, source, out, monkeypatch):
    write(source, {"d/f": "1"})
    repo.backup(".")

    def refuse(*arguments, **options):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(system, "list_xattrs", lambda file: [b"security.selinux"])
    monkeypatch.setattr(system, "remove_xattr", refuse)
    assert restore(repo, out).ok


def test_owners_can_go_by_name(repo, out, as_root):
    with crafting(repo) as c:
        owner = {"uid": 4321, "gid": 4321, "user": "root", "group": "no such group"}
        c.root = c.tree(c.dir(b"d", c.file(b"f", b"x", **owner), **owner))
    restore(repo, out, ownership_by_name=True)
    assert {facts["owner"] for facts in describe(out).values()} == {(0, 4321)}


@pytest.mark.parametrize("how", ["flip", "drop", "cut"])
def test_damaged_data_never_gets_its_name_and_the_rest_is_restored(repo, source, out, how):
    write(source, {"big": 12 * MIB})
    os.link("big", "big-too")
    repo.backup(".")
    (pack,) = packs(repo, "data")
    write(source, {"good": "fine"})
    repo.backup(".")
    intact = pack.read_bytes()
    damage(pack, how, at=0.95)
    found = problems(repo, out)
    assert "hard link" in found[0] and pack.name in found[1]
    partial, good = listing(out)
    assert (partial.endswith(".partial"), good) == (True, "good")
    assert stat.S_IMODE((out / partial).stat().st_mode) == 0o600
    pack.write_bytes(intact)
    restore(repo, out)
    assert describe(out) == describe(source)


def test_an_existing_file_is_not_given_up_for_data_that_is_missing(repo, source, out):
    write(source, {"small": "new", "big": 3 * MIB})
    repo.backup(".")
    write(out, {"small": "old", "big": "old"})
    before = describe(out)
    packs(repo, "data")[0].unlink()
    assert len(problems(repo, out)) == 2
    assert describe(out) == before


def test_a_damaged_tree_is_reported_and_nothing_in_its_place_deleted(repo, source, out):
    write(source, {"d/f": "1"})
    repo.backup("d")
    (pack,) = packs(repo, "tree")
    write(source, {"e": "2"})
    repo.backup(".")
    damage(pack, "cut", at=0)
    write(out, {"d/f": "mine"})
    assert "cannot restore /d:" in problems(reopen(repo, cache=False), out, delete=True)[0]
    assert listing(out) == ["d", "d/f", "e"]


def test_a_download_that_was_altered_on_the_way_is_repeated(repo, hooks, source, out):
    write(source, {"f": "content"})
    repo.backup(".")
    spoiled = set()

    def spoil_each_once(verb, key, result):
        if verb != "get" or key in spoiled or key == "config":
            return result
        spoiled.add(key)
        return result[:20] + b"!" + result[21:-1]

    hooks.after = spoil_each_once
    restore(hooks.open(cache=False), out)
    assert describe(out) == describe(source)
    assert len(spoiled) == 5


def test_verify_catches_a_disk_that_stores_something_else(repo, source, out, monkeypatch):
    write(source, {"f": "content"})
    repo.backup(".")
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda fd, data, at: pwrite(fd, bytes(data).upper(), at))
    assert "reads back differently" in problems(repo, out, verify=True)[0]
    assert not (out / "f").exists()


def test_a_full_disk_ends_the_restore_and_a_rerun_takes_it_up(
    repo, hooks, source, out, monkeypatch
):
    write(source, {"big": 24 * MIB})
    repo.backup(".")
    pwrite, written = os.pwrite, []

    def filling(fd, data, offset):
        written.append(len(data))
        if sum(written) > 20 * MIB:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(fd, data, offset)

    monkeypatch.setattr(os, "pwrite", filling)
    with pytest.raises(StorageError, match="No space"):
        restore(repo, out)
    assert not (out / "big").exists()
    written.clear()
    restore(repo, out, delete=True)
    assert describe(out) == describe(source)
    assert sum(written) < 13 * MIB


def test_an_existing_file_outlasts_a_restore_that_fails_halfway(repo, hooks, source, out):
    write(source, {"db": 20 * MIB})
    hooks.repo.backup(".")
    write(out, {"db": "the only copy of something newer"})
    packs(repo, "data")[0].unlink()
    assert len(problems(repo, out)) == 1
    assert (out / "db").read_text() == "the only copy of something newer"


def test_a_pack_that_the_store_refuses_costs_only_its_own_files(repo, hooks, source, out):
    write(source, {"refused": "1"})
    repo.backup(".")
    (pack,) = packs(repo, "data")
    write(source, {"good": "2"})
    repo.backup(".")

    def refuse(verb, key):
        if verb == "get" and pack.name in key:
            raise DeniedError("not this one")

    hooks.before = refuse
    assert problems(hooks.repo, out) == ["cannot restore /refused: not this one"]
    assert listing(out) == ["good"]


def test_an_attribute_that_is_too_large_is_not_taken_for_a_full_disk(
    repo, source, out, monkeypatch
):
    write(source, {"a": "1", "b": "2"})
    os.setxattr("a", "user.a", b"")
    repo.backup(".")

    def no_room(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(system, "set_xattr", no_room)
    assert "`exclude_xattr`" in problems(repo, out)[0]
    assert listing(out) == ["a", "b"]


def test_a_linked_file_with_other_attributes_is_left_to_its_other_names(
    repo, source, out, tmp_path
):
    write(source, {"a": "1"})
    os.link("a", "b")
    repo.backup(".")
    restore(repo, out)
    os.link(out / "a", tmp_path / "theirs")
    os.setxattr(tmp_path / "theirs", "user.keep", b"")
    restore(repo, out)
    assert os.listxattr(tmp_path / "theirs") == ["user.keep"]
    assert describe(out) == describe(source)


def test_what_cannot_be_made_replaces_nothing_and_a_link_becomes_a_copy(
    repo, source, out, monkeypatch
):
    write(source, {"a": "1"})
    os.link("a", "b")
    os.mkfifo("fifo")
    repo.backup(".")
    write(out, {"b": "old", "fifo": "mine"})

    def refuse(*arguments, **options):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(os, "mknod", refuse)
    monkeypatch.setattr(os, "mkfifo", refuse)
    assert problems(repo, out) == ["cannot restore /fifo: Operation not permitted"]
    assert [(out / name).read_text() for name in listing(out)] == ["1", "1", "mine"]


def test_a_roundabout_path_to_the_target_does_not_hide_what_is_in_it(repo, source, out):
    write(source, {"f": "ours"})
    write(out, {"f": "mine"})
    repo.backup(".")
    restore(repo, out / "missing" / "..", overwrite="never")
    assert (listing(out), (out / "f").read_text()) == (["f"], "mine")


def test_a_slow_store_gets_all_its_connections(repo, hooks, source, out):
    for number in range(16):
        write(source, {str(number): str(number)})
        repo.backup(".")
    under_way, most = set(), []

    def slowly(verb, key):
        if verb == "get" and key.startswith("data/"):
            under_way.add(key)
            most.append(len(under_way))
            time.sleep(0.3)
            under_way.remove(key)

    hooks.before = slowly
    wide = cloudrestic.open(hooks.url, password=PASSWORD, options={"hooked.connections": "8"})
    restore(wide, out)
    assert max(most) > 2


def test_a_download_that_is_refused_midway_is_made_up_for(repo, source, out, monkeypatch):
    write(source, {"big": 7 * MIB, "bigger": 8 * MIB})
    repo.backup(".")
    get, refusals = LocalStore.get, [StoreError("cannot read it: Input/output error")]

    def failing(store, key, offset=0, length=None):
        if offset and length > MIB // 2 and refusals:
            raise refusals.pop()
        return get(store, key, offset, length)

    monkeypatch.setattr(LocalStore, "get", failing)
    restore(repo, out)
    assert (describe(out), refusals) == (describe(source), [])
