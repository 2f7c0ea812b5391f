"""The S3 store against the faults of real providers, played by a mock."""

import base64
import hashlib
import json
import sys
import threading
import time
from types import SimpleNamespace

import pytest

import cloudrestic
from cloudrestic_backends import (
    ArchivedError,
    ConflictError,
    DeniedError,
    NoBucketError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
    Transport,
    open_store,
)
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.mock_s3 import HANG_UP, Reply, page, refusal, running_mock_s3
from tests.support.tls import self_signed
from tests.support.trees import MIB, noise

pytestmark = pytest.mark.usefixtures("either_path")

PARTS = {"s3.multipart-threshold": "6M", "s3.part-size": "5M"}


@pytest.fixture
def mock():
    with running_mock_s3() as server:
        yield server


def connect(mock, options=None, transport=None):
    waited = []
    retry = Retry(sleep=waited.append, now=lambda: sum(waited))
    return ReliableStore(open_store(mock.url, options, transport), retry)


def in_turn(*replies):
    left = list(replies)
    return lambda request: left.pop(0) if left else None


def test_over_tls_an_upload_has_no_framing_and_carries_its_md5(tmp_path):
    context, certificate = self_signed(tmp_path)
    with running_mock_s3(context) as mock:
        with pytest.raises(StoreError) as raised:
            connect(mock).get("k")
        assert "`ca_files`" in raised.value.hint
        connect(mock, transport=Transport(ca_files=[certificate, certificate])).put("k", b"hello")
        assert connect(mock, transport=Transport(insecure_tls=True)).get("k") == b"hello"
    (put,) = mock.sent("PUT")
    assert put.body == b"hello"
    assert base64.b64decode(put.headers["Content-MD5"]) == hashlib.md5(b"hello").digest()
    assert not [name for name in put.headers if "checksum" in name.lower()]


def test_aws_is_sent_the_sha256_that_we_have_anyway(mock):
    assert open_store("s3:s3.amazonaws.com/bucket").checksum == "sha256"
    connect(mock, {"s3.checksum": "sha256"}).put("k", b"hello", sha256=b"\x07" * 32)
    headers = mock.sent("PUT")[0].headers
    assert base64.b64decode(headers["x-amz-checksum-sha256"]) == b"\x07" * 32
    assert headers["Content-MD5"] is None


def test_a_server_that_alters_uploads_is_caught_at_the_first(mock):
    def frame(request):
        request.body = b"5\r\n%b\r\n0\r\n" % request.body

    mock.intercept = frame
    with pytest.raises(StoreError, match="different bytes than were sent"):
        connect(mock).put("k", b"hello")
    assert mock.objects == {}


def test_a_server_without_conditional_writes_still_takes_a_config(mock):
    mock.intercept = lambda r: r.headers["If-None-Match"] and refusal(501, "NotImplemented")
    connect(mock).put("config", b"x", if_absent=True)
    assert mock.objects == {"config": b"x"}


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        (refusal(404, "NoSuchKey"), NotFoundError),
        (refusal(404, "NoSuchBucket"), NoBucketError),
        (refusal(403, "AccessDenied"), DeniedError),
        (refusal(403, "RequestTimeTooSkewed"), DeniedError),
        (refusal(403, "InvalidObjectState"), ArchivedError),
        (refusal(507, "Whatever"), NoSpaceError),
        (Reply(400, b"<html>not S3"), StoreError),
    ],
)
def test_a_permanent_error_is_named_and_not_retried(mock, reply, kind):
    mock.intercept = lambda request: reply
    with pytest.raises(StoreError, match="/bucket/k") as raised:
        connect(mock).get("k")
    assert type(raised.value) is kind
    assert len(mock.requests) == 1


@pytest.mark.parametrize(
    "fault", [refusal(503, "SlowDown"), Reply(502), HANG_UP, Reply(body=b"hello", cut_at=2)]
)
def test_a_passing_fault_is_retried(mock, fault):
    mock.objects["k"] = b"hello"
    mock.intercept = in_turn(fault, fault)
    assert connect(mock).get("k") == b"hello"
    assert len(mock.requests) == 3


def test_retries_end_and_end_sooner_if_the_server_never_answered(mock):
    store = connect(mock)
    mock.intercept = lambda request: Reply(503)
    with pytest.raises(TransientError):
        store.get("k")
    assert len(mock.requests) < 8
    mock.intercept = in_turn(Reply(), *[Reply(503)] * 200)
    store.get("k")
    with pytest.raises(TransientError, match="tried"):
        store.get("k")
    assert 25 < len(mock.requests) < 100


