"""Backing up files and directories."""

import errno
import io
import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import nullcontext
from datetime import datetime

import pytest
from msgspec.structs import replace

import cloudrestic
from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    CheckOptions,
    InputError,
    ItemDone,
    Progress,
    SourceError,
    StorageError,
)
from cloudrestic.files.disk import absence as disk_absence
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.format.file_run import UNCHANGED, FileRun
from cloudrestic.operations.backup import contents
from cloudrestic.operations.backup.archiver import Archiver
from cloudrestic.platform import system
from cloudrestic.repository.index import index_files
from cloudrestic.repository.packs import pack_writer
from cloudrestic.runtime import identity
from cloudrestic_backends import NoSpaceError
from tests.support.cli import wait_until
from tests.support.repositories import damage, files, indexed, packs, reopen
from tests.support.trees import MIB, describe, make_awkward, make_socket, noise, stored, write


def counts(result):
    return result.summary.files_new, result.summary.files_changed, result.summary.files_unmodified


def before_reading(monkeypatch, action, note=lambda names: None):
    """Call `action` before each batch of small files is read, and `note` with their names."""
    read_small, read_runs = DiskSource.read_small, contents.read_runs

    def singly(source, entries):
        action()
        note(entry.node.name for entry in entries)
        return read_small(source, entries)

    def in_runs(runs):
        action()
        note(f.name for _, records in runs for f in files_in(records) if f.state != UNCHANGED)
        return read_runs(runs)

    monkeypatch.setattr(DiskSource, "read_small", singly)
    monkeypatch.setattr(contents, "read_runs", in_runs)


def files_in(records):
    run = FileRun(records)
    return [run[number] for number in range(len(run))]


@pytest.fixture
def read(monkeypatch):
    """The names of the small files that were read."""
    names = []
    before_reading(monkeypatch, lambda: None, lambda some: names.extend(map(bytes.decode, some)))
    return names


@pytest.fixture
def with_nodes(monkeypatch):
    """Every file gets a node, so that a test can alter it."""
    monkeypatch.setattr(DiskSource, "in_runs", lambda source: nullcontext())


def test_everything_but_sockets_comes_back(repo, source, out):
    make_awkward(source)
    expected = describe(source)
    make_socket("socket")
    repo.backup(".")
    repo.restore("latest", out)
    assert describe(out) == expected
    assert repo.check(CheckOptions(read_data=True)).ok


def test_packs_are_written_before_their_index_and_the_snapshot_last(hooks, source):
    write(source, {"big": 14 * MIB})
    hooks.repo.backup(".")
    folders = [key.partition("/")[0] for key in hooks.keys("put", "")]
    assert folders == ["locks", *["data"] * (len(folders) - 3), "index", "snapshots"]
    assert all(len({b.type for b in p.blobs}) == 1 for p in indexed(hooks.repo))


def test_packs_are_uploaded_side_by_side(hooks, source):
    write(source, {"big": 20 * MIB})
    together = threading.Barrier(2, timeout=30)
    hooks.before = lambda v, k: (
        k.startswith("data/") and len(hooks.keys("put", "data/")) <= 2 and together.wait()
    )
    assert hooks.repo.backup(".").snapshot


def test_a_slow_store_holds_the_reading_back(hooks):
    class Endless(io.RawIOBase):
        given = 0

        def read(self, size):
            self.given += size
            return os.urandom(size)

    stream, positions, release = Endless(), [], threading.Event()
    hooks.before = lambda verb, key: key.startswith("data/") and release.wait(60)

    def watch(event):
        positions.append(stream.given)
        if stream.given > 200 * MIB or (
            stream.given > 50 * MIB and positions.count(stream.given) > 9
        ):
            release.set()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hooks.repo.backup_stream(stream, progress=watch)
    assert positions[-1] < 150 * MIB


def test_a_large_index_is_split_between_packs(repo, source, monkeypatch):
    monkeypatch.setattr(index_files, "BLOBS_PER_FILE", 100)
    monkeypatch.setattr(pack_writer, "MAX_BLOBS_PER_PACK", 60)
    write(source, {f"f{n}": str(n) for n in range(500)})
    repo.backup(".")
    assert len(files(repo, "index")) >= 4
    assert repo.check(CheckOptions(read_data=True)).ok


