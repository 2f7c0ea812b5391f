"""The places where a store reaches into its SDK still have their effect.

If an SDK ignores one of these hooks, most requests go on working, so other tests would not notice.
"""

from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import botocore.loaders
import pytest

from cloudrestic_backends import NotFoundError, StoreError, TransientError, Transport, open_store
from cloudrestic_backends.rest import http
from cloudrestic_backends.s3 import sessions
from tests.support.loopback import serving
from tests.support.mock_s3 import Reply, refusal, running_mock_s3
from tests.support.tls import self_signed

KEY = "keys/" + "0" * 64


@pytest.fixture
def mock():
    with running_mock_s3() as server:
        yield server


def test_botocore_loads_its_model_as_plain_dicts_without_a_scan(mock, monkeypatch):
    def scan(*arguments, **options):
        pytest.fail("botocore scanned its folder of services")

    monkeypatch.setattr(botocore.loaders.Loader, "list_available_services", scan)
    model = open_store(mock.url)._client.meta.service_model
    assert type(model.metadata) is dict


def test_botocore_uses_the_fast_parser_for_times(mock, monkeypatch):
    moment = datetime.fromtimestamp(7, UTC)
    monkeypatch.setattr(sessions, "parsedate", lambda text: moment)
    mock.intercept = lambda r: Reply(headers=(("Last-Modified", "Tue, 01 Jan 2030 00:00:00 GMT"),))
    assert open_store(mock.url).stat("k").modified_ns == 7 * 10**9


def test_only_a_large_upload_waits_for_the_servers_consent(mock):
    store = open_store(mock.url)
    store.put("small", b"x")
    store.put("large", bytes(1 << 20))
    assert [put.headers["Expect"] for put in mock.sent("PUT")] == [None, "100-continue"]


def test_it_waits_again_only_after_a_failure(mock):
    store = open_store(mock.url)
    for key in ("first", "second", "refused", "next"):
        mock.intercept = lambda request: request.key == "refused" and Reply(403)
        with suppress(StoreError):
            store.put(key, bytes(1 << 20))
    assert [bool(put.headers["Expect"]) for put in mock.sent("PUT")] == [True, False, False, True]


def test_the_md5_of_a_batch_delete_is_signed(mock):
    mock.intercept = lambda request: Reply(body=b"<DeleteResult/>")
    open_store(mock.url).delete(["a", "b"])
    assert "content-md5" in mock.requests[0].headers["Authorization"]


def test_s3_counts_the_bytes_of_bodies_and_of_errors(mock):
    transport = Transport()
    store = open_store(mock.url, transport=transport)
    store.put("k", b"hello")  # The first write is read back.
    store.stat("k")
    with pytest.raises(NotFoundError):
        store.get("missing")
    assert transport.traffic.as_dict() == {
        "requests": {"get": 2, "head": 1, "put": 1},
        "bytes_sent": 5,
        "bytes_received": 5 + len(refusal(404, "NoSuchKey").body),
    }


def test_a_refused_connection_to_s3_is_named():
    with running_mock_s3() as stopped:
        store = open_store(stopped.url)
    with pytest.raises(TransientError, match=r"no connection \(Connection refused\)"):
        store.get("k")


def test_gcs_sends_its_requests_through_our_session_and_adds_none(mock, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", mock.endpoint)
    mock.intercept = lambda request: Reply(body=b"hello")
    transport = Transport(user_agent="ours")
    assert open_store("gs://bucket", transport=transport).get("k") == b"hello"
    assert [request.headers["User-Agent"] for request in mock.requests] == ["ours"]
    assert (transport.traffic.requests, transport.traffic.bytes_received) == ({"get": 1}, 5)


def test_gcs_notices_a_short_range_that_has_no_content_length(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 206 OK\r\nContent-Range: bytes 0-99/100\r\n\r\nshort")

    with HTTPServer(("127.0.0.1", 0), Handler) as server, serving(server):
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{server.server_port}")
        with pytest.raises(TransientError, match="5 bytes read, 95 more expected"):
            open_store("gs://bucket").get("k", 0, 100)


def test_urllib3_uses_our_class_for_tls_connections(tmp_path, monkeypatch):
    context, certificate = self_signed(tmp_path)
    sent, send = [], http._TlsConnection.send
    monkeypatch.setattr(
        http._TlsConnection, "send", lambda self, data: (sent.append(data), send(self, data))
    )
    with running_mock_s3(context) as mock:
        mock.intercept = lambda request: Reply(body=b"hello")
        store = open_store(f"rest:{mock.endpoint}", transport=Transport(ca_files=[certificate]))
        assert store.get(KEY) == b"hello"
    assert sent[0].startswith(f"GET /{KEY} ".encode())
