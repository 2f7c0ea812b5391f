"""The HTTP client of the thin path: its parser, its connections, its proxies and its TLS."""

import base64
import http.client
import io
import logging
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloudrestic_backends import StoreError, TransientError
from cloudrestic_backends.bucket import Item
from cloudrestic_backends.network.thin import client as module
from cloudrestic_backends.network.thin.client import ThinClient
from cloudrestic_backends.network.thin.connecting import Settings, can_connect
from cloudrestic_backends.network.thin.replies import receive
from tests.support.cli import wait_until
from tests.support.loopback import adding_tls, tunnelling
from tests.support.thin import CLOSE, STALL, Pacing, http_reply
from tests.support.tls import self_signed

SETTINGS = Settings(None, None, None, 30, 30)
HELLO = http_reply(200, b"hello", "x-goog-generation: 1")
ITEM = Item("k", 5, version="1")
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


def received(data, piece=1 << 16, limit=1000):
    stream = io.BytesIO(data)
    return receive(SimpleNamespace(recv=lambda size: stream.read(piece)), limit, has_body=True)


def by_http_client(data):
    response = http.client.HTTPResponse(SimpleNamespace(makefile=lambda mode: io.BytesIO(data)))
    response.begin()
    headers = {name.lower(): ", ".join(response.msg.get_all(name)) for name in response.msg}
    return response.status, headers, response.read()


