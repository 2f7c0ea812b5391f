"""Both sides of the platform package keep the same contract."""

import errno
import fcntl
import os
import stat
import time

import pytest

from cloudrestic.platform import linux, portable
from tests.support.trees import MIB, listing, noise, write


@pytest.fixture(params=[linux, portable], ids=["linux", "portable"])
def side(request):
    return request.param


@pytest.fixture
def parent(side, source):
    fd = os.open(source, side.SEARCH_DIRECTORY)
    yield fd
    os.close(fd)


def test_chmod_reaches_a_closed_directory_and_follows_no_symlink(side, parent):
    os.mkdir("closed", 0)
    os.symlink("closed", "link")
    with pytest.raises(OSError, match="another type of file"):
        side.chmod_at(parent, b"link", stat.S_IFDIR | 0o777, b"link")
    assert os.stat("closed").st_mode == stat.S_IFDIR
    side.chmod_at(parent, b"closed", stat.S_IFDIR | 0o750, b"closed")
    assert os.stat("closed").st_mode == stat.S_IFDIR | 0o750


def test_an_address_keeps_to_the_open_directory_when_its_path_is_swapped(side, source):
    write(source, {"d/f": "ours", "elsewhere/f": "not ours"})
    parent = os.open("d", side.SEARCH_DIRECTORY)
    os.rename("d", "moved")
    os.symlink("elsewhere", "d")
    path, dir_fd = side.address_at(parent, b"f", b"d/f")
    assert os.path.samestat(os.lstat(path, dir_fd=dir_fd), os.stat("moved/f"))
    os.close(parent)


def test_files_links_and_only_empty_directories_are_removed(side, parent, source):
    write(source, {"file": "", "full/f": ""})
    os.mkdir("empty")
    os.symlink("full", "link")
    for name in (b"file", b"empty", b"link"):
        side.remove_at(parent, name)
    with pytest.raises(OSError, match="not empty"):
        side.remove_at(parent, b"full")
    assert listing(source) == ["full", "full/f"]


def test_content_is_copied_whole_in_spite_of_short_writes(side, source, monkeypatch):
    data, real = noise(2 * MIB + 5), os.write
    write(source, {"from": data})
    monkeypatch.setattr(os, "write", lambda fd, piece: real(fd, piece[:300_000]))
    with open("from", "rb") as reading, open("to", "wb") as writing:
        side.copy_content(reading.fileno(), writing.fileno())
    assert (source / "to").read_bytes() == data


def test_attributes_go_by_path_or_descriptor_and_never_through_a_symlink(side, source):
    write(source, {"f": ""})
    os.symlink("f", "link")
    with open("f") as file:
        side.set_xattr(file.fileno(), "user.é".encode(), b"\0\xff")
        side.set_xattr(b"f", b"user.empty", b"")
        assert side.get_xattr(file.fileno(), b"user.empty") == b""
        side.remove_xattr(file.fileno(), b"user.empty")
    with pytest.raises(ValueError, match="null"):
        side.set_xattr(b"f", b"user.a\0b", b"")
    with pytest.raises(PermissionError):
        side.set_xattr(b"link", b"user.b", b"")
    with pytest.raises(OSError) as raised:
        side.get_xattr(b"f", b"user.empty")
    assert raised.value.errno == side.NO_SUCH_XATTR
    assert (side.list_xattrs(b"f"), side.list_xattrs(b"link")) == (["user.é".encode()], [])
    assert side.get_xattr(b"f", "user.é".encode()) == b"\0\xff"


def test_the_steady_clock_counts_nanoseconds(side):
    before = side.steady_ns()
    time.sleep(0.05)
    assert 5 * 10**7 <= side.steady_ns() - before < 10**10


def test_only_linux_trusts_a_process_id():
    assert (bool(linux.pid_scope()), portable.pid_scope()) == (True, "")


def test_a_failure_to_flush_the_drives_cache_is_raised(source, monkeypatch):
    def full_sync(fd, command):
        raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    with open("f", "wb") as file:
        answer = errno.ENOTSUP  # A network file system gets a plain fsync.
        portable.flush_to_disk(file.fileno())
        answer = errno.EIO
        with pytest.raises(OSError, match="Input/output error"):
            portable.flush_to_disk(file.fileno())
