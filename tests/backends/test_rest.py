"""The store for restic's REST protocol."""

import base64
import hashlib
import json
import os
import socket
import subprocess
import tempfile

import pytest

from cloudrestic_backends import (
    DeniedError,
    NoSpaceError,
    StoreError,
    TransientError,
    Transport,
    open_store,
)
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.cli import wait_until
from tests.support.mock_s3 import HANG_UP, Reply, running_mock_s3
from tests.support.servers import program, running_rclone
from tests.support.tls import self_signed
from tests.support.trees import write

NAME = hashlib.sha256(b"hello").hexdigest()
KEY = f"data/{NAME[:2]}/{NAME}"


@pytest.fixture
def mock():
    with running_mock_s3() as server:
        yield server


def connect(url, options=None):
    return ReliableStore(
        open_store(url, options), Retry(sleep=lambda _: None, patience=0, initial_patience=0)
    )


def test_a_listing_of_version_1_asks_for_each_size(mock):
    def answer(request):
        if request.method == "HEAD":
            return Reply(body=b"hello") if request.key == f"data/{NAME}" else Reply(404)
        return Reply(body=json.dumps([NAME, "../x", "0" * 64, NAME]).encode())

    mock.intercept = answer
    assert [(i.key, i.size) for i in connect(f"rest:{mock.endpoint}").list("data/")] == [(KEY, 5)]


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        (Reply(507), NoSpaceError),
        (Reply(401), DeniedError),
        (Reply(302), StoreError),
        (Reply(body=b"<html>"), StoreError),
    ],
)
def test_a_permanent_error_is_not_retried_and_shows_no_password(mock, reply, kind):
    mock.intercept = lambda request: reply
    with pytest.raises(StoreError, match=r"me:\*\*\*@") as raised:
        list(connect("rest:" + mock.endpoint.replace("//", "//me:hunter2@")).list("keys/"))
    assert (type(raised.value), len(mock.requests)) == (kind, 1)
    assert base64.b64decode(mock.requests[0].headers["Authorization"][6:]) == b"me:hunter2"


def test_an_append_only_server_that_lost_its_reply_is_no_failure(mock):
    replies = [HANG_UP, Reply(403), Reply(body=b"hello")]
    mock.intercept = lambda request: replies.pop(0)
    connect(f"rest:{mock.endpoint}").put(KEY, b"hello")
    assert [request.method for request in mock.requests] == ["POST", "POST", "GET"]


def test_the_login_comes_from_the_environment_and_append_only_is_enough(
    cli, tmp_path, source, monkeypatch
):
    write(source, {"f": "1"})
    with running_rclone(tmp_path, "--append-only", "--user", "ann", "--pass", "secret") as address:
        url = f"rest:http://{address}/"
        assert "user and password" in cli("-r", url, "init", code=1).err
        monkeypatch.setenv("RESTIC_REST_USERNAME", "ann")
        monkeypatch.setenv("RESTIC_REST_PASSWORD", "secret")
        cli("-r", url, "snapshots", code=10)
        cli("-r", url, "backup", "--init", "f")
        cli("-r", url, "check", "--read-data")
        assert cli("-r", url, "list", "locks").out == ""


def test_a_server_on_a_unix_socket(tmp_path):
    def is_up():
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(f"{short}/s") == 0

    with tempfile.TemporaryDirectory() as short:
        command = [
            "serve",
            "restic",
            "--config",
            "/dev/null",
            "--addr",
            f"unix://{short}/s",
            tmp_path,
        ]
        with subprocess.Popen([program("rclone"), *command], stderr=subprocess.DEVNULL) as server:
            try:
                wait_until(is_up)
                connect(f"rest:http+unix://{short}/s:/r").put(KEY, b"hello")
            finally:
                server.kill()
    assert (tmp_path / "r" / KEY).read_bytes() == b"hello"


def test_rclone_is_started_again_if_it_dies(new_place):
    store = connect(*new_place("rclone"))
    store.put(KEY, b"hello")
    store._store._channel._connection._pipes._process.kill()
    assert store.get(KEY) == b"hello"
    store.close()


@pytest.mark.parametrize("remote", ["nowhere:x", ":nonsense,secret=hunter2:x"])
def test_rclones_complaint_is_passed_on_at_once_without_the_remotes_secrets(cli, new_place, remote):
    run = cli(*new_place("rclone").flags, "-r", f"rclone:{remote}", "init", code=1)
    assert "didn't find" in run.err
    assert "hunter2" not in run.err
    assert "trying again" not in run.err


@pytest.mark.parametrize("scheme", ["rest", "s3", "gs"])
def test_no_store_believes_a_range_that_is_misplaced_or_short(mock, monkeypatch, scheme):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", mock.endpoint)
    store = open_store({"rest": f"rest:{mock.endpoint}", "s3": mock.url, "gs": "gs://b"}[scheme])
    mock.intercept = lambda request: Reply(body=b"0123456789")
    with pytest.raises(StoreError, match="a different range"):
        store.get(KEY, 5, 20)
    mock.intercept = lambda r: Reply(
        206, b"0123456789", (("Content-Range", "bytes 0-99/100"),), cut_at=10
    )
    with pytest.raises(TransientError):
        store.get(KEY, 0, 100)


def test_a_refusal_over_tls_is_heard_though_the_server_hangs_up(tmp_path):
    _, certificate = self_signed(tmp_path)
    flags = ["--cert", certificate, "--key", tmp_path / "key.pem", "--user", "a", "--pass", "b"]
    with running_rclone(tmp_path, *flags) as address:
        store = open_store(f"rest:https://{address}/", transport=Transport(ca_files=[certificate]))
        with pytest.raises(DeniedError):
            ReliableStore(store, Retry(sleep=lambda _: None, initial_patience=0)).put(
                KEY, bytes(20 << 20)
            )


def test_a_download_that_rclone_cannot_start_is_not_an_empty_file(new_place):
    place = new_place("rclone")
    store = open_store(*place)
    store.put("config", bytes(1000))
    store.stat("config")  # rclone now remembers the object.
    os.unlink(place.url.split(":")[-1] + "/config")
    with pytest.raises(StoreError):
        store.get("config")
    store.close()
