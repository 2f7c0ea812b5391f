"""The store for a local directory."""

import errno
import fcntl
import os
import stat

import pytest

from cloudrestic_backends import ConflictError, NoSpaceError, NotFoundError, StoreError, open_store


@pytest.fixture
def store(tmp_path):
    return open_store(str(tmp_path))


def failing(number):
    def call(*arguments):
        raise OSError(number, os.strerror(number))

    return call


def test_data_is_synced_before_it_has_its_name_and_the_folder_after(store, tmp_path, monkeypatch):
    synced = []

    def fsync(fd):
        path = os.path.relpath(os.readlink(f"/proc/self/fd/{fd}"), tmp_path)
        synced.append((path.partition("-tmp-")[0], (tmp_path / "d/k").exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    store.put("d/k", b"data")
    assert synced == [(".", False), ("d/k", False), ("d", True)]


@pytest.mark.parametrize(
    ("number", "kind"), [(errno.ENOSPC, NoSpaceError), (errno.EIO, StoreError)]
)
def test_a_failed_sync_leaves_no_file(store, tmp_path, monkeypatch, number, kind):
    monkeypatch.setattr(os, "fsync", failing(number))
    with pytest.raises(kind, match=os.strerror(number)):
        store.put("k", b"data")
    assert os.listdir(tmp_path) == []


def test_a_file_system_without_chmod_or_hard_links_works(store, monkeypatch):
    monkeypatch.setattr(os, "fchmod", failing(errno.EPERM))
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    store.put("k", b"one", if_absent=True)
    with pytest.raises(ConflictError):
        store.put("k", b"two", if_absent=True)
    assert store.get("k") == b"one"


@pytest.mark.parametrize(
    ("config", "file", "folder"), [(0o400, 0o400, 0o700), (0o440, 0o440, 0o770)]
)
def test_the_group_gets_new_files_only_if_it_may_read_config(store, tmp_path, config, file, folder):
    store.put("config", b"")
    (tmp_path / "config").chmod(config)
    store.put("d/k", b"")
    modes = [stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("d/k", "d")]
    assert modes == [file, folder]


def test_no_key_leads_out_of_the_folder(store):
    for key in ("../x", "/x", "a/../../x"):
        with pytest.raises(StoreError, match="points outside"):
            store.put(key, b"")


def test_a_fifo_or_a_symlink_loop_does_not_hang(store, tmp_path):
    store.put("d/k", b"")
    os.mkfifo(tmp_path / "d/fifo")
    os.symlink(".", tmp_path / "d/loop")
    assert [info.key for info in store.list()] == ["d/k"]
    with pytest.raises(NotFoundError):
        store.get("d/fifo")


@pytest.mark.parametrize(
    ("answer", "calls"), [(0, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, None)]
)
def test_the_drives_cache_is_flushed_where_fsync_does_not(store, monkeypatch, answer, calls):
    made = []

    def full_sync(fd, command):
        assert command == 51
        made.append("full")
        if answer:
            failing(answer)()

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda fd: made.append("plain"))
    if calls:
        store.put("k", b"data")
        assert made == calls * 2  # The file, and then its folder.
    else:
        with pytest.raises(StoreError, match="Input/output error"):
            store.put("k", b"data")


def test_a_share_that_keeps_read_only_files_replaces_and_deletes(store, tmp_path, monkeypatch):
    def unless_read_only(call):
        def strict(*paths):
            if os.path.exists(paths[-1]) and not os.stat(paths[-1]).st_mode & stat.S_IWUSR:
                raise PermissionError(errno.EACCES, "Permission denied")
            call(*paths)

        return strict

    for name in ("unlink", "rename"):
        monkeypatch.setattr(os, name, unless_read_only(getattr(os, name)))
    store.put("k", b"first", if_absent=True)
    store.put("k", b"second")
    assert (store.get("k"), os.listdir(tmp_path)) == (b"second", ["k"])
    store.delete(["k"])
    assert os.listdir(tmp_path) == []


def test_only_the_sync_of_a_folder_may_answer_that_there_is_none(store, monkeypatch):
    def folders_decline(fd):
        if stat.S_ISDIR(os.fstat(fd).st_mode):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    monkeypatch.setattr(os, "fsync", folders_decline)
    store.put("d/k", b"data")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOENT))
    with pytest.raises(StoreError):
        store.put("d/other", b"data")
    assert [info.key for info in store.list()] == ["d/k"]