def test_a_server_that_ignores_ranges_is_not_believed(mock):
    mock.intercept = lambda request: Reply(body=b"0123456789")
    with pytest.raises(StoreError, match="a different range"):
        connect(mock).get("k", 5, 2)


@pytest.mark.parametrize("second", [refusal(403, "AccessDenied"), refusal(412, "Precondition")])
@pytest.mark.parametrize("stored", [b"ours", b"ours and more"])
def test_after_a_lost_reply_only_our_own_bytes_count_as_success(mock, second, stored):
    mock.objects["k"] = stored
    mock.intercept = in_turn(HANG_UP, second)
    if stored == b"ours":
        connect(mock).put("k", b"ours", if_absent=True)
    else:
        with pytest.raises((DeniedError, ConflictError)):
            connect(mock).put("k", b"ours", if_absent=True)
    assert len(mock.sent("PUT")) == 2


@pytest.mark.parametrize(
    "pages", [[page(["a"], truncated=True)], [page(["a"], "t")] * 9, [Reply(body=b"<html/>")]]
)
def test_a_listing_that_stops_or_circles_is_an_error(mock, pages):
    mock.intercept = in_turn(*pages)
    with pytest.raises(StoreError, match="cannot list"):
        list(connect(mock).list())


def test_repeated_entries_and_folder_markers_are_dropped(mock):
    first = page(["a", "d/", "b"], "t")
    mock.intercept = in_turn(first, Reply(500), page([], "u"), page(["b", "c"]))
    assert [info.key for info in connect(mock).list()] == ["a", "b", "c"]
    assert [r.query.get("continuation-token") for r in mock.requests] == [None, "t", "t", "u"]


def test_the_first_listing_api_pages_by_marker(mock):
    mock.intercept = in_turn(page(["a"], truncated=True), page(["b"]))
    assert len(list(connect(mock, {"s3.list-objects-v1": "true"}).list())) == 2
    assert mock.requests[1].query["marker"] == "a"
    assert "list-type" not in mock.requests[1].query


def test_a_key_that_a_batch_could_not_delete_is_an_error(mock):
    failure = b"<R><Error><Key>b</Key><Code>AccessDenied</Code></Error></R>"
    mock.intercept = lambda request: Reply(body=failure)
    with pytest.raises(DeniedError, match="/bucket/b"):
        connect(mock).delete(["a", "b"])
    assert mock.requests[0].headers["Content-MD5"]


def test_parts_go_up_side_by_side_and_are_retried_singly(mock):
    data = noise(11 * MIB)
    together = threading.Barrier(3, timeout=30)

    def fail_second_part_once(request):
        if "partNumber" in request.query and len(mock.sent("PUT")) <= 3:
            together.wait()
            return Reply(503) if request.query["partNumber"] == "2" else None
        return None

    mock.intercept = fail_second_part_once
    connect(mock, PARTS).put("k", data)
    assert mock.objects["k"] == data
    assert sorted(r.query["partNumber"] for r in mock.sent("PUT")) == ["1", "2", "2", "3"]
    assert all(request.headers["Content-MD5"] for request in mock.sent("PUT"))


def test_a_failed_upload_in_parts_is_aborted(mock):
    mock.intercept = lambda r: r.query.get("partNumber") == "2" and refusal(403, "AccessDenied")
    with pytest.raises(DeniedError):
        connect(mock, PARTS).put("k", noise(11 * MIB))
    assert (mock.objects, mock.parts) == ({}, {})


def test_a_lost_reply_to_the_last_step_of_an_upload_is_no_failure(mock):
    def lose_it(request):
        if request.method == "POST" and "uploadId" in request.query and mock.parts:
            mock.answer(request)
            return HANG_UP
        return None

    mock.intercept = lose_it
    connect(mock, PARTS).put("k", noise(6 * MIB))
    assert mock.objects["k"] == noise(6 * MIB)


def test_by_default_parts_begin_at_32_mib(mock):
    store = connect(mock)
    store.put("below", bytes(32 * MIB - 1))
    store.put("at", bytes(32 * MIB))
    assert {request.key for request in mock.sent("POST")} == {"at"}


