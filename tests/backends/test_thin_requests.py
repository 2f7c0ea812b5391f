"""The thin path sends what the SDKs send, and makes of each reply what they make of it."""

import base64
import datetime
import email
import gzip
import json
from urllib.parse import parse_qsl, urlsplit

import botocore.auth
import pytest
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import ReadOnlyCredentials
from google.auth.credentials import Credentials
from google.cloud.storage import Blob
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cloudrestic_backends import StoreError, Transport
from cloudrestic_backends.bucket import After, Item, open_bucket
from cloudrestic_backends.gcs.resources import time_in
from cloudrestic_backends.gcs.service import crc32c_of
from cloudrestic_backends.network.thin.client import SMALL
from cloudrestic_backends.s3.thin import path as thin_path
from cloudrestic_backends.s3.thin.signing import Signer
from tests.support.loopback import adding_tls, tunnelling
from tests.support.mock_s3 import refusal
from tests.support.thin import CLOSE, STALL, http_reply
from tests.support.tls import self_signed

NOW = datetime.datetime(2026, 12, 31, 23, 59, 59)
ITEM = Item("k", 5, version="1")
JSON = "Content-Type: application/json; charset=UTF-8"
EMPTY_PAGE = b"<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"
OBJECT = ('ETag: "1"', "x-goog-generation: 1", "Last-Modified: Thu, 01 Jan 2026 00:00:07 GMT")

texts = st.lists(st.sampled_from([*"aZ/ +%&?#=~*:é😀\n\t", "  ", "..", "%2F"]), max_size=6).map(
    "".join
)
keys = texts.filter(lambda key: key.strip("."))
attributes = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(("content-type", "cache-control", "content-disposition"), texts),
        **dict.fromkeys(("content-encoding", "content-language", "expires", "redirect"), texts),
        **dict.fromkeys(("meta.a", "meta.A", "meta.é b", "encryption-key"), texts),
        "encryption": st.just("aws:kms"),
        "bucket-key": st.just("true"),
        "storage-class": st.just("GLACIER"),
        "custom-time": st.just("2026-01-01T00:00:00+00:00"),
        "tags": texts.map(lambda text: json.dumps({"a b": text})),
    },
)
items = st.builds(Item, keys, st.just(5), version=st.just("1"), revision=st.sampled_from(["", "7"]))
cursors = st.none() | keys | keys.map(After)
calls = st.one_of(
    st.tuples(st.just("read"), st.tuples(items, st.just(0), st.just(5)), st.just({})),
    st.tuples(st.just("describe"), st.tuples(keys), st.just({})),
    st.tuples(st.just("peek"), st.tuples(keys), st.just({})),
    st.tuples(
        st.just("write"), st.tuples(keys, st.sampled_from([b"", b"hi"]), attributes), st.just({})
    ),
    st.tuples(
        st.just("list_items"),
        st.tuples(texts, cursors),
        st.fixed_dictionaries({"deep": st.booleans()}),
    ),
)
shared = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=80)


@pytest.fixture
def frozen_time(monkeypatch):
    second = NOW.replace(tzinfo=datetime.UTC).timestamp()
    monkeypatch.setattr(thin_path, "Signer", lambda *given: Signer(*given, now=lambda: second))
    monkeypatch.setattr(botocore.auth, "get_current_datetime", lambda: NOW)


def split(request):
    line, _, rest = request.partition(b"\r\n")
    head, _, body = rest.partition(b"\r\n\r\n")
    method, target, _ = line.decode().split(" ")
    headers = {name.lower(): value for name, value in email.message_from_bytes(head).items()}
    url = urlsplit(target)
    return method, url.path, sorted(parse_qsl(url.query, keep_blank_values=True)), headers, body


def answer_as_s3(request):
    if b"encoding-type=url" in request:
        return [http_reply(200, EMPTY_PAGE)]
    if request.startswith(b"HEAD"):
        return [http_reply(200, b"", *OBJECT, length=5)]
    return [http_reply(200, b"hello" * request.startswith(b"GET"), *OBJECT)]