def test_equal_data_is_stored_once(repo, source):
    write(source, {"a": noise(3 * MIB), "b": noise(3 * MIB), "c": "same", "d": "same"})
    assert repo.backup(".").summary.data_added < 3 * MIB + 5000
    assert repo.backup(".", BackupOptions(force=True)).summary.data_added == 0


def test_only_changed_files_are_read_again_but_metadata_is_always_fresh(repo, source, read):
    write(source, {"kept": "1", "rewritten": "2", "chmodded": "3", "replaced": "4"})
    first = repo.backup(".")
    mtime = os.stat("rewritten").st_mtime_ns
    write(source, {"rewritten": "X", "new": "5"})
    os.utime("rewritten", ns=(mtime, mtime))
    os.chmod("chmodded", 0o600)
    shutil.copy2("replaced", "copy")
    os.rename("copy", "replaced")
    read.clear()
    second = repo.backup(".")
    assert read == ["chmodded", "new", "replaced", "rewritten"]
    assert (counts(second), second.snapshot.parent) == ((1, 3, 1), first.snapshot.id)
    os.chmod("kept", 0o604)
    read.clear()
    repo.backup(".", BackupOptions(ignore_ctime=True))
    assert read == []
    assert dict(repo.ls("latest"))[b"/kept"].permissions == 0o604


def test_another_device_is_no_change_and_another_inode_only_if_minded(
    repo, source, read, with_nodes, monkeypatch
):
    write(source, {"f": "1"})
    repo.backup(".")
    node = DiskSource._node
    monkeypatch.setattr(DiskSource, "_node", lambda *a: replace(node(*a), device_id=9))
    assert counts(repo.backup(".")) == (0, 0, 1)
    monkeypatch.setattr(DiskSource, "_node", lambda *a: replace(node(*a), inode=9, ctime_ns=9))
    assert counts(repo.backup(".", BackupOptions(ignore_inode=True, dry_run=True))) == (0, 0, 1)
    assert counts(repo.backup(".", BackupOptions(ignore_ctime=True))) == (0, 1, 0)


def test_the_parent_is_the_latest_earlier_snapshot_of_the_group(repo, source):
    write(source, {"a": "1", "b": "2"})

    def parent(paths, year, **options):
        options = BackupOptions(time=datetime(year, 6, 1), **options)
        found = repo.backup(paths, options).snapshot.parent
        return found and repo.snapshot(found).time.year

    assert parent(["a", "b"], 2002, tags=["x"]) is None
    assert parent("a", 2004) == 2002
    assert parent("b", 2000) is None
    assert parent("a", 2006, host="other") is None
    assert parent("a", 2008, host="third", group_by=["paths"]) == 2006
    assert parent("a", 2010, group_by=["tags"], tags=["x"]) == 2002
    assert parent("a", 2012, parent=repo.snapshots()[0].short_id) == 2000


def test_an_unchanged_tree_can_be_skipped_and_a_dry_run_writes_nothing(hooks, source):
    write(source, {"d/f": "1"})
    dry = hooks.repo.backup(".", BackupOptions(dry_run=True))
    assert (dry.snapshot, dry.summary.data_blobs, hooks.keys("put", "")) == (None, 1, [])
    skipping = BackupOptions(skip_if_unchanged=True)
    assert hooks.repo.backup(".", skipping).snapshot
    assert hooks.repo.backup(".", skipping).snapshot is None


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"exclude": ["*.log", "!keep.log", "cache", "m*"]}, "big keep.log"),
        ({"iexclude": ["CACHE", "MARKED", "*.LOG"]}, "big"),
        ({"exclude": ["source/*", "!source/big"]}, "big"),
        (
            {"exclude": ["marked", "*.log"], "exclude_caches": True, "exclude_larger_than": 99},
            "cache cache/CACHEDIR.TAG",
        ),
        (
            {"exclude": ["cache", "*.log", "big"], "exclude_if_present": [".skip"]},
            "marked marked/.skip",
        ),
        (
            {"exclude": ["cache", "*.log", "big"], "exclude_if_present": [".skip:other"]},
            "marked marked/.skip marked/x",
        ),
    ],
)
def test_exclusions(repo, source, options, expected):
    tag = "Signature: 8a477f597d28d172789f06886806bc55 and more"
    write(source, {"a.log": "", "keep.log": "", "big": 100, "marked/.skip": "no", "marked/x": ""})
    write(source, {"cache/CACHEDIR.TAG": tag, "cache/x/y": ""})
    repo.backup(".", BackupOptions(**options))
    assert stored(repo) == expected.split()


