"""The C functions that list, read and create files in batches."""

import errno
import os
import shutil

import pytest

from cloudrestic import native
from cloudrestic.format.batch import Batch
from cloudrestic.format.file_run import UNCHANGED, FileRun, PlainFile
from cloudrestic.format.printable import flips
from tests.support.trees import MIB, listing, write


@pytest.fixture
def target(source):
    root = os.open(".", os.O_PATH)
    yield native.Target(root)
    os.close(root)


def record(name, **fields):
    owner = {"uid": os.getuid(), "gid": os.getgid()}
    return PlainFile(name=name, **{"permissions": 0o640, **owner, **fields}).record()


def in_runs(*names, largest=MIB, device=None):
    plain = largest, os.stat(".").st_dev if device is None else device, False, False
    results = native.stat_files(names, True, (*plain, flips().tobytes()))
    return [FileRun(r).names() if isinstance(r, bytearray) else None for r in results]


def test_stat_agrees_with_python_and_gives_errors_in_place(source):
    write(source, {"f": "12345"})
    os.utime("f", ns=(-1, 15_000_000_000 * 10**9 + 7))  # Beyond 64 bits of nanoseconds.
    os.setxattr("f", "user.a", b"")
    found, missing = native.stat_files((b"f", b"nothing"), True)
    s = os.lstat("f")
    assert tuple(found) == (
        *(s.st_mode, s.st_ino, s.st_dev, s.st_nlink, s.st_uid, s.st_gid, 5, 0),
        *(-1, s.st_mtime_ns, s.st_ctime_ns, True),
    )
    assert missing == errno.ENOENT


def test_only_plain_files_come_in_runs(source):
    odd = ["attribute", "setuid", "future", "large", "a&b", "a\xa0b", "folder/f"]
    write(source, dict.fromkeys(["a", "b", "é", *odd], "x") | {"large": "12"})
    os.setxattr("attribute", "user.a", b"")
    os.chmod("setuid", 0o4755)
    os.utime("future", ns=(0, 15_000_000_000 * 10**9))
    os.symlink("a", "link")
    for name in map(os.fsencode, [*odd[:-1], "folder", "link", "gone"]):
        found = in_runs(b"a", b"b", name, "é".encode(), largest=1)
        assert found == [[b"a", b"b"], None, ["é".encode()]], name
    assert in_runs(b"a", device=os.stat(".").st_dev + 1) == [None]


def test_a_run_ends_at_another_owner_and_before_it_is_too_large(source, as_root):
    write(source, dict.fromkeys("abc", "") | dict.fromkeys("def", MIB))
    os.chown("b", 0, 1)
    assert in_runs(*b"a b c d e f".split()) == [[b"a"], [b"b"], [b"c", b"d", b"e"], [b"f"]]


def test_only_the_regular_file_that_was_listed_is_read(source):
    def listed(name, size, **changes):
        s = os.lstat(name if os.path.lexists(name) else "f")
        fields = {"inode": s.st_ino, "mtime_ns": s.st_mtime_ns, "ctime_ns": s.st_ctime_ns}
        return PlainFile(name=name, size=size, **fields | changes)

    write(source, {"f": "12345", "empty": "", "last": "6"})
    os.utime("f", ns=(0, -5))
    os.symlink("f", "link")
    os.mkfifo("fifo")
    odd = [(b"f", 4), (b"f", 6), (b"link", 5), (b"fifo", 0), (b"gone", 1), (b"/proc/self/stat", 0)]
    files = [listed(*each) for each in [(b"f", 5), (b"empty", 0), *odd]]
    files += [listed(b"f", 5, **{field: 1}) for field in ("inode", "mtime_ns", "ctime_ns")]
    wanted = tuple((f.name, f.size, (f.inode, f.mtime_ns, f.ctime_ns)) for f in files)
    assert native.read_files(wanted) == [b"12345", b""] + [None] * 9
    files += [listed(b"f", 1 << 40), listed(b"last", 1), listed(b"f", 5, state=UNCHANGED)]
    run = FileRun(bytearray().join(map(PlainFile.record, files)))
    lost = run.part(0, 1)
    read = Batch(*native.read_runs(((b".", run.records), (b"nowhere", lost.records))))
    assert [blob.data for blob in read.blobs()] == [b"12345", b"6"]
    assert (run.states(), lost.states()) == (b"nn" + b"?" * 10 + b"nu", b"?")


