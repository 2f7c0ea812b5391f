"""An entry that is listed but unreadable counts as deleted only if a second check confirms it."""

import errno
import os
import sys
import threading
from dataclasses import replace
from urllib.parse import quote

import pytest
from fsspec.asyn import AsyncFileSystem

import cloudrestic
from cloudrestic import BackupOptions
from cloudrestic.files.disk import listing as disk_listing
from cloudrestic.files.disk import source as disk_source
from cloudrestic_backends import NotFoundError
from cloudrestic_backends.bucket import Listing
from cloudrestic_backends.s3.bucket import S3Bucket
from tests.support.buckets import S3Folder, back_up, data_of, fill, restore, update
from tests.support.histories import incomplete, readable
from tests.support.mock_s3 import Reply, refusal, running_mock_s3
from tests.support.trees import MIB, stored, write

KEYS = ["c++/main.cc", "plain.txt", "two words.txt", "Älbum/cover.jpg"]


def files_in(repo):
    return sorted(path[1:].decode() for path, node in repo.ls("latest") if node.type == "file")


@pytest.mark.parametrize("prefix", ["", "my data/"])
@pytest.mark.parametrize("spell", [quote, str], ids=["encoded", "as they are"])
def test_a_server_that_does_not_say_how_it_spells_keys_loses_none(repo, spell, prefix):
    keys = sorted([*KEYS, "100%25", "a%20b"])

    def answer(request):
        if request.key:
            return None
        start, cut = request.query["prefix"], request.query.get("delimiter", "\0")
        rests = (key[len(start) :] for key in mock.objects if key.startswith(start))
        items = "".join(
            f"<CommonPrefixes><Prefix>{spell(start + part + slash)}</Prefix></CommonPrefixes>"
            if slash
            else f"<Contents><Key>{spell(start + part)}</Key><Size>1</Size></Contents>"
            for part, slash in sorted({rest.partition(cut)[:2] for rest in rests})
        )
        return Reply(body=f"<R><IsTruncated>false</IsTruncated>{items}</R>".encode())

    with running_mock_s3() as mock:
        mock.objects, mock.intercept = {prefix + key: b"x" for key in keys}, answer
        options = BackupOptions(source_options={"endpoint": mock.endpoint})
        repo.backup(f"s3://bucket/{prefix}", options)
    assert files_in(repo) == keys


@pytest.fixture
def listing(monkeypatch):
    """`listing(edit)` passes each page through `edit(prefix, items)`."""
    real = S3Bucket.list_items

    def use(edit):
        def list_items(bucket, prefix, cursor, *, deep):
            page = real(bucket, prefix, cursor, deep=deep)
            return Listing(edit(prefix, page.items), page.next)

        monkeypatch.setattr(S3Bucket, "list_items", list_items)

    return use


def test_keys_that_are_listed_in_a_form_that_cannot_be_read_are_named(repo, bucket, listing):
    fill(bucket, dict.fromkeys(KEYS, b"x"))
    listing(lambda prefix, items: [replace(item, key=quote(item.key)) for item in items])
    problems = incomplete(lambda: back_up(repo, bucket)).problems
    assert files_in(repo) == ["plain.txt"]
    names = [p.path.decode().removeprefix(f"{bucket.url}/").partition("/")[0] for p in problems]
    assert sorted(names) == ["%C3%84lbum", "c%2B%2B", "two%20words.txt"]


def test_a_listed_folder_that_lists_as_empty_is_a_problem(repo, bucket, listing):
    fill(bucket, {"d/f": b"1", "g": b"2"})
    listing(lambda prefix, items: [] if prefix else items)
    (problem,) = incomplete(lambda: back_up(repo, bucket)).problems
    assert problem.message.endswith("/d: it is listed, but lists as empty")


@pytest.mark.parametrize("kind", ["seaweed", "moto", "gcs"])
def test_what_is_deleted_after_its_listing_is_left_out_quietly(repo, new_bucket, calls, kind):
    source, doomed = new_bucket(kind), ["d/e/f", "two words", "z/f"]
    fill(source, dict.fromkeys([*doomed, "a"], b"x"))
    mutex = threading.Lock()

    def delete(verb, subject, *_):
        with mutex:
            while (verb == "read" or subject == "z/") and doomed:
                source.delete(doomed.pop())

    calls.before = delete
    assert back_up(repo, source).ok
    assert files_in(repo) == ["a"]


def test_one_wrong_404_costs_nothing(repo, bucket, calls):
    fill(bucket, {"f": b"x"})
    lies = ["read", "read", "describe"]

    def lie(verb, *_):
        if verb in lies:
            lies.remove(verb)
            raise NotFoundError("cannot read it: no")

    calls.before = lie
    assert back_up(repo, bucket).summary.files_new == 1


def test_a_notification_drops_no_key_if_the_endpoint_has_no_such_bucket(repo, bucket):
    fill(bucket, {"live": b"1", "other": b"2"})
    back_up(repo, bucket)
    with running_mock_s3() as mock, pytest.raises(cloudrestic.SourceError, match="NoSuchBucket"):
        mock.intercept = lambda request: refusal(404, "NoSuchBucket")
        bucket.options = {"endpoint": mock.endpoint}
        update(repo, bucket, "live")
    assert (stored(repo), len(repo.snapshots())) == (["live", "other"], 1)


def test_a_deletion_that_has_no_effect_is_reported(repo, bucket, listing):
    fill(bucket, {"f": b"1"})
    back_up(repo, bucket)
    bucket.put("two words", b"2")
    listing(lambda prefix, items: [replace(item, key=quote(item.key)) for item in items])
    with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
        restore(repo, bucket, delete=True)
    assert "still listed" in raised.value.result.problems[0].message