def test_a_named_path_is_never_excluded_but_its_entries_can_be(repo, source):
    write(source, {".skip": "", "d/keep": "", "d/x.log": "", "y.log": 100})
    rules = BackupOptions(exclude=["*.log"], exclude_if_present=[".skip"], exclude_larger_than=1)
    repo.backup(["d", "y.log"], rules)
    assert stored(repo) == ["d", "d/keep", "y.log"]


def test_one_file_system_keeps_a_mount_point_but_nothing_in_it(repo):
    options = BackupOptions(one_file_system=True, exclude=["/dev/*", "!/dev/pts"])
    assert os.stat("/dev").st_dev != os.stat("/dev/pts").st_dev and os.listdir("/dev/pts")
    repo.backup("/dev", options)
    assert stored(repo) == ["dev", "dev/pts"]


def test_a_string_for_a_list_is_refused_rather_than_taken_letter_by_letter():
    with pytest.raises(InputError, match="takes a list"):
        BackupOptions(exclude="*.o")


def test_a_missing_path_makes_the_backup_incomplete_and_only_missing_ones_make_none(repo, source):
    write(source, {"a": "1"})
    with pytest.raises(SourceError):
        repo.backup(["nothing", "at/all"])
    with pytest.raises(SourceError, match="empty"):
        repo.backup(".", BackupOptions(exclude=["a"]))
    assert repo.snapshots() == []
    with pytest.raises(BackupIncompleteError) as raised:
        repo.backup(["a", "nothing"])
    assert [problem.path for problem in raised.value.result.problems] == [b"nothing"]
    assert raised.value.result.snapshot.paths == (f"{source}/a",)


def test_a_file_that_vanishes_is_skipped_and_one_that_grows_is_read_whole(
    repo, source, out, monkeypatch
):
    write(source, {"gone": "1", "grown": "2"})
    before_reading(monkeypatch, lambda: (os.unlink("gone"), write(source, {"grown": 2 * MIB})))
    assert repo.backup(".").summary.total_bytes_processed == 2 * MIB
    repo.restore("latest", out)
    assert os.listdir(out) == ["grown"]
    assert (out / "grown").read_bytes() == (source / "grown").read_bytes()


@pytest.mark.parametrize("swap", [os.mkfifo, os.mkdir, lambda name: os.symlink("other", name)])
def test_a_file_that_turns_into_something_else_is_reported(repo, source, monkeypatch, swap):
    write(source, {"f": "1", "other": "2"})
    before_reading(monkeypatch, lambda: (os.unlink("f"), swap("f")))
    with pytest.raises(BackupIncompleteError):
        repo.backup(".")
    assert stored(repo) == ["other"]


@pytest.mark.parametrize("named", ["d", "d/f"])
def test_a_named_path_that_goes_away_midway_is_reported(repo, source, monkeypatch, named):
    write(source, {"d/f": "1"})
    before_reading(monkeypatch, lambda: os.rename("d", "elsewhere"))
    with pytest.raises(BackupIncompleteError):
        repo.backup(named)


def test_a_name_that_is_listed_twice_is_kept_once(repo, source, monkeypatch, caplog):
    write(source, {"d/a": "1", "d/b": "2"})
    monkeypatch.setattr(disk_absence, "read_directories", lambda *_: [b"b\0a\0b\0"])
    repo.backup("d")
    assert stored(repo) == ["d", "d/a", "d/b"]
    assert "lists a name twice" in caplog.text


def test_a_file_that_fails_halfway_is_left_out_whole(repo, source, monkeypatch):
    write(source, {"bad": 12 * MIB, "good": "1"})
    readv = os.readv

    def failing(fd, buffers):
        if os.lseek(fd, 0, os.SEEK_CUR) > 10 * MIB:
            raise OSError(errno.EIO, "Input/output error")
        return readv(fd, buffers)

    monkeypatch.setattr(os, "readv", failing)
    with pytest.raises(BackupIncompleteError):
        repo.backup(".")
    assert stored(repo) == ["good"]


