"""The GCS store on an emulator. Rules that the emulator ignores are checked on the requests."""

import base64
import json

import google_crc32c
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from cloudrestic_backends import DeniedError, StoreError, TransientError, open_store
from cloudrestic_backends.gcs.service import parse_address
from cloudrestic_backends.gcs.store import GcsStore
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.mock_s3 import Reply, running_mock_s3
from tests.support.trees import MIB, noise

pytestmark = pytest.mark.usefixtures("either_path")


@pytest.fixture
def mock(monkeypatch):
    with running_mock_s3() as server:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", server.endpoint)
        server.intercept = lambda request: as_json({})
        yield server


def as_json(value, status=200):
    return Reply(status, json.dumps(value).encode(), (("Content-Type", "application/json"),))


def test_both_spellings_name_the_same_place():
    assert (
        parse_address("my.bucket:/a//b/")
        == parse_address("//my.bucket/a/b")
        == ("my.bucket", "a/b/")
    )
    assert parse_address("bucket:/") == parse_address("bucket:") == parse_address("//bucket")


def test_an_emulator_is_sent_no_credentials_and_none_are_looked_for(mock, monkeypatch):
    monkeypatch.setattr("google.auth.default", lambda **_: pytest.fail("looked for credentials"))
    monkeypatch.setenv("GOOGLE_ACCESS_TOKEN", "real")
    assert list(open_store("gs://bucket").list()) == []
    assert [request.headers["Authorization"] for request in mock.requests] == [None]


@pytest.mark.parametrize("way", ["token", "option", "default"])
def test_credentials_come_from_a_token_or_a_key_file(mock, monkeypatch, tmp_path, way):
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    account = {"type": "service_account", "client_email": "a@b.test", "project_id": "p"}
    account |= {"private_key": key.decode(), "token_uri": f"{mock.endpoint}/token"}
    (tmp_path / "key.json").write_text(json.dumps(account))
    mock.intercept = lambda r: as_json({"access_token": "given", "expires_in": 3600})
    options = {"gs.endpoint": mock.endpoint}
    # With this on, the library would ask Google where the account may be used.
    lookup = "GOOGLE_SDK_EXPERIMENTAL_PYTHON_REGIONAL_ACCESS_BOUNDARY_LOOKUP_ENABLED"
    monkeypatch.setenv(lookup, "false")
    if way == "token":
        monkeypatch.setenv("GOOGLE_ACCESS_TOKEN", "given\r\n")
    elif way == "option":
        options["gs.credentials-file"] = str(tmp_path / "key.json")
    else:
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "key.json"))
    list(open_store("gs://bucket", options).list())
    assert mock.requests[-1].headers["Authorization"] == "Bearer given"


def test_a_key_file_that_is_not_one_is_named_but_not_quoted(tmp_path):
    (tmp_path / "key").write_text('{"type": "hunter2"}')
    with pytest.raises(DeniedError, match="is not a key file") as raised:
        open_store("gs://bucket", {"gs.credentials-file": str(tmp_path / "key")})
    assert "hunter2" not in str(raised.value)


def test_an_upload_carries_its_checksum_and_is_withdrawn_if_the_server_has_another(mock):
    mock.intercept = lambda request: as_json({"name": "k", "crc32c": "AAAAAA=="})
    with pytest.raises(TransientError, match="corrupted in transit"):
        open_store("gs://bucket").put("k", b"hello", if_absent=True)
    upload, removal = mock.requests
    assert base64.b64encode(google_crc32c.value(b"hello").to_bytes(4)) in upload.body
    assert (upload.query["ifGenerationMatch"], removal.method) == ("0", "DELETE")


@pytest.mark.parametrize(("status", "tries"), [(403, 1), (401, 1), (400, 1), (429, 5), (503, 5)])
def test_only_passing_faults_of_an_upload_are_retried(mock, status, tries):
    mock.intercept = lambda request: as_json({"error": {"message": "No."}}, status)
    store = ReliableStore(
        open_store("gs://bucket"), Retry(sleep=lambda _: None, initial_patience=0)
    )
    with pytest.raises(StoreError, match="gs://bucket/k"):
        store.put("k", b"hello")
    assert len(mock.requests) == tries


def test_a_listing_that_loops_is_an_error(mock):
    mock.intercept = lambda r: as_json(
        {"items": [{"name": "a", "size": "1"}], "nextPageToken": "t"}
    )
    with pytest.raises(StoreError, match="do not advance"):
        list(open_store("gs://bucket").list())


@pytest.mark.parametrize("failing", ["/2", "compose", None])
def test_parts_are_gone_after_a_failure_as_after_a_success(new_place, monkeypatch, failing):
    put, compose = GcsStore._put, GcsStore._compose

    def put_then_fail(store, blob, key, data):
        stored = put(store, blob, key, data)
        if failing and key.endswith(failing):
            raise DeniedError("no")
        return stored

    def compose_or_fail(*arguments):
        if failing == "compose":
            raise DeniedError("no")
        compose(*arguments)

    monkeypatch.setattr(GcsStore, "_put", put_then_fail)
    monkeypatch.setattr(GcsStore, "_compose", compose_or_fail)
    options = {"gs.multipart-threshold": "1M", "gs.part-size": "1M"}
    store = ReliableStore(open_store(new_place("gcs").url, options))
    data = noise(40 * MIB)
    if failing:
        with pytest.raises(DeniedError):
            store.put("k", data)
    else:
        store.put("k", data)
        assert store.get("k") == data
    assert [info.key for info in store.list()] == ([] if failing else ["k"])


def test_a_missing_bucket_is_named_and_made_only_for_a_project(cli, gcs, monkeypatch, either_path):
    url = f"gs:new-{either_path}:/x"
    assert "bucket does not exist" in cli("-r", url, "snapshots", code=10).err
    assert "GOOGLE_PROJECT_ID" in cli("-r", url, "init", code=10).err
    monkeypatch.setenv("GOOGLE_PROJECT_ID", "project")
    cli("-r", url, "init")
    cli("-r", f"gs://new-{either_path}/x", "check")