@given(texts, texts, st.text("abc/+=", max_size=9), st.integers(0, 1 << 32))
def test_the_signature_is_botocores_for_any_credentials_and_time(secret, value, token, second):
    credentials = ReadOnlyCredentials("key", secret, token or None)
    headers = {"host": "s3.test", "x-amz-meta-a": value, "x-amz-meta-a-b": "c"}
    request = AWSRequest("PUT", "https://s3.test/a%20b?x=1", dict(headers))
    request.context["client_config"] = Config(s3={"payload_signing_enabled": False})
    with pytest.MonkeyPatch.context() as patch:
        moment = datetime.datetime.fromtimestamp(second, datetime.UTC)
        patch.setattr(botocore.auth, "get_current_datetime", lambda: moment)
        botocore.auth.S3SigV4Auth(credentials, "s3", "eu-west-1").add_auth(request)
    times = iter([0, second])
    signer = Signer(lambda: credentials, "eu-west-1", times.__next__)
    signer.sign("GET", "/", "", {})
    signer.sign("PUT", "/a%20b", "x=1", headers)
    assert headers == {name.lower(): value for name, value in request.headers.items()}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"checksum": "sha256", "requester-pays": "true", "list-objects-v1": "true"},
        {"access-key-id": "a", "secret-access-key": "b", "session-token": "c/+="},
        {"sse-customer-key": base64.b64encode(bytes(32)).decode(), "region": "eu-north-1"},
        {"unsafe-anonymous-auth": "true"},
        {"endpoint": "http://s3.invalid:80", "bucket-lookup": "dns"},
    ],
    ids=["default", "payer", "token", "customer key", "anonymous", "virtual host"],
)
@pytest.mark.usefixtures("frozen_time")
def test_s3_gets_the_same_requests_with_the_same_signatures(
    raw, opened, paths, monkeypatch, options
):
    if "endpoint" in options:  # It gets the requests for any host. urllib3 tidies the URLs for it.
        monkeypatch.setenv("HTTP_PROXY", raw.endpoint)
    raw.answer, given_options = answer_as_s3, {"endpoint": raw.endpoint} | options
    buckets = [opened("s3://bucket/p", given_options, is_thin=each) for each in (True, False)]

    def sent(bucket, name, arguments, keywords):
        result = getattr(bucket, name)(*arguments, **keywords)
        method, path, query, headers, body = split(raw.requests.pop())
        headers = {k: v for k, v in headers.items() if not k.startswith("amz-sdk-")}
        headers["user-agent"] = headers["user-agent"].partition(" m/")[0]  # The features used.
        headers["host"] = headers["host"].removesuffix(":80")
        return result, method, path, query, headers, body

    @shared
    @given(calls.filter(lambda call: "endpoint" not in options or ".." not in repr(call)))
    def compare(call):
        paths.clear()
        thin = sent(buckets[0], *call)
        assert (len(paths.thin), paths.sdk, paths.handed_over) == (1, [], [])
        assert thin == sent(buckets[1], *call)

    compare()
    assert buckets[0].traffic.as_dict() == buckets[1].traffic.as_dict()


def answer_as_gcs(request):
    if b"alt=media" in request:
        return [http_reply(200, b"hello", *OBJECT)]
    data = b"hi" if b"\r\n\r\nhi\r\n" in request else b""
    resource = {"generation": "1", "size": "5", "crc32c": crc32c_of(data)}
    return [http_reply(200, json.dumps(resource).encode(), JSON)]


