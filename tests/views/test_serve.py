"""`cloudrestic serve`, the REST server."""

import base64
import hashlib
import http.client
import json
import os
import socket
from contextlib import ExitStack
from pathlib import Path

import bcrypt
import pytest

import cloudrestic
from cloudrestic_backends import NoBucketError
from cloudrestic_backends.rest.protocol import V1, V2
from tests.support.cli import process, wait_until
from tests.support.repositories import PASSWORD
from tests.support.servers import running_serve
from tests.support.tls import self_signed
from tests.support.trees import MIB, describe, listing, noise, write
from tests.views.asking import ask

NAME = hashlib.sha256(b"hello").hexdigest()


@pytest.fixture
def users(tmp_path):
    """Write an htpasswd file as a Windows editor would save it."""
    ann = bcrypt.hashpw(b"ann's", bcrypt.gensalt(4)).decode().replace("$2b$", "$2y$")
    bob = base64.b64encode(hashlib.sha1(b"bob's").digest()).decode()
    (tmp_path / "users").write_text(f"# users\r\nann:{ann}\r\nbob:{{SHA}}{bob}\r\n", "utf-16")
    return tmp_path / "users"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.mark.parametrize("kind", ["seaweed", "gcs"])
def test_restic_does_all_its_work_through_it(restic, new_place, users, source, out, kind):
    write(source, {"old": 20 * MIB, "kept": 5 * MIB})
    place = new_place(kind)
    with running_serve(place.url, "--htpasswd-file", users, "--private-repos") as served:
        url = "rest:" + served.replace("//", "//ann:ann's@") + "/ann/laptop/"
        restic.run(url, "init")
        restic.run(url, "backup", ".")
        os.unlink("old")
        restic.run(url, "backup", ".")
        restic.run(url, "forget", "--keep-last", "1")
        restic.run(url, "prune", "--max-unused", "0")
        restic.run(url, "check", "--read-data")
        restic.run(url, "restore", "latest", "-t", out)
    assert describe(out) == describe(source)
    with cloudrestic.open(f"{place.url}/ann/laptop", password=PASSWORD) as direct:
        assert direct.check(cloudrestic.CheckOptions(read_data=True)).packs_read <= 3


def test_an_s3legacy_repository_is_served_to_a_restic_that_could_not_open_it(restic, root, source):
    write(source, {"f": "1"})
    cloudrestic.init(root / "old", password=PASSWORD, options={"local.layout": "s3legacy"}).backup(
        "f"
    )
    with running_serve(root, "--no-auth") as served:
        restic.run(f"rest:{served}/old/", "backup", "f")
        restic.run(f"rest:{served}/old/", "check", "--read-data")
    assert (len(os.listdir(root / "old/snapshot")), (root / "old/snapshots").exists()) == (2, False)


def test_both_versions_of_listings_and_every_kind_of_range(root):
    big = noise(26 * MIB)
    big_path = f"/data/{hashlib.sha256(big).hexdigest()}"
    with running_serve(root, "--no-auth") as url:
        assert ask(url, "POST", f"/keys/{NAME}", b"hello").status == 200
        for accept, entries in ((V1, [NAME]), ("*/*", [NAME]), (V2, [{"name": NAME, "size": 5}])):
            answer = ask(url, "GET", "/keys/", Accept=accept)
            assert (json.loads(answer.data), answer.headers["Content-Type"] == V2) == (
                entries,
                accept == V2,
            )
        ranges = {
            "1-2": (206, b"el"),
            "3-": (206, b"lo"),
            "-2": (206, b"lo"),
            "2-99": (206, b"llo"),
            "x": (200, b"hello"),
        }
        for wanted, expected in ranges.items():
            answer = ask(url, "GET", f"/keys/{NAME}", Range=f"bytes={wanted}")
            assert (answer.status, answer.data) == expected
        assert ask(url, "GET", f"/keys/{NAME}", Range="bytes=5-").status == 416
        assert ask(url, "HEAD", f"/keys/{NAME}").headers["Content-Length"] == "5"
        ask(url, "POST", big_path, big)
        assert ask(url, "GET", big_path).data == big
        assert ask(url, "GET", big_path, Range="bytes=7-").data == big[7:]


def test_an_upload_must_match_its_name_and_keep_to_the_limit(root):
    with running_serve(root, "--no-auth", "--max-body-size", "1M") as url:
        big = noise(MIB + 1)
        assert ask(url, "POST", f"/data/{NAME}", b"jello").status == 400
        assert ask(url, "POST", f"/data/{hashlib.sha256(big).hexdigest()}", big).status == 413
        assert ask(url, "POST", f"/data/{NAME}", iter([b"hello"])).status == 411
        assert [ask(url, "POST", "/config", body).status for body in (b"1", b"2")] == [200, 403]
    assert (listing(root), (root / "config").read_text()) == (["config"], "1")


