"""The fsspec file system: what other libraries need of it, special files, and `latest`."""

import asyncio
import os
import stat

import fsspec
import pytest

import cloudrestic
from cloudrestic.repository import snapshots
from tests.support.repositories import crafting
from tests.support.trees import listing, write

UNREADABLE = ["block", "char", "dangling", "fifo", "ping", "pong", "socket", "to-fifo"]


@pytest.fixture
def fs(hooks):
    return fsspec.filesystem("cloudrestic", repository=hooks.repo, skip_instance_cache=True)


@pytest.fixture
def special(repo):
    kinds = {"block": stat.S_IFBLK, "char": stat.S_IFCHR, "fifo": stat.S_IFIFO}
    kinds["socket"] = stat.S_IFSOCK
    links = {"dangling": "no", "ping": "pong", "pong": "ping", "to-fifo": "fifo"}
    links |= {"to-file": "a", "up": ".."}
    with crafting(repo) as craft:
        nodes = [craft.node(name.encode(), kind | 0o600) for name, kind in kinds.items()]
        nodes += [craft.symlink(name.encode(), to.encode()) for name, to in links.items()]
        nodes += [craft.file(b"a", b"1"), craft.dir(b"z", craft.file(b"[b]", b"22"))]
        craft.root = craft.tree(craft.dir(b"d", *sorted(nodes, key=lambda node: node.name)))


def test_it_can_be_opened_and_read_as_zarr_does(repo, source):
    write(source, {"a.zarr/zarr.json": "{}", "a.zarr/c/0": "chunk"})
    repo.backup(".")
    standard = {"asynchronous": True, "loop": None, "batch_size": 4, "use_listings_cache": False}
    fs, path = fsspec.url_to_fs("cloudrestic://latest/a.zarr", repository=repo, **standard)
    assert not fs.async_impl  # So zarr calls it from many threads.

    async def read():
        calls = (asyncio.to_thread(fs.cat_file, f"{path}/c/0", start=n) for n in (None, 1, -2))
        return await asyncio.gather(*calls)

    assert asyncio.run(read()) == [b"chunk", b"hunk", b"nk"]
    ranges = (1, 3), (3, 2), (1, -9), (2, 99), (9, None)
    assert [fs.cat_file(f"{path}/c/0", *r) for r in ranges] == [b"chunk"[slice(*r)] for r in ranges]
    with pytest.raises(FileNotFoundError):
        fs.cat_file(f"{path}/.zarray")
    with pytest.raises(cloudrestic.InputError, match="no storage option host"):
        fsspec.filesystem("cloudrestic", repository=repo, host="a typo")


@pytest.mark.parametrize("path", ["latest/d", "latest/d/[!u]*"])
def test_get_leaves_out_what_cannot_be_read_and_says_so(special, fs, out, caplog, path):
    fs.get(path, str(out), recursive=True)
    files = {name: (out / name).read_text() for name in listing(out) if (out / name).is_file()}
    assert files == {"a": "1", "to-file": "1", "z/[b]": "22"}
    warned = [message.split(":")[0] for message in caplog.messages]
    assert warned == [f"leaving out latest/d/{name}" for name in UNREADABLE]


def test_every_walk_passes_special_files_and_broken_links(special, fs):
    files = {"latest/d/a": b"1", "latest/d/to-file": b"1", "latest/d/z/[b]": b"22"}
    assert fs.cat("latest/d", recursive=True) == fs.cat("latest/d/**") == files
    assert (fs.cat("latest/d/a", recursive=True), fs.du("latest")) == (b"1", 4)
    found = fs.find("latest")
    assert set(found) == {*files, *(f"latest/d/{name}" for name in [*UNREADABLE, "up"])}
    assert sum(fs.sizes(found)) == 4
    assert [fs.exists(f"latest/d/{n}") for n in ("dangling", "ping", "fifo")] == [
        False,
        False,
        True,
    ]
    assert fs.info("latest/d/up/d/a")["size"] == 1


@pytest.mark.parametrize("name", ["fifo", "dangling", "ping", "missing"])
def test_asking_for_an_unreadable_file_by_name_is_an_error(special, fs, out, name):
    for recursive in (False, True):
        with pytest.raises(OSError):
            fs.get(f"latest/d/{name}", str(out), recursive=recursive)
        with pytest.raises(OSError):
            fs.cat(f"latest/d/{name}", recursive=recursive)


def test_latest_is_always_current_and_decodes_each_snapshot_once(
    repo, source, hooks, fs, monkeypatch
):
    def back_up(text):
        write(source, {"f": text})
        return repo.backup(".").snapshot

    def decodes_to_read(text):
        decoded.clear()
        assert fs.cat("latest/f") == text
        return len(decoded)

    decoded, decode = [], snapshots.decode_snapshot
    monkeypatch.setattr(snapshots, "decode_snapshot", lambda *a: decoded.append(a) or decode(*a))
    back_up("1")
    back_up("22")
    assert decodes_to_read(b"22") == 2
    hooks.requests.clear()
    assert (decodes_to_read(b"22"), hooks.requests) == (0, [("list", "snapshots/")])
    newest = back_up("333")
    assert decodes_to_read(b"333") == 1
    os.unlink(f"{repo.url}/snapshots/{newest.id}")
    assert decodes_to_read(b"22") == 0
    assert not fs.exists(f"{newest.short_id}/f")
    write(source.parent, {f"repo/snapshots/{'0' * 64}": "a damaged snapshot may be the latest"})
    for _ in range(2):
        with pytest.raises(cloudrestic.DamageError):
            fs.cat("latest/f")


@pytest.mark.parametrize("method", ["get", "cat", "find", "du", "glob", "walk"])
def test_one_call_reads_one_snapshot_while_a_backup_finishes(repo, source, hooks, fs, out, method):
    def back_up_once(verb, key):
        if (verb, key) == ("list", "index/") and not os.path.exists("d/new"):
            write(source, {"d/new": "x", "d/old": "changed"})
            repo.backup(".")

    write(source, {"d/old": "1"})
    repo.backup(".")
    hooks.before = back_up_once
    calls = {
        "get": lambda: fs.get("latest/d", str(out), recursive=True) or os.listdir(out) == ["old"],
        "cat": lambda: fs.cat("latest", recursive=True) == {"latest/d/old": b"1"},
        "find": lambda: fs.find("latest") == ["latest/d/old"],
        "du": lambda: fs.du("latest") == 1,
        "glob": lambda: fs.glob("latest/*/*") == ["latest/d/old"],
        "walk": lambda: [files for _, _, files in fs.walk("latest")] == [[], ["old"]],
    }
    assert calls[method]()
    assert fs.cat("latest/d/new") == b"x"