@pytest.mark.parametrize("call", ["list_xattrs", "get_xattr"])
@pytest.mark.parametrize("number", [errno.ENODATA, errno.ENOTSUP, errno.EIO])
def test_a_file_is_saved_even_if_its_attributes_cannot_be(repo, source, monkeypatch, call, number):
    write(source, {"f": "1"})
    os.setxattr("f", "user.a", b"1")

    def failing(*arguments, **options):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(system, call, failing)
    try:
        problems = repo.backup(".").problem_count
    except BackupIncompleteError as error:
        problems = error.result.problem_count
    assert (problems, stored(repo)) == (number == errno.EIO, ["f"])


def test_a_year_beyond_9999_and_owners_without_names_are_no_obstacle(
    repo, source, with_nodes, monkeypatch
):
    write(source, {"f": "1"})
    node = DiskSource._node
    far = 910_692_730_085 * 10**9
    monkeypatch.setattr(DiskSource, "_node", lambda *a: replace(node(*a), mtime_ns=far))
    monkeypatch.setattr(os, "getuid", lambda: 987_654)
    assert repo.backup(".").snapshot.username == identity.user_name(987_654) == ""
    assert json.loads(repo.cat("tree", "latest"))["nodes"][0]["mtime"].startswith("9999-09-1")


def test_access_times_are_stored_only_on_request(repo, source):
    write(source, {"f": "1"})
    for with_atime, stored_ns in ((False, 10**18), (True, 5)):
        os.utime("f", ns=(5, 10**18))
        repo.backup(".", BackupOptions(with_atime=with_atime))
        assert [node.atime_ns for _, node in repo.ls("latest")] == [stored_ns]


def test_a_backup_changes_no_access_time(repo, source):
    write(source, {"small": "1", "large": MIB})
    for name in ("small", "large"):
        os.utime(name, ns=(5, 10**18))
    repo.backup(".")
    assert {node.atime_ns for _, node in repo.ls("latest")} == {10**18}
    repo.backup(".", BackupOptions(with_atime=True))
    assert {node.atime_ns for _, node in repo.ls("latest")} == {5}


def test_a_thousand_levels_overflow_no_stack(repo, source, out):
    deep = "d/" * 1100
    subprocess.run(["mkdir", "-p", deep], check=True)
    (source / deep / "f").write_text("bottom\n")
    try:
        repo.backup(".")
        repo.restore("latest", out)
        assert (out / deep / "f").read_text() == "bottom\n"
        assert repo.check().ok
    finally:
        subprocess.run(["rm", "-rf", "d", out], check=True)  # pytest's own clean-up recurses.


@pytest.mark.parametrize("type", ["data", "tree"])
@pytest.mark.parametrize("loss", [os.unlink, lambda path: damage(path, "cut")], ids=["gone", "cut"])
def test_a_backup_does_not_rest_on_a_pack_that_is_lost(repo, source, out, type, loss):
    write(source, {"d/f": "content"})
    repo.backup(".")
    loss(packs(repo, type)[0])
    with pytest.raises(BackupIncompleteError) as raised:
        repo.backup(".")
    assert "was stored again" in raised.value.result.problems[-1].message
    assert repo.backup(".").summary.data_added == 0
    reopen(repo, cache=False).restore("latest", out)
    assert describe(out) == describe(source)


def test_lost_packs_are_found_by_one_listing_when_there_are_many(repo, hooks, source):
    write(source, {"big": 30 * MIB})
    hooks.repo.backup(".")
    hooks.requests.clear()
    hooks.repo.backup(".")
    assert (hooks.keys("list", "data/"), hooks.keys("stat", "data/")) == (["data/"], [])
    packs(repo, "data")[0].unlink()
    with pytest.raises(BackupIncompleteError):
        hooks.repo.backup(".")


def test_a_damaged_parent_tree_is_stored_anew(repo, source, out):
    write(source, {"f": "content"})
    repo.backup(".")
    damage(packs(repo, "tree")[0], at=0.2)
    with pytest.raises(BackupIncompleteError):
        reopen(repo, cache=False).backup(".")
    reopen(repo, cache=False).restore("latest", out)
    assert describe(out) == describe(source)