def test_gcs_gets_the_same_requests(raw, opened, paths):
    raw.answer = answer_as_gcs
    options = {"endpoint": raw.endpoint, "access-token": "dummy", "user-project": "payer"}
    buckets = [opened("gs://bucket/p", options, is_thin=each) for each in (True, False)]

    def sent(bucket, name, arguments, keywords):
        result = getattr(bucket, name)(*arguments, **keywords)
        method, path, query, headers, body = split(raw.requests.pop())
        if body:
            boundary = headers["content-type"].partition('boundary="')[2][:-1].encode()
            body = [part.partition(b"\r\n\r\n")[::2] for part in body.split(b"--" + boundary)]
            body[1] = body[1][0], json.loads(body[1][1])
        names = "host", "authorization", "range", "user-agent"
        return result, method, path, query, [headers.get(n, "").strip() for n in names], body

    @shared
    @given(calls)
    def compare(call):
        paths.clear()
        thin = sent(buckets[0], *call)
        assert (len(paths.thin), paths.sdk, paths.handed_over) == (1, [], [])
        assert thin == sent(buckets[1], *call)

    compare()
    assert buckets[0].traffic.requests == buckets[1].traffic.requests


@given(st.datetimes(datetime.datetime(1000, 1, 1)), st.text("0159", max_size=9))
def test_a_time_of_gcs_is_read_as_its_library_does(moment, fraction):
    blob = Blob("k", None)
    blob._set_properties({"updated": f"{moment:%Y-%m-%dT%H:%M:%S}.{fraction}Z".replace(".Z", "Z")})
    assert time_in(blob._properties, "updated") == blob.updated


def refused(status, code):
    return [http_reply(status, refusal(status, code).body)]


def chunked(body, *headers, end=b"0\r\n\r\n"):
    head = "\r\n".join(["HTTP/1.1 200 OK", *headers, "Transfer-Encoding: chunked", "", ""])
    return head.encode() + b"%x\r\n%b\r\n%b" % (len(body), body, end)


def hello(*headers, status=200):
    return http_reply(status, b"hello", *OBJECT, *headers)


PAGE = json.dumps({"items": [{"name": "k", "generation": "1", "size": "5"}]}).encode()
REPLIES = {
    "404": refused(404, "NoSuchKey"),
    "no bucket": refused(404, "NoSuchBucket"),
    "403": refused(403, "AccessDenied"),
    "412": refused(412, "PreconditionFailed"),
    "416": refused(416, "InvalidRange"),
    "503": refused(503, "SlowDown"),
    "502 from a proxy": [http_reply(502, b"<html>Bad</html>")],
    "an error with 200": refused(200, "InternalError"),
    "hang-up": [CLOSE],
    "stall": [STALL],
    "not HTTP": [b"SSH-2.0\r\n", CLOSE],
    "cut head": [hello()[:40], CLOSE],
    "cut body": [hello()[:-2], CLOSE],
    "stalled body": [hello()[:-2], STALL],
    "cut chunks": [chunked(b"hello", *OBJECT, end=b""), CLOSE],
    "chunks": [chunked(b"hello", *OBJECT)],
    "chunks with a trailer": [chunked(b"hello", *OBJECT, end=b"0\r\nA: b\r\n\r\n")],
    "no length": [hello().replace(b"Content-Length: 5\r\n", b""), CLOSE],
    "two lengths": [hello("Content-Length: 4")],
    "continue": [b"HTTP/1.1 100 Continue\r\n\r\n", hello()],
    "bare line feeds": [hello().replace(b"\r\n", b"\n")],
    "blanks": [hello("x-amz-meta-a: b \t", "x-amz-meta-b: a\0b")],
    "folded": [hello("x-amz-meta-a: b", " c")],
    "metadata": [hello("X-Amz-Meta-A: \xc3\xa9", "x-amz-meta-a: 2", "x-amz-meta-b:", "Expires: 0")],
    "settings": [
        hello(
            *("x-amz-tagging-count: 2", "x-amz-storage-class: GLACIER_IR", "Content-Type: a/b"),
            "x-amz-server-side-encryption-bucket-key-enabled: true",
            "Expires: Thu, 01 Jan 2026 00:00:00 GMT",
        )
    ],
    "odd numbers": [hello("x-amz-tagging-count: many", "Expires: never")],
    "odd time": [hello().replace(b"01 Jan", b"31 Feb")],
    "another version": [hello().replace(b': "1"', b': "2"').replace(b": 1\r", b": 2\r")],
    "range": [hello("Content-Range: bytes 0-4/5", status=206)],
    "wrong range": [hello("Content-Range: bytes 1-5/6", status=206)],
    "short range": [http_reply(206, b"hel", *OBJECT, "Content-Range: bytes 0-4/5")],
    "large": [http_reply(200, bytes(SMALL + 1), *OBJECT)],
    "transcoded": [hello("x-goog-stored-content-encoding: gzip")],
    "no body": [http_reply(200, b"", *OBJECT)],
    "JSON": [http_reply(200, PAGE, JSON)],
    "cut JSON": [http_reply(200, PAGE[:-1], JSON)],
    "odd JSON": [http_reply(200, PAGE.replace(b'"k"', b'"\\ud800"'), JSON)],
    "gzip JSON": [chunked(gzip.compress(PAGE), JSON, "Content-Encoding: gzip")],
    "cut gzip": [http_reply(200, gzip.compress(PAGE)[:-12], JSON, "Content-Encoding: gzip")],
}
CALLS = {
    "read": lambda bucket: bucket.read(ITEM, 0, 5),
    "describe": lambda bucket: bucket.describe("k"),
    "write": lambda bucket: bucket.write("k", b"hello", {}),
    "list": lambda bucket: bucket.list_items("", None, deep=True),
}