@pytest.mark.parametrize("path", [b"..", b"d/../..", b"link", b"link/e", b"d/f", b"n" * 300])
def test_nothing_but_real_directories_below_the_root_can_be_opened(source, target, path):
    write(source, {"d/e/f": "", "d/f": ""})
    os.symlink("d", "link")
    os.close(target.open_directory(b"/d/e"))
    with pytest.raises(OSError):
        target.open_directory(path)


def reached(target, path):
    fd = target.open_directory(path.encode())
    try:
        return os.path.samestat(os.fstat(fd), os.stat(f"./{path}"))
    finally:
        os.close(fd)


def test_each_directory_is_reached_from_any_other(source, target):
    paths = ["", "/a", "/a/b", "/a/b/c", "/a/b/c/d", "/a/b/c/dd", "/a/b/cc/d", "/aa/b", "a//b/c/"]
    for path in paths:
        os.makedirs(f"./{path}", exist_ok=True)
    assert all(reached(target, a) and reached(target, b) for a in paths for b in paths)


def test_the_way_up_from_a_directory_that_was_moved_or_removed_is_not_trusted(source, target):
    write(source, {"a/b/c/d/f": "", "a/b/c/e/f": "", "elsewhere/e/f": ""})
    assert reached(target, "/a/b/c/d")
    os.rename("a/b/c/d", "elsewhere/d")
    assert reached(target, "/a/b/c/e")
    shutil.rmtree("a/b/c/e")
    os.mkdir("a/b/c/e")
    assert reached(target, "/a/b/c/e")


@pytest.mark.parametrize("are_free", [False, True])
def test_creating_files_follows_nothing_and_leaves_nothing_behind(source, target, are_free):
    write(source, {"d/taken": "mine", "d/folder/f": ""})
    os.symlink("elsewhere", "d/link")
    names = [b"new", b"taken", b"link", b"folder", b"../up", b"n" * 254]
    run = b"".join(record(name, atime_ns=5, mtime_ns=-1_500_000_000) for name in names)
    files = tuple((b"d", run, number, b"data") for number in range(len(names)))
    assert target.create_files(files, b".part", are_free) == [3, 4, 5]
    assert listing(source) == ["d", "d/folder", "d/folder/f", "d/link", "d/new", "d/taken"]
    for name in ("d/new", "d/taken", "d/link"):
        assert (os.lstat(name).st_mode, os.stat(name).st_mtime_ns) == (0o100640, -1_500_000_000)
        assert (source / name).read_text() == "data"
    with pytest.raises(IndexError):
        target.create_files(((b"d", run, len(names), b""),), b".part", are_free)


def test_a_directory_is_finished_only_if_it_has_all_its_names_and_no_attributes(source, target):
    write(source, {"d/a": "", "d/b": "", "marked/a": ""})
    os.setxattr("marked", "user.a", b"")
    wanted = record(b"", permissions=0o1750, mtime_ns=7)
    assert target.finish_directories(((b"d", wanted, 3), (b"marked", wanted, 1))) == [0, 1]
    assert 7 not in (os.stat("d").st_mtime_ns, os.stat("marked").st_mtime_ns)
    assert target.finish_directories(((b"d", wanted, 2), (b"gone", wanted, 0))) == [1]
    assert (os.stat("d").st_mode, os.stat("d").st_mtime_ns) == (0o41750, 7)
