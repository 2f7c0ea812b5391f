"""Every store passes the conformance suite, and each URL opens the right store."""

import ftplib
import sys

import pytest

from cloudrestic_backends import LocationError, TransientError, open_store, register
from cloudrestic_backends.memory.store import MemoryStore
from cloudrestic_backends.testing.conformance import StoreConformance
from tests.support.places import KINDS


class TestEveryStore(StoreConformance):
    @pytest.fixture(params=KINDS)
    def store(self, request, new_place):
        with open_store(*new_place(request.param)) as opened:
            yield opened

    @pytest.mark.slow
    def test_more_than_a_page_is_written_by_threads_listed_and_deleted(self, store):
        super().test_more_than_a_page_is_written_by_threads_listed_and_deleted(store)


def test_a_package_adds_a_store_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
    entry = "[cloudrestic.stores]\ntheirs = cloudrestic_backends.memory.store:MemoryStore\n"
    (tmp_path / "theirs-1.dist-info/entry_points.txt").write_text(entry)
    monkeypatch.syspath_prepend(tmp_path)
    assert isinstance(open_store("theirs:x"), MemoryStore)


def test_a_protocol_that_is_not_installed_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ocifs", None)
    with pytest.raises(LocationError) as raised:
        open_store("oci://bucket/prefix")
    assert "ocifs" in raised.value.hint


def test_restics_b2_location_says_what_to_write():
    with pytest.raises(LocationError, match="through its S3 API") as raised:
        open_store("b2:my-bucket:/path/to/repo")
    assert "s3:s3.REGION.backblazeb2.com/my-bucket/path/to/repo," in raised.value.hint
    assert all(words in raised.value.hint for words in ("$B2_ACCOUNT_KEY", "only the last version"))


def test_a_registered_store_gets_only_its_own_options():
    seen = []
    register("custom", lambda location: seen.append(location) or MemoryStore(location))
    open_store("custom:secret", {"custom.connections": "3", "s3.region": "x"})
    assert (seen[0].address, seen[0].options) == ("secret", {"connections": "3"})
    assert "secret" not in repr(seen[0])


@pytest.mark.parametrize(
    ("url", "options", "complaint"),
    [
        ("nonsense:user:secret@host", {}, "no store for locations that start with nonsense:"),
        ("memory:x", {"memory.colour": "red"}, "memory.colour is not known"),
        ("memory:x", {"connections": "2"}, "names no store"),
        ("memory:x", {"memory.connections": "0"}, "cannot be '0'"),
        ("s3://bucket", {"s3.part-size": "1M"}, "cannot be '1M'"),
        ("s3://bucket", {"s3.list-objects-v1": "perhaps"}, "cannot be 'perhaps'"),
        ("s3://bucket", {"s3.profile": "nobody"}, "nobody"),
        ("s3://bucket", {"s3.ca-bundle": __file__}, "cannot use the certificate"),
        ("s3://bucket", {"s3.assume-role-policy": "{}"}, "no role is named"),
        ("s3://arn:aws:s3:::bucket/prefix", {}, "not that of an access point"),
        ("s3://b--use1-az4--x-s3", {"s3.checksum": "md5"}, "takes no MD5"),
        ("s3://bucket", {"s3.sse-customer-key": "secret"}, "not a key of 256 bits"),
        ("s3://bucket", {"s3.sse-customer-key-file": "/dev/zero"}, "not a key of 256 bits"),
        ("s3://bucket", {"s3.sse-customer-key-file": "/nowhere"}, "No such file"),
        ("s3://bucket", {"s3.sse-customer-key-file": "secret="}, "No such file"),
        ("azure://container@one/x?sv=1&sig=secret", {}, "cannot hold a SAS"),
        ("azure:container", {}, "not valid"),
        ("azure:container:/x", {}, "account is not named"),
        ("azure://container@one/x", {"azure.account-name": "other"}, "two Azure accounts"),
        ("azure://container@one/Inc./x", {}, "ends in a dot"),
        ("azure://container@one", {"azure.access-tier": "Glacier"}, "cannot be 'Glacier'"),
        ("azure://container@one", {"azure.endpoint": "https://h/?sig=secret"}, "not valid"),
        ("azure://container@one", {"azure.endpoint": "http://127.0.0.1:9"}, "only over HTTPS"),
        ("azure:container:/", {"azure.connection-string": "secret"}, "not a connection string"),
        ("zip://::sftp://host/a.zip", {}, "does not check the host key"),
        ("gs:bucket", {}, "not valid"),
        ("gs://bucket", {"gs.regoin": "x"}, "not known"),
        ("sftp:host", {}, "needs a host and a path"),
        ("sftp:-oProxyCommand=x:/path", {}, "needs a host and a path"),
        ("sftp:host:~/repo", {}, "does not expand the ~"),
        ("sftp://me:secret@host/repo", {}, "cannot hold a password"),
        ("sftp:host:repo", {"sftp.command": "a", "sftp.args": "b"}, "cannot be used together"),
        ("rest:host/repo", {}, "not valid"),
        ("rest:https://me:secret/x@host/", {}, "not valid"),
        ("rest:https://me:12/secret@host/", {}, "not valid"),
        ("rclone:", {}, "names no remote"),
        ("~/repo", {}, "the shell has not expanded"),
    ],
)
def test_a_bad_location_is_explained(url, options, complaint):
    with pytest.raises(LocationError, match=complaint) as raised:
        open_store(url, options)
    assert raised.value.hint
    assert "secret" not in str(raised.value)


def test_a_fault_that_fsspec_reports_as_a_missing_folder_is_no_empty_listing(tmp_path, monkeypatch):
    def busy(*arguments, **options):
        raise FileNotFoundError from ftplib.error_temp("425 No data connection")

    store = open_store(f"file://{tmp_path}")
    monkeypatch.setattr(store._fs, "ls", busy)
    with pytest.raises(TransientError):
        list(store.list("locks/"))