@pytest.mark.parametrize("reply", REPLIES)
@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_any_reply_has_the_same_outcome_and_takes_no_more_requests(
    raw, opened, paths, scheme, reply
):
    # The connection ends after each reply, as a body that is sent for a HEAD would spoil the next.
    steps = REPLIES[reply]
    raw.answer = lambda request: [
        step if step in (CLOSE, STALL) else step.replace(b"\r\n", b"\r\nConnection: close\r\n", 1)
        for step in steps
    ]
    options = {"endpoint": raw.endpoint} | ({"access-token": "dummy"} if scheme == "gs" else {})
    timeout = 0.3 if STALL in steps else 60

    def outcomes(is_thin):
        bucket = opened(f"{scheme}://bucket", options, is_thin=is_thin, stuck_timeout=timeout)
        for name, call in CALLS.items():
            raw.requests.clear()
            try:
                result = call(bucket)
            except StoreError as error:
                # The message of Google's library for a timeout names the pool of its connections.
                is_named = scheme == "gs" and STALL in steps
                result = type(error), error.hint, is_named or str(error)
            except AttributeError as error:  # Google's library fails so on an empty listing.
                result = type(error)
            yield name, result, len(raw.requests), bucket.traffic.requests

    thin = list(outcomes(True))
    assert len(paths.thin) >= len(CALLS) and set(paths.sdk) <= {"DELETE"}
    assert thin == list(outcomes(False))


def test_a_refusal_keeps_its_connection(raw, opened):
    raw.answer = lambda request: refused(503, "SlowDown")
    bucket = opened("s3://bucket", {"endpoint": raw.endpoint})
    for _ in range(3):
        with pytest.raises(StoreError, match="SlowDown"):
            bucket.read(ITEM, 0, 5)
    assert (raw.connections, bucket.traffic.bytes_received) == (
        1,
        3 * len(refusal(0, "SlowDown").body),
    )


@pytest.mark.parametrize("status", [301, 400])
def test_after_a_redirect_the_thin_path_goes_to_the_buckets_region(
    raw, opened, paths, tmp_path, monkeypatch, status
):
    """The tunnel leads both of AWS's names to the local server."""
    wrong, right = "bucket.s3.amazonaws.com", "bucket.s3.eu-west-1.amazonaws.com"
    error = b"<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region></Error>"
    moved = http_reply(status, error, *["x-amz-bucket-region: eu-west-1"] * (status == 301))
    raw.answer = lambda request: [hello() if b"/eu-west-1/s3/" in request else moved]
    context, certificate = self_signed(tmp_path, wrong, "bucket.s3.us-east-1.amazonaws.com", right)
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    with adding_tls(raw.endpoint, context) as secure, tunnelling(secure) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy)
        bucket = opened("s3://bucket", ca_files=[certificate])
        assert [bucket.read(ITEM, 0, 5)[0] for _ in range(3)] == [b"hello"] * 3
    assert [split(request)[3]["host"] == right for request in raw.requests] == [False, *[True] * 3]
    assert (paths.thin, paths.sdk, bucket.traffic.requests) == (["GET"] * 3, ["GET"], {"get": 4})