def test_append_only_gives_up_nothing_but_locks(root):
    paths = ["/config", *(f"/{folder}/{NAME}" for folder in ("data", "index", "keys", "snapshots"))]
    with running_serve(root, "--no-auth", "--append-only") as url:
        for path in paths:
            statuses = [
                ask(url, method, path, b"hello").status
                for method in ("POST", "POST", "DELETE", "GET")
            ]
            assert statuses == [200, 403, 403, 200]
        assert [
            ask(url, m, f"/locks/{NAME}", b"hello").status for m in ("POST", "DELETE", "GET")
        ] == [200, 200, 404]
        assert {ask(url, "DELETE", path).status for path in ("/", "/data/", "/locks/")} == {403}


def test_no_path_leads_out_of_the_root_or_into_a_repository(root, tmp_path):
    write(tmp_path, {"config": "outside"})
    tricks = ["/../config", "/%2e%2e/config", "/a/..%2f..%2fconfig", "/a/../../config", "/./config"]
    tricks += ["/a//config", "/..\\config", "/a%00/config", "/data/config", "/config/config", "/x"]
    tricks += [
        f"/keys/locks/{NAME}",
        f"/data/{NAME[:2]}/{NAME}",
        f"/keys/{NAME}%0a",
        "/a/b/c/d/e/config",
    ]
    with running_serve(root, "--no-auth") as url:
        for path in tricks:
            assert {ask(url, m, path, b"hello").status for m in ("GET", "POST", "DELETE")} == {
                400
            }, path
    assert ((tmp_path / "config").read_text(), root.exists()) == ("outside", False)


def test_users_are_kept_to_their_own_repositories_and_can_be_removed(root, users):
    def status(login, path="/ann/config"):
        return ask(url, "POST", path, b"x", login).status

    with running_serve(root, "--htpasswd-file", users, "--private-repos") as url:
        assert [status(login) for login in (None, "ann:", "ann:bob's", "eve:ann's")] == [401] * 4
        assert ask(url, "GET", "/ann/config", Authorization="Basic é!").status == 401
        assert [status("bob:bob's", p) for p in ("/ann/config", "/config", "/bobby/config")] == [
            403
        ] * 3
        assert status("ann:ann's") == status("bob:bob's", "/bob/x/config") == 200
        assert status("ann:wrong", "/ann/y/config") == 401
        users.write_text(users.read_text("utf-16").replace("ann:", "#ann:"))
        wait_until(lambda: status("ann:ann's") == 401)


def test_tls(cli, root, tmp_path):
    _, certificate = self_signed(tmp_path)
    with running_serve(
        root, "--no-auth", "--tls-cert", certificate, "--tls-key", tmp_path / "key.pem"
    ) as url:
        assert "--cacert" in cli("-r", f"rest:{url}", "init", code=1).err
        cli("-r", f"rest:{url}", "init", "--cacert", certificate)
        cli("-r", f"rest:{url}", "check", "--insecure-tls")


def test_a_store_that_refuses_is_not_described_to_the_client(s3_url, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "readerkey")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "readersecret")
    with running_serve(s3_url, "--no-auth") as url:
        answer = ask(url, "POST", f"/data/{NAME}", b"hello")
    assert (answer.status, b"backups" in answer.data) == (403, False)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("", "--no-auth"),
        ("--no-auth --private-repos", "needs users"),
        ("--no-auth --tls", "both"),
        ("--no-auth --tls-cert plain --tls-key plain", "for TLS"),
        ("--no-auth --listen nowhere", "HOST:PORT"),
        ("--htpasswd-file plain", "line 1"),
        ("--htpasswd-file /dev/null", "no user"),
    ],
)
def test_it_does_not_start_on_a_doubtful_set_up(root, source, flags, complaint):
    Path("plain").write_text("ann:hunter2")
    run = process("-r", root, "serve", "--listen", "127.0.0.1:0", *flags.split(), code=1)
    assert complaint in run.err
    assert "hunter2" not in run.err


@pytest.mark.parametrize("with_tls", [False, True])
def test_connections_that_say_nothing_hold_nobody_up(cli, root, tmp_path, with_tls):
    _, certificate = self_signed(tmp_path)
    tls = ["--tls-cert", certificate, "--tls-key", tmp_path / "key.pem"] * with_tls
    with running_serve(root, "--no-auth", "--threads", "2", *tls) as url, ExitStack() as silent:
        for _ in range(4):
            silent.enter_context(socket.create_connection(("127.0.0.1", int(url.split(":")[2]))))
        cli("-r", f"rest:{url}", "init", "--cacert", certificate, "--stuck-request-timeout", "5s")


def test_a_listing_that_fails_is_not_served_as_an_empty_one(repo, hooks):
    def gone(verb, key):
        if verb == "list":
            raise NoBucketError("not now")

    options = cloudrestic.ServeOptions(no_auth=True, listen="127.0.0.1:0")
    with cloudrestic.serve(hooks.url, options) as url:
        hooks.before = gone
        paths = ["/snapshots/", "/no-repository/snapshots/"]
        assert [ask(url, "GET", path).status for path in paths] == [503, 404]


def test_a_body_in_chunks_does_not_spoil_the_next_request(root):
    with running_serve(root, "--no-auth") as url:
        connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)
        connection.request("POST", "/?create=true", iter([]))
        assert connection.getresponse().read() == b""
        connection.request("HEAD", "/config")
        assert connection.getresponse().status == 404
        connection.close()