def test_a_file_whose_blobs_left_the_index_is_read_again(repo, source, out):
    write(source, {"f": "content"})
    repo.backup(".")
    (first_index,) = files(repo, "index")
    write(source, {"g": "more"})
    repo.backup(".")
    first_index.unlink()
    with pytest.raises(BackupIncompleteError):
        repo.backup(".")
    repo.restore("latest", out)
    assert describe(out) == describe(source)


@pytest.mark.parametrize("folder", ["data/", "index/", "snapshots/"])
def test_a_full_store_gives_no_snapshot_and_leaves_no_lock(repo, hooks, source, folder):
    def full(verb, key):
        if verb == "put" and key.startswith(folder):
            raise NoSpaceError("No space left on device")

    write(source, {"big": 10 * MIB})
    hooks.before = full
    with pytest.raises(StorageError, match="No space"):
        hooks.repo.backup(".")
    assert files(repo, "snapshots") == files(repo, "locks") == []
    assert repo.check().ok


def test_a_callback_that_raises_stops_the_backup_and_what_was_uploaded_is_kept(repo, hooks, source):
    write(source, {"big": 30 * MIB})
    stopped = threading.Event()
    hooks.before = lambda v, k: (
        v == "put" and len(hooks.keys("put", "data/")) > 2 and stopped.wait()
    )

    def stop(event):
        if isinstance(event, Progress) and len(hooks.keys("put", "data/")) > 2:
            stopped.set()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hooks.repo.backup(".", progress=stop)
    assert files(repo, "snapshots") == files(repo, "locks") == []
    assert repo.backup(".").summary.data_added < 23 * MIB
    assert not repo.check().suggest_prune


def test_every_item_is_reported_on_request(repo, source):
    write(source, {"d/f": "12345", "x": ""})
    events = []
    repo.backup(".", BackupOptions(exclude=["x"], report_items=True), progress=events.append)
    items = {e.path: (e.action, e.data_added) for e in events if isinstance(e, ItemDone)}
    assert items == {b"/d/f": ("new", 5), b"/d/": ("new", 5), bytes(source / "x"): ("excluded", 0)}


class TestStreams:
    def test_a_second_dump_does_not_keep_the_first_ones_content(self, repo, out):
        same_time = BackupOptions(time=datetime(2020, 1, 1))
        repo.backup_command(["echo", "one"], "db/dump", same_time)
        second = repo.backup_command(["echo", "two"], "db/dump", same_time).snapshot
        repo.restore(second, out)
        assert (second.parent, (out / "db/dump").read_text()) == (None, "two\n")

    @pytest.mark.parametrize(
        "command",
        [["sh", "-c", "echo half; exit 1"], ["sh", "-c", "echo a; kill $$"], ["true"], ["/none"]],
    )
    def test_a_command_that_fails_or_prints_nothing_saves_nothing(self, repo, command):
        with pytest.raises(SourceError):
            repo.backup_command(command)
        assert repo.snapshots() == []

    def test_the_command_is_stopped_when_an_upload_fails(self, hooks, source):
        def refuse():
            raise NoSpaceError("full")

        hooks.once("put", "data/", refuse)
        script = "echo $$ > pid; exec cat /dev/urandom"
        with pytest.raises(StorageError):
            hooks.repo.backup_command(["sh", "-c", script])
        wait_until(lambda: not identity.process_exists(int((source / "pid").read_text())))

    def test_a_stream_that_breaks_saves_nothing(self, repo):
        class Broken(io.BytesIO):
            def read(self, size):
                return super().read(size) or os.read(-1, 1)

        with pytest.raises(SourceError):
            repo.backup_stream(Broken(b"half"))
        assert repo.snapshots() == []

    def test_a_stream_does_not_rest_on_a_pack_that_is_lost(self, repo, out):
        repo.backup_stream(io.BytesIO(b"data"))
        packs(repo, "data")[0].unlink()
        with pytest.raises(BackupIncompleteError):
            repo.backup_stream(io.BytesIO(b"data"))
        repo.restore("latest", out)
        assert (out / "stdin").read_text() == "data"