class FolderView(AsyncFileSystem):
    """Like adlfs, whose `ls` hides keys, and which takes the end of some for a version."""

    objects: dict

    def split_path(self, path):
        bucket, _, key = path.partition("/")
        key, _, version = key.partition("?versionid=")
        return bucket, key, version

    async def _ls(self, path, detail=True, **_):
        if path in self.objects:
            return [await self._info(path)]
        rests = (key[len(path) + 1 :] for key in self.objects if key.startswith(f"{path}/"))
        parts = {rest.partition("/")[:2] for rest in rests}
        return [
            {"name": f"{path}/{part}", "type": "directory", "size": 0}
            if slash
            else self._details(f"{path}/{part}")
            for part, slash in parts
            if part
        ]

    async def _find(self, path, detail=True, **_):
        keys = (key for key in self.objects if key.startswith(f"{path.rstrip('/')}/"))
        return {key.rstrip("/"): self._details(key) for key in keys}

    async def _info(self, path, **_):
        if (key := "/".join(self.split_path(path)[:2])) in self.objects:
            return self._details(key)
        if any(other.startswith(f"{key.rstrip('/')}/") for other in self.objects):
            return {"name": path, "type": "directory", "size": 0}
        raise FileNotFoundError(path)

    async def _cat_file(self, path, start=None, end=None, **_):
        return self.objects[(await self._info(path))["name"]][start:end]

    def _details(self, key):
        return {"name": key, "type": "file", "size": len(self.objects.get(key, b""))}


def test_fsspec_hides_no_key_of_an_object_store(repo, monkeypatch):
    saved, named = ["a//b", "full/in", "n/f", "q", "x", "x/y"], ["full/", "q?versionid=1"]
    objects = {f"con/{key}": key.encode() for key in saved + named} | {"con/n/": b""}
    monkeypatch.setattr(FolderView, "protocol", "oss")
    monkeypatch.setattr(FolderView, "objects", objects, raising=False)
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "oss", FolderView)
    result = incomplete(lambda: repo.backup("oss://con"))
    assert sorted(p.path.decode().removeprefix("oss://con/") for p in result.problems) == named
    assert result.summary.total_bytes_processed == len("".join(saved))


def test_an_empty_directory_of_fsspec_is_no_problem(repo, source):
    write(source, {"f": "x"})
    (source / "d/hollow").mkdir(parents=True)
    assert repo.backup(f"file://{source}").summary.files_new == 1


@pytest.mark.parametrize("step", ["stat", "open", "list"])
def test_a_file_that_is_listed_but_cannot_be_found_is_a_problem(repo, source, monkeypatch, step):
    write(source, {"d/odd/f" if step == "list" else "d/odd": MIB, "d/plain": "x"})

    def failing(call):
        return lambda path, *rest: call(path + b"?" * path.endswith(b"odd"), *rest)

    def stat_files(paths, xattrs, *plain, real=disk_listing.stat_files):
        results = zip(paths, real(paths, xattrs), strict=True)
        return [errno.ENOENT if path.endswith(b"odd") else result for path, result in results]

    if step == "stat":
        monkeypatch.setattr(disk_listing, "stat_files", stat_files)
    else:
        owner, name = (
            (disk_source, "_open_quietly") if step == "open" else (disk_listing, "list_names")
        )
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))
    (problem,) = incomplete(lambda: repo.backup("d")).problems
    assert problem.message.endswith("/d/odd: it is listed, but cannot be found")


def test_a_file_that_goes_and_comes_back_is_saved(repo, source, monkeypatch):
    write(source, {"journal": MIB})
    real, misses = disk_source._open_quietly, [b"?"] * 2
    monkeypatch.setattr(
        disk_source, "_open_quietly", lambda path: real(path + (misses.pop() if misses else b""))
    )
    repo.backup(".")
    assert [path for path, _ in readable(repo)] == ["/journal"]


@pytest.mark.parametrize("url", ["ftp:host:21/backups", "webhdfs:host:/r", "s3a:bucket/r"])
def test_a_remote_location_never_becomes_a_local_folder(cli, source, url):
    assert "hint: " in cli("-r", url, "init", code=1).err
    assert os.listdir(source) == []


@pytest.mark.parametrize("target", ["ftp:host/x", "az:container:/x", "s3:bucket"])
def test_a_remote_target_never_becomes_a_local_folder(cli, repo, source, target):
    write(source, {"f": "x"})
    repo.backup(".")
    assert "put ./ in front" in cli("restore", "latest", "-t", target, code=1).err


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("{}\r", "ends in a carriage return"),
        ("{}\r/below", "contains a carriage return"),
        ("{}\n", "ends in a line feed"),
        ("{}\xa0", "ends in a no-break space"),
        ("\ufeff{}", "starts with a byte-order mark"),
    ],
)
def test_an_invisible_character_in_a_location_is_named(cli, source, s3, bucket, form, name):
    for url in ("repo", s3.url(f"{bucket.prefix}/repo")):
        assert name in cli("-r", form.format(url), "init", code=1).err
    assert (os.listdir(source), data_of(bucket)) == ([], {})


def test_a_location_that_really_has_such_a_character_can_be_reached(cli, repo, s3, bucket):
    odd = S3Folder(s3.client, f"{bucket.prefix}/x\xa0")
    odd.put("f", b"1")
    os.rename(repo.url, f"{repo.url}\r")
    flags = ["-r", f"{repo.url}\r/.", "backup", f"--source-option=endpoint={s3.endpoint}"]
    assert "add / to its end" in cli(*flags, odd.url, code=1).err
    assert "1 new" in cli(*flags, f"{odd.url}/").out
