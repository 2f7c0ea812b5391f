"""The C functions that list, read and create files in batches."""

import errno
import os

import pytest

from cloudrestic import native
from tests.support.trees import listing, write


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


def test_only_a_regular_file_of_the_expected_size_is_read(source):
    write(source, {"f": "12345", "empty": ""})
    os.symlink("f", "link")
    os.mkfifo("fifo")
    odd = [(b"f", 4), (b"f", 6), (b"link", 5), (b"fifo", 0), (b"gone", 1), (b"/proc/self/stat", 0)]
    assert native.read_files(((b"f", 5), (b"empty", 0), *odd)) == [b"12345", b""] + [None] * 6


@pytest.mark.parametrize("path", [b"..", b"d/../..", b"link", b"link/e", b"d/f", b"n" * 300])
def test_nothing_but_real_directories_below_the_root_can_be_opened(source, path):
    write(source, {"d/e/f": "", "d/f": ""})
    os.symlink("d", "link")
    root = os.open(".", os.O_PATH)
    os.close(native.open_beneath(root, b"/d/e"))
    with pytest.raises(OSError):
        native.open_beneath(root, path)
    os.close(root)


def test_creating_files_follows_nothing_and_leaves_nothing_behind(source):
    write(source, {"d/taken": "mine", "d/folder/f": ""})
    os.symlink("elsewhere", "d/link")
    metadata = os.getuid(), os.getgid(), 0o640, 5, -1_500_000_000
    names = [b"taken", b"link", b"folder", b"../up", b"n" * 254]
    root = os.open(".", os.O_PATH)
    made = native.create_files(root, b".part", tuple((b"d", n, b"data", *metadata) for n in names))
    os.close(root)
    assert made == [True, True, False, False, False]
    assert listing(source) == ["d", "d/folder", "d/folder/f", "d/link", "d/taken"]
    assert (source / "d/taken").read_text() == "data"
    assert (os.lstat("d/link").st_mode, os.stat("d/link").st_mtime_ns) == (0o100640, -1_500_000_000)