def test_the_parents_totals_stand_in_for_a_scan_until_much_is_new(repo, source, monkeypatch):
    def scans():
        events, archive = [], Archiver.archive

        def slowly(*arguments):
            root = archive(*arguments)
            time.sleep(0.3)
            return root

        with monkeypatch.context() as patch:
            patch.setattr(Archiver, "archive", slowly)
            repo.backup(".", progress=events.append)
        totals = [e.items_total for e in events if isinstance(e, cloudrestic.Progress)]
        return [e.files for e in events if isinstance(e, cloudrestic.ScanDone)], totals[-1]

    write(source, {"a": "1", "b": "2"})
    assert (scans(), scans()) == (([2], 2), ([], 2))
    write(source, {"c": "3"})
    assert scans() == ([3], 3)


def test_the_parent_of_a_vast_directory_is_compared_piece_by_piece(repo, source, monkeypatch):
    monkeypatch.setattr("cloudrestic.operations.backup.parent._HUGE_DIRECTORY", 5)
    monkeypatch.setattr("cloudrestic.operations.backup.parent._AT_A_TIME", 3)
    write(source, {f"{number:02}": "old" for number in range(20)})
    repo.backup(".")
    for number in range(2, 10):
        os.unlink(f"{number:02}")
    write(source, {"12": "changed", "14-new": "new"})
    result = repo.backup(".")
    summary = result.summary
    assert (summary.files_new, summary.files_changed, summary.files_unmodified) == (1, 1, 11)
    assert result.snapshot.tree == repo.backup(".", BackupOptions(force=True)).snapshot.tree


@pytest.mark.parametrize("size", [9, MIB])
@pytest.mark.parametrize("singly", [False, True])
def test_a_file_that_is_swapped_after_its_listing_is_saved_as_the_one_that_was_read(
    repo, source, out, monkeypatch, size, singly
):
    write(source, {"src/d/f": b"o" * size, "other/f": b"n" * size})
    os.chmod("other/f", 0o600)
    os.setxattr("other/f", "user.a", b"1")
    entries, options = DiskSource.entries, BackupOptions(report_items=singly)

    def swap():
        for old, new in (("src/d", "aside"), ("other", "src/d"), ("aside", "other")):
            os.rename(old, new)

    def swapping(disk, directory):
        listed = list(entries(disk, directory))
        if directory and directory.node.name == b"d":
            swap()
        return iter(listed)

    with monkeypatch.context() as patch:
        patch.setattr(DiskSource, "entries", swapping)
        repo.backup("src", options)
    repo.restore("latest", out / "1")
    assert describe(out / "1/src/d") == describe("src/d")
    swap()
    repo.backup("src", options)
    repo.restore("latest", out / "2")
    assert describe(out / "2/src/d") == describe("src/d")


@pytest.mark.parametrize(
    ("after", "ends_first"), [(b"d", False), (b"deeper", False), (b"deeper", True)]
)
@pytest.mark.parametrize("singly", [False, True])
def test_a_directory_that_becomes_a_symlink_is_never_followed_in_silence(
    repo, source, monkeypatch, after, ends_first, singly
):
    write(source, {"src/d/deeper/f": "mine", "outside/deeper/f": "not mine"})
    entries = DiskSource.entries

    def swap():
        os.rename("src/d", "aside")
        os.symlink("../outside", "src/d")

    def swapping(disk, directory):
        listing = entries(disk, directory)
        name = directory and directory.node.name
        if ends_first and name == b"d":  # The walk leaves `d` before the file is read.
            listing = list(listing)
        if name == after:
            listing = list(listing) if ends_first else listing
            swap()
        return iter(listing)

    monkeypatch.setattr(DiskSource, "entries", swapping)
    with pytest.raises(BackupIncompleteError) as caught:
        repo.backup("src", BackupOptions(report_items=singly))
    assert "replaced by a symlink" in caught.value.result.problems[0].message


@pytest.mark.parametrize("path", ["link/d", "link/d/f"])
def test_a_file_may_be_replaced_behind_a_symlink_that_the_user_named(
    repo, source, monkeypatch, path
):
    write(source, {"real/d/f": "old", "new": "newer"})
    os.symlink("real", "link")
    opening = DiskSource.open

    def replacing(disk, file, offset):
        os.rename("new", "real/d/f")
        return opening(disk, file, offset)

    monkeypatch.setattr(DiskSource, "open", replacing)
    monkeypatch.setattr(DiskSource, "read_small", lambda disk, files: [None] * len(files))
    result = repo.backup(path, BackupOptions(report_items=True))
    assert result.summary.total_bytes_processed == len("newer")
