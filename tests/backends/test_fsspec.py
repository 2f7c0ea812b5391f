"""File systems of fsspec that differ from the common ones, as stores and as sources."""

import os
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest

import cloudrestic
from cloudrestic_backends import Transport, open_store
from cloudrestic_backends.bucket import open_bucket
from tests.support.buckets import content
from tests.support.loopback import serving
from tests.support.servers import running_webdav
from tests.support.trees import write


def test_webdav_holds_a_repository_and_is_a_source(tmp_path, source):
    write(source, {"d/f": "content"})
    with running_webdav(tmp_path) as address:
        options = {"webdav.base_url": f"http://{address}"}
        write(tmp_path / "data", {"files/d/f": "remote"})
        with cloudrestic.init("webdav://repo", password="x", options=options) as repo:
            repo.backup(".")
            repo.backup("webdav://files", cloudrestic.BackupOptions(source_options=options))
            assert repo.check(cloudrestic.CheckOptions(read_data=True)).ok
            assert content(repo, "latest", "/d/f") == b"remote"


@pytest.fixture(params=["memory", "http"])
def listed(request, source):
    """The URL of a folder with the file `f`, and a function that rewrites that file."""
    if request.param == "memory":
        url = f"memory://{os.urandom(8).hex()}"
        yield url, partial(fsspec.filesystem("memory").pipe, f"{url}/f")
        return

    def rewrite(data):
        (source / "f").write_bytes(data)
        os.utime(source / "f", (data[0] * 1000,) * 2)

    handler = partial(SimpleHTTPRequestHandler, directory=source)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, serving(server):
        yield f"http://127.0.0.1:{server.server_port}", rewrite


def test_a_listed_file_is_read_at_once_and_again_only_after_a_change(repo, listed):
    url, rewrite = listed
    rewrite(b"old")
    bucket = open_bucket(url, {}, Transport())
    (item,) = bucket.list_items("", None, deep=False).items
    assert bucket.read(item, 0, 3)[0] == b"old"
    assert [repo.backup(url).summary.files_unmodified for _ in range(2)] == [0, 1]
    rewrite(b"new")
    assert content(repo, repo.backup(url).snapshot, "/f") == b"new"


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_a_cache_in_the_location_never_gives_old_bytes(tmp_path, cache):
    store = open_store(f"{cache}::file://{tmp_path}")
    for data in (b"old", b"new"):
        open_store(str(tmp_path)).put("k", data)
        assert store.get("k") == data