def test_each_invocation_on_lambda_sends_its_own_trace(raw, opened, paths, monkeypatch):
    monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "backup")
    raw.answer, bucket = answer_as_s3, opened("s3://bucket", {"endpoint": raw.endpoint})
    for trace in ("Root=1", "Root=2"):
        monkeypatch.setenv("_X_AMZN_TRACE_ID", trace)
        bucket.describe("k")
        assert split(raw.requests.pop())[3]["x-amzn-trace-id"] == trace
    assert (paths.sdk, raw.connections) == ([], 1)


def test_credentials_of_aws_that_renew_themselves_are_asked_for_each_request(raw, paths):
    import boto3
    from botocore.credentials import RefreshableCredentials

    def fetch():
        soon = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=2)
        keys = {"access_key": "a", "secret_key": "b", "token": f"token{next(numbers)}"}
        return keys | {"expiry_time": soon.isoformat()}

    numbers, inner, raw.answer = iter(range(99)), botocore.session.Session(), answer_as_s3
    inner._credentials = RefreshableCredentials.create_from_metadata(fetch(), fetch, "test")
    session = boto3.Session(botocore_session=inner)
    bucket = open_bucket("s3://bucket", {"endpoint": raw.endpoint}, Transport(), session)
    for _ in range(3):
        bucket.describe("k")
    bucket.close()
    tokens = {split(request)[3]["x-amz-security-token"] for request in raw.requests}
    assert (len(tokens), paths.sdk) == (3, [])


def test_a_token_that_gcs_refuses_is_renewed_and_then_used_on_the_thin_path(raw, paths):
    class Renewable(Credentials):
        def refresh(self, request):
            self.token = "new" if self.token else "old"

    raw.answer = lambda request: [http_reply(401) if b"Bearer old" in request else hello()]
    bucket = open_bucket("gs://bucket", {"endpoint": raw.endpoint}, Transport(), Renewable())
    assert [bucket.read(ITEM, 0, 5)[0] for _ in range(2)] == [b"hello"] * 2
    bucket.close()
    assert (paths.thin, paths.sdk, len(raw.requests)) == (["GET"] * 2, ["GET"], 3)


def test_large_transfers_and_conditional_writes_stay_on_the_sdk(raw, opened, paths):
    raw.answer = lambda request: [http_reply(200, b"")]
    bucket = opened("s3://bucket", {"endpoint": raw.endpoint})
    bucket._facts.writes_are_proven = True
    bucket.put("k", b"", if_absent=True)
    bucket.get("k", 0, SMALL + 1)
    bucket.write("k", bytes(SMALL), {})  # The first of this size asks for the server's consent.
    assert (paths.thin, paths.sdk) == ([], ["PUT", "GET", "PUT"])
    bucket.write("k", bytes(SMALL), {})
    bucket.write("k", bytes(SMALL + 1), {})
    assert (paths.thin, len(paths.sdk), split(raw.requests[3])[4]) == (["PUT"], 4, bytes(SMALL))


def test_an_access_point_stays_on_the_sdk(raw, opened, paths, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", raw.endpoint)
    raw.answer, arn = answer_as_s3, "arn:aws:s3:eu-west-1:123456789012:accesspoint/point"
    opened(f"s3://{arn}", {"endpoint": "http://s3.invalid"}).describe("k")
    assert (paths.thin, paths.sdk) == ([], ["HEAD"])


def test_an_empty_key_is_never_sent_as_a_request_for_the_bucket(raw, opened):
    with pytest.raises(StoreError):
        opened("s3://bucket", {"endpoint": raw.endpoint}).read(Item("", 5), 0, 5)
    assert raw.requests == []
