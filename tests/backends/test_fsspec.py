"""File systems of fsspec that differ from the common ones, as stores and as sources."""

import io
import os
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest

import cloudrestic
from cloudrestic_backends import Transport, open_store
from cloudrestic_backends.bucket import open_bucket
from tests.support.buckets import content
from tests.support.loopback import serving
from tests.support.servers import SFTP_SERVER, running_webdav
from tests.support.trees import stored, write


def test_webdav_holds_a_repository_and_is_a_source(tmp_path, source):
    write(source, {"d/f": "content"})
    with running_webdav(tmp_path) as address:
        options = {"webdav.base_url": f"http://{address}"}
        write(tmp_path / "data", {"files/d/f": "remote", "files/empty": ""})
        with cloudrestic.init("webdav://repo", password="x", options=options) as repo:
            repo.backup(".")
            repo.backup("webdav://files", cloudrestic.BackupOptions(source_options=options))
            assert repo.check(cloudrestic.CheckOptions(read_data=True)).ok
            assert content(repo, "latest", "/d/f") == b"remote"


class Pages(SimpleHTTPRequestHandler):
    """Index pages with links that sort them, and no length for a file named `streamed`."""

    def list_directory(self, path):
        page = super().list_directory(path).read()
        return io.BytesIO(page + b'<a href="?C=N">Name</a><a href="./">.</a><a href="#top">^</a>')

    def send_header(self, name, value):
        if name != "Content-Length" or not self.path.endswith(("/", "streamed")):
            super().send_header(name, value)


@pytest.fixture
def web(source):
    handler = partial(Pages, directory=source)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, serving(server):
        yield f"http://127.0.0.1:{server.server_port}"


@pytest.fixture(params=["memory", "http"])
def listed(request, source, web):
    """The URL of a folder with the file `f`, and a function that rewrites that file."""
    if request.param == "memory":
        url = f"memory://{os.urandom(8).hex()}"
        yield url, partial(fsspec.filesystem("memory").pipe, f"{url}/f")
        return

    def rewrite(data):
        (source / "f").write_bytes(data)
        os.utime(source / "f", (data[0] * 1000,) * 2)

    yield web, rewrite


def test_a_listed_file_is_read_at_once_and_again_only_after_a_change(repo, listed):
    url, rewrite = listed
    rewrite(b"old")
    bucket = open_bucket(url, {}, Transport())
    (item,) = bucket.list_items("", None, deep=False).items
    assert bucket.read(item, 0, 3)[0] == b"old"
    assert [repo.backup(url).summary.files_unmodified for _ in range(2)] == [0, 1]
    rewrite(b"new")
    assert content(repo, repo.backup(url).snapshot, "/f") == b"new"


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_a_web_source_has_the_names_of_its_files(repo, source, web, cache):
    names = ["100%41", "a b/h#q?", "é"]
    write(source, {name: name for name in names})
    (source / "empty").mkdir()
    assert repo.backup(cache + web).snapshot.paths == (web,)
    assert stored(repo) == sorted([*names, "a b"])
    assert [content(repo, "latest", f"/{name}").decode() for name in names] == names


def test_a_web_source_that_would_give_other_bytes_is_reported(repo, source, web):
    write(source, {"f": "1", "streamed": "content"})
    with pytest.raises(cloudrestic.InputError, match="query") as raised:
        repo.backup(f"{web}/?token=secret")
    assert "secret" not in str(raised.value)
    with pytest.raises(cloudrestic.BackupIncompleteError, match="does not give its size"):
        repo.backup(web)
    assert stored(repo) == ["f"]


@pytest.mark.parametrize("kind", ["http", "sftp"])
def test_a_file_that_changes_within_the_second_of_a_backup_is_read_again(repo, source, web, kind):
    url = web if kind == "http" else f"sftp://127.0.0.1{source}"
    options = {} if kind == "http" else {"command": SFTP_SERVER}
    second = int(time.time()) + 600  # As if the server's clock were ahead.
    for data in (b"old", b"new"):
        (source / "f").write_bytes(data)
        os.utime(source / "f", (second, second))
        result = repo.backup(url, cloudrestic.BackupOptions(source_options=options))
        assert content(repo, result.snapshot, "/f") == data


def test_a_fifo_on_an_sftp_source_is_not_saved_as_an_empty_file(repo, source):
    write(source, {"f": "1"})
    os.mkfifo(source / "fifo")
    options = cloudrestic.BackupOptions(source_options={"command": SFTP_SERVER})
    with pytest.raises(cloudrestic.BackupIncompleteError, match="not a regular file"):
        repo.backup(f"sftp://127.0.0.1{source}", options)
    assert stored(repo) == ["f"]


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_a_cache_in_the_location_never_gives_old_bytes(tmp_path, cache):
    store = open_store(f"{cache}::file://{tmp_path}")
    for data in (b"old", b"new"):
        open_store(str(tmp_path)).put("k", data)
        assert store.get("k") == data