def test_credentials_that_expire_are_fetched_again(mock, tmp_path, monkeypatch):
    script = tmp_path / "credentials.py"
    fields = {"Version": 1, "SecretAccessKey": "s", "SessionToken": "t"}
    script.write_text(
        "import datetime as d, json, uuid\n"
        "soon = (d.datetime.now(d.UTC) + d.timedelta(minutes=2)).isoformat()\n"
        "fresh = dict(AccessKeyId=uuid.uuid4().hex, Expiration=soon)\n"
        f"print(json.dumps({json.dumps(fields)} | fresh))"
    )
    (tmp_path / "config").write_text(f"[profile p]\ncredential_process = {sys.executable} {script}")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    store = connect(mock, {"s3.profile": "p"})
    store.delete(["a"])
    store.delete(["b"])
    keys = {request.headers["Authorization"].split("/")[0] for request in mock.requests}
    assert len(keys) == 2
    assert not any("testkey" in key for key in keys)


def test_missing_credentials_are_explained_and_anonymous_access_is_a_choice(mock, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("BOTO_CONFIG", "/dev/null")
    with pytest.raises(DeniedError, match="credentials"):
        connect(mock).delete(["k"])
    connect(mock, {"s3.unsafe-anonymous-auth": "true"}).delete(["k"])
    assert [request.headers["Authorization"] for request in mock.requests] == [None]


def test_a_secret_that_cannot_be_sent_is_not_shown(mock, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "hunter2\r\nx")
    with pytest.raises(StoreError) as raised:
        connect(mock).get("k")
    assert "hunter2" not in str(raised.value)


def test_a_repository_needs_no_right_on_the_bucket_but_listing(mock):
    with cloudrestic.init(mock.url, password="x") as repo:
        repo.check()
    on_bucket = [request for request in mock.requests if not request.key]
    assert {(r.method, r.query.get("list-type")) for r in on_bucket} == {("GET", "2")}


@pytest.mark.parametrize("step", ["uploads", "uploadId"])
def test_an_answer_that_is_not_s3s_is_no_success(mock, step):
    nonsense = Reply(body=b"<Welcome/>")
    mock.intercept = lambda r: r.method == "POST" and step in r.query and nonsense
    with pytest.raises(StoreError, match="the response has no"):
        connect(mock, PARTS).put("k", noise(6 * MIB))


def test_a_password_in_the_endpoint_setting_is_not_shown(mock, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", mock.endpoint.replace("//", "//me:hunter2@"))
    mock.intercept = lambda request: HANG_UP
    with pytest.raises(TransientError) as raised:
        open_store("s3://bucket").get("k")
    assert "hunter2" not in str(raised.value)


def test_a_refused_token_is_replaced_by_one_that_was_put_into_the_file(mock, tmp_path, monkeypatch):
    def save(token):
        lines = f"aws_access_key_id=k\naws_secret_access_key=s\naws_session_token={token}"
        (tmp_path / "credentials").write_text(f"[p]\n{lines}")

    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    save("old")
    store = connect(mock, {"s3.profile": "p"})
    mock.intercept = lambda r: (
        r.headers["X-Amz-Security-Token"] == "old" and refusal(400, "ExpiredToken")
    )
    with pytest.raises(DeniedError, match="ExpiredToken"):
        store.put("k", b"x")
    save("new")
    store.put("k", b"x")
    assert mock.objects == {"k": b"x"}


def test_a_wrong_clock_is_explained(mock, monkeypatch):
    monkeypatch.setattr(
        "cloudrestic_backends.s3.failures.time", SimpleNamespace(time=lambda: time.time() + 2400)
    )
    mock.intercept = lambda request: refusal(403, "RequestTimeTooSkewed")
    for request in (connect(mock).get, connect(mock).stat):
        with pytest.raises(DeniedError, match="clock is 40 minutes ahead"):
            request("k")


def test_region_user_agent_and_addressing_are_as_asked(mock):
    connect(mock, {"s3.region": "eu-north-1"}, Transport(user_agent="mine")).delete(["k"])
    assert "/eu-north-1/s3/" in mock.requests[0].headers["Authorization"]
    assert mock.requests[0].headers["User-Agent"].startswith("mine")
    for lookup, start in {
        "dns": "https://bucket.s3.test/",
        "path": "https://s3.test/bucket/",
    }.items():
        client = open_store("s3:s3.test/bucket", {"s3.bucket-lookup": lookup})._client
        assert client.generate_presigned_url(
            "get_object", {"Bucket": "bucket", "Key": "k"}
        ).startswith(start)