@st.composite
def replies(draw):
    names = st.sampled_from(["ETag", "etag", "x-amz-meta-a%41", "Date"])
    values = st.text(" \t:a\x0b\x85\xe9", max_size=5).map(lambda text: text.rstrip(" \t"))
    headers = draw(st.lists(st.tuples(names, values), max_size=4))
    lines = [f"{name}:{value}" for name, value in headers]
    chunks = draw(st.lists(st.sampled_from([b"\r\n", b"0\r\n\r\n", b"x" * 17]), max_size=3))
    if draw(st.booleans()):
        return http_reply(200, b"".join(chunks), *lines)
    head = CHUNKED[:-2] + "".join(f"{line}\r\n" for line in [*lines, ""]).encode("latin-1")
    return head + b"".join(b"%X\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])


@given(replies(), st.integers(1, 200))
def test_a_whole_reply_is_parsed_in_any_pieces_and_no_part_of_it_is(data, piece):
    reply = received(data, piece)
    assert (reply.status, reply.headers, reply.body) == by_http_client(data)
    assert not any(received(data[:cut], piece).status for cut in range(len(data)))


@given(replies(), st.data())
def test_a_damaged_reply_is_left_alone_or_read_as_the_standard_library_does(data, draws):
    at = draws.draw(st.integers(0, len(data)))
    noise = draws.draw(st.sampled_from([b"", b"\r", b"\n", b"\r\n", b" ", b":", b"1", b"\0"]))
    data = data[:at] + noise + data[at + draws.draw(st.integers(0, 2)) :]
    if (reply := received(data)).status:
        assert (reply.status, reply.headers, reply.body) == by_http_client(data)
    assert b"".join(reply.received) == data


@pytest.mark.parametrize(
    "data",
    [
        http_reply(200, b"x" * 1001),
        http_reply(200, b"x", "Content-Length: 1"),
        http_reply(200, b"x", "Transfer-Encoding: chunked"),
        http_reply(200, b"x", "A: b", " folded"),
        http_reply(200, b"x", "A: b "),
        http_reply(200, b"x", "A: b\0c"),
        http_reply(200, b"x", length="+1"),
        http_reply(200, b"x", length="\xb9"),
        http_reply(200, b"x") + b"more",
        http_reply(200, b"x", "A: " + "b" * 200_000),
        CHUNKED + b"1\r\nx\r\n" * 200 + b"0\r\n\r\n",
        CHUNKED + b"0x1\r\nx\r\n0\r\n\r\n",
        CHUNKED + b"1\r\nxx\r\n0\r\n\r\n",
        CHUNKED + b"0\r\n\r\nmore",
        b"HTTP/1.1 200 OK\r\n\r\nuntil the end",
    ],
    ids=range(15),
)
def test_an_ambiguous_or_oversized_reply_is_not_parsed(data):
    reply = received(data)
    assert (reply.status, reply.body) == (0, b"")
    assert sum(map(len, reply.received)) <= 128 << 10


@pytest.fixture
def client(raw):
    raw.answer = lambda request: [HELLO]
    with closing(ThinClient(raw.endpoint, SETTINGS, 4)) as client:
        yield client


def get(client):
    with closing(client.exchange("GET", "/", {"host": "h"})) as reply:
        return reply.body


@pytest.mark.parametrize("odd", ["\r\nx: y", "\n", "\r", "\0", "\x7f", "é", "\u2028", "\ud800"])
def test_a_request_that_could_be_misread_is_not_sent(client, raw, odd):
    for target, headers in [(f"/{odd}", {}), ("/", {"a": f"b{odd}"}), ("/", {f"a{odd}": "b"})]:
        assert client.exchange("GET", target, headers) is None
    for target, headers in [("/ HTTP/1.0", {}), ("/", {"a:": "b"}), ("/", {"": "b"})]:
        assert client.exchange("GET", target, headers) is None
    assert raw.connections == 0


def test_a_connection_is_kept_unless_the_server_says_otherwise(client, raw):
    assert ([get(client), get(client)], raw.connections) == ([b"hello"] * 2, 1)
    raw.answer = lambda request: [http_reply(200, b"bye", "Connection: Close")]
    assert ([get(client), get(client)], raw.connections) == ([b"bye"] * 2, 2)


@pytest.mark.parametrize("last_words", [b"", http_reply(200, b"stray")])
def test_an_idle_connection_that_ended_or_spoke_is_not_used(client, raw, last_words):
    get(client)
    (link,) = raw.open_connections
    link.sendall(last_words) if last_words else link.shutdown(socket.SHUT_RDWR)
    wait_until(lambda: client._idle[0].poll(0))
    assert (get(client), len(raw.requests)) == (b"hello", 2)


@pytest.mark.parametrize(("idle", "body", "requests"), [(0, b"", 2), (5, b"hello", 3)])
def test_a_request_is_repeated_only_if_it_met_the_end_of_a_rested_connection(
    client, raw, monkeypatch, idle, body, requests
):
    monkeypatch.setattr(module, "monotonic", lambda: 0)
    get(client)
    monkeypatch.setattr(module, "monotonic", lambda: idle)
    raw.answer = lambda request: [CLOSE if len(raw.requests) == 2 else HELLO]
    assert (get(client), len(raw.requests)) == (body, requests)


@pytest.mark.parametrize(
    ("origin", "proxy", "expected"),
    [
        ("https://b.s3.test", None, True),
        ("http://[::1]:9000", "http://me:secret@proxy.test:3128", True),
        ("https://me:secret@s3.test", None, False),
        ("https://s3.test/path", None, False),
        ("https://s3.test:99999", None, False),
        ("https://s3.test", "https://proxy.test", False),
        ("https://s3.test", "socks5://proxy.test", False),
    ],
)
def test_other_kinds_of_servers_and_proxies_are_left_to_the_sdk(origin, proxy, expected):
    assert can_connect(origin, Settings(proxy, None, None, 1, 1)) is expected


@pytest.fixture(params=["s3", "gs"])
def at(request, opened, raw):
    """A function that opens a bucket of each service at an endpoint."""
    raw.answer = lambda request: [HELLO]
    options = {"access-token": "dummy"} if request.param == "gs" else {"bucket-lookup": "path"}

    def open(endpoint, **settings):
        return opened(f"{request.param}://bucket", options | {"endpoint": endpoint}, **settings)

    open.variable = "AWS_CA_BUNDLE" if request.param == "s3" else "REQUESTS_CA_BUNDLE"
    return open


def read(bucket):
    return bucket.read(ITEM, 0, 5)[0]


@pytest.mark.parametrize("is_thin", [True, False])
def test_the_most_requests_at_once_keep_their_connections_until_the_close(
    at, raw, caplog, monkeypatch, is_thin
):
    bucket = at(raw.endpoint)
    count = bucket.most_connections
    if not is_thin:
        monkeypatch.setattr(ThinClient, "exchange", lambda *arguments: None)
    together = threading.Barrier(count, timeout=60)
    raw.answer = lambda request: [(together.wait(), HELLO)[1]]
    with caplog.at_level(logging.WARNING), ThreadPoolExecutor(count) as pool:
        for _ in range(2):
            assert set(pool.map(read, [bucket] * count)) == {b"hello"}
    assert (raw.connections, caplog.records) == (count, [])
    bucket.close()
    wait_until(lambda: not raw.open_connections)


def test_a_plain_proxy_gets_the_whole_url_and_its_login(at, raw, paths, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", raw.endpoint.replace("//", "//me:p%40ss@"))
    assert read(at("http://far.invalid:81", user_agent="ours")) == b"hello"
    (request,) = raw.requests
    assert request.startswith(b"GET http://far.invalid:81/")
    assert b"\r\nhost: far.invalid:81\r\n" in request and b"\r\nuser-agent: ours" in request
    assert b"\r\nProxy-Authorization: Basic %b\r\n" % base64.b64encode(b"me:p@ss") in request
    assert read(at(raw.endpoint)) == b"hello"  # NO_PROXY names the address.
    assert raw.requests[1].startswith(b"GET /") and b"Proxy-" not in raw.requests[1]
    assert (paths.thin, paths.sdk) == (["GET", "GET"], [])


def test_tls_goes_through_a_tunnel_and_checks_the_name(at, raw, paths, tmp_path, monkeypatch):
    context, certificate = self_signed(tmp_path, "far.invalid")
    with adding_tls(raw.endpoint, context) as secure, tunnelling(secure) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.replace("//", "//me:secret@"))
        assert read(at("https://far.invalid", ca_files=[certificate])) == b"hello"
        assert (paths.thin, paths.sdk) == (["GET"], [])
        with pytest.raises(StoreError) as raised:
            read(at("https://other.invalid", ca_files=[certificate]))
    assert "`ca_files`" in raised.value.hint
    (request,) = raw.requests
    assert b"Proxy-" not in request


def test_a_certificate_is_trusted_only_as_asked(at, raw, paths, tmp_path, monkeypatch):
    context, certificate = self_signed(tmp_path)
    with adding_tls(raw.endpoint, context) as secure:
        with pytest.raises(StoreError) as raised:
            read(at(secure))
        assert ("`ca_files`" in raised.value.hint, raw.requests) == (True, [])
        paths.clear()
        assert read(at(secure, insecure_tls=True)) == b"hello"
        assert read(at(secure, ca_files=[certificate, certificate])) == b"hello"
        monkeypatch.setenv(at.variable, certificate)
        assert read(at(secure)) == b"hello"
    assert (paths.thin, paths.sdk) == (["GET"] * 3, [])


def test_a_client_certificate_is_shown(at, raw, paths, tmp_path):
    context, certificate = self_signed(tmp_path)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(certificate)
    both = tmp_path / "both.pem"
    both.write_text((tmp_path / "key.pem").read_text() + (tmp_path / "certificate.pem").read_text())
    with adding_tls(raw.endpoint, context) as secure:
        assert read(at(secure, ca_files=[certificate], client_cert=str(both))) == b"hello"
        assert (paths.thin, paths.sdk) == (["GET"], [])
        with pytest.raises(StoreError):
            read(at(secure, ca_files=[certificate]))
    assert len(raw.requests) == 1


def test_a_connection_that_times_out_is_tried_once(at, raw, paths, monkeypatch):
    def time_out(*arguments):
        raise TimeoutError

    monkeypatch.setattr(socket, "create_connection", time_out)
    with pytest.raises(TransientError, match=r"(?i)time"):
        read(bucket := at(raw.endpoint))
    assert (paths.sdk, bucket.traffic.requests) == ([], {"get": 1})


def test_reads_go_together_as_far_as_there_is_room_and_are_counted(at, raw):
    bucket, together = at(raw.endpoint), threading.Barrier(20, timeout=60)
    raw.answer = lambda request: [(together.wait(), HELLO[:30])[1], HELLO[30:]]
    found = bucket.read_together([ITEM] * 60, pacing := Pacing(most=20))
    assert [data for data, _ in found.values()] == [b"hello"] * pacing.replies
    assert (pacing.replies, bucket.traffic.requests) == (60, {"get": 60})
    assert read_again(bucket, raw) == b"hello" and raw.connections < 60


def read_again(bucket, raw):
    raw.answer = lambda request: [HELLO]
    return read(bucket)


@pytest.mark.parametrize(
    "answer",
    [
        [CLOSE],
        [STALL],
        [HELLO[:-1], CLOSE],
        [HELLO[:-1], STALL],
        [HELLO + b"!"],
        [http_reply(200, b"hell", "x-goog-generation: 1")],
        [http_reply(200, b"hello", 'ETag: "2"', "x-goog-generation: 2")],
        [http_reply(404)],
        [http_reply(200, bytes(2 << 20))],
    ],
    ids=lambda answer: repr(answer)[-30:],
)
def test_any_other_reply_to_a_read_together_is_handed_back(at, raw, answer):
    bucket, raw.answer = at(raw.endpoint, stuck_timeout=0.2), lambda request: answer
    pacing = Pacing()
    assert bucket.read_together([ITEM] * 3, pacing) == {}
    assert (sorted(pacing.handed_back), pacing.slowdowns) == ([0, 1, 2], 0)
    assert read_again(bucket, raw) == b"hello"


def test_a_request_to_slow_down_ends_the_reads_together(at, raw):
    bucket, raw.answer = at(raw.endpoint), lambda request: [http_reply(503)]
    pacing = Pacing(most=2)
    assert bucket.read_together([ITEM] * 50, pacing) == {}
    assert len(pacing.handed_back) == 50 and pacing.slowdowns and len(raw.requests) <= 2


def test_reads_together_end_when_there_is_no_room_or_no_server(at, raw):
    bucket, pacing = at(raw.endpoint), Pacing()
    raw.answer = lambda request: [setattr(pacing, "most", 0) or STALL]
    assert bucket.read_together([ITEM] * 50, pacing) == {} and not pacing.handed_back
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        bucket = at(f"http://127.0.0.1:{unused.getsockname()[1]}")
        found = bucket.read_together([ITEM] * 3, pacing := Pacing())
    assert (found, pacing.handed_back) == ({}, [0, 1, 2])
