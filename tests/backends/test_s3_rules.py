"""Repositories and buckets on S3 and its kin, under the rules that their emulators ignore."""

import base64
import time
from contextlib import closing

import pytest

import cloudrestic
from cloudrestic import InputError
from cloudrestic.config.secrets import read_secret
from cloudrestic_backends import ConflictError, StoreError, Transport, open_store
from cloudrestic_backends.bucket import open_bucket
from cloudrestic_backends.lifecycle import Retention
from tests.support.buckets import back_up, data_of, fill, restore, update
from tests.support.mock_s3 import Reply, running_mock_s3
from tests.support.repositories import PASSWORD
from tests.support.trees import MIB, noise, write

KEY = base64.b64encode(bytes(range(32))).decode()


def test_a_directory_bucket_is_listed_by_whole_folders_and_takes_large_objects(repo, strict):
    service = strict("directory-bucket")
    source, target = service.folder(), service.folder()
    objects = {"logs-2025/a": b"1", "logs-2026/b": b"2", "logs": b"3", "large": noise(9 * MIB)}
    fill(source, objects)
    back_up(repo, source)
    source.delete("logs")
    update(repo, source, "logs")
    del objects["logs"]
    restore(repo, target, verify=True)
    assert (data_of(target), service.proxy.breaches) == (objects, [])


def test_the_folder_of_an_unfinished_upload_is_no_error_in_a_directory_bucket(repo, strict):
    service = strict("directory-bucket")
    source = service.folder()
    source.put("f")
    with closing(open_bucket(source.url, source.options, Transport())) as bucket:
        bucket.begin_parts("coming/soon/f", {})
        assert "coming/" in [item.key for item in bucket.list_items("", None, deep=False).items]
    assert [path for path, _ in repo.ls(back_up(repo, source).snapshot)] == [b"/f"]


def test_with_md5_no_other_checksum_is_sent():
    with running_mock_s3() as mock:
        mock.intercept = lambda request: Reply(body=b"<DeleteResult/>")
        store = open_store(mock.url, {"s3.checksum": "md5"})
        store.delete(["a", "b"])
        store.retain("a", Retention("governance", time.time_ns()))
    assert [bool(request.headers["Content-MD5"]) for request in mock.requests] == [True, True]
    assert not [r for r in mock.requests if "checksum" in str(r.headers).lower()]


def test_without_conditional_writes_an_existing_object_is_still_kept(strict):
    store = open_store(*strict("b2")[:2])
    store.put("config", b"first", if_absent=True)
    with pytest.raises(ConflictError):
        store.put("config", b"second", if_absent=True)
    assert store.get("config") == b"first"


def test_a_profile_from_aws_login_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setattr("botocore.credentials.EC", None)
    (tmp_path / "config").write_text("[default]\nlogin_session = arn:aws:iam::1:user/me\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for use in (lambda: read_secret("ssm:/name"), lambda: cloudrestic.exists("s3://bucket")):
        with pytest.raises(InputError) as raised:
            use()
        assert "its extra `crt`" in raised.value.hint


def test_an_unknown_profile_for_a_secret_is_not_blamed_on_the_network(monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "nobody")
    with pytest.raises(InputError, match="ProfileNotFound"):
        read_secret("ssm:/name")


def tags_of_packs(service, prefix):
    where = {"Bucket": service.url.removeprefix("s3://")}
    keys = (o["Key"] for o in service.client.list_objects_v2(**where, Prefix=prefix)["Contents"])
    sets = (service.client.get_object_tagging(**where, Key=key)["TagSet"] for key in keys)
    return {f"{tag['Key']}={tag['Value']}" for tags in sets for tag in tags}


def mirror_of_new_repository(service, source_options, destination_options):
    origin, options = f"{service.url}/origin", service.options | source_options
    with cloudrestic.init(origin, password=PASSWORD, options=options) as repo:
        repo.backup(".")
    return cloudrestic.mirror(
        origin,
        f"{service.url}/mirror",
        password=PASSWORD,
        source_options=options,
        destination_options=service.options | destination_options,
    )


@pytest.mark.parametrize("own", [set(), {"mine=2"}])
def test_a_mirror_on_the_server_has_only_its_own_tags(strict, source, own):
    write(source, {"f": "content"})
    service = strict("aws")
    wanted = {"s3.data-tags": ",".join(own)}
    result = mirror_of_new_repository(service, {"s3.data-tags": "archive=1"}, wanted)
    assert result.files_copied_on_server == 2
    assert tags_of_packs(service, "origin/data/") == {"archive=1"}
    assert tags_of_packs(service, "mirror/data/") == own


@pytest.mark.parametrize("profile", ["r2", "b2"])
def test_a_service_without_tags_still_copies_on_the_server(strict, source, profile):
    write(source, {"f": "content"})
    assert mirror_of_new_repository(strict(profile), {}, {}).files_copied_on_server == 2


@pytest.mark.parametrize(
    ("name", "option", "value", "hint"),
    [
        ("requester-pays", "s3.requester-pays", "true", "s3.requester-pays=true"),
        ("encrypted", "s3.sse-customer-key", KEY, "s3.sse-customer-key-file"),
    ],
)
def test_an_option_for_access_works_for_repository_source_and_target(
    strict, source, name, option, value, hint
):
    write(source, {"large": 9 * MIB, "small": "text"})
    service, given = strict("aws", name), {option: value, "s3.multipart-threshold": "5M"}
    assert mirror_of_new_repository(service, given, given).files_copied_on_server == 2
    url, bucket = f"{service.url}/mirror", service.folder()
    bucket.options |= given
    with cloudrestic.open(url, password=PASSWORD, options=service.options | given) as repo:
        restore(repo, bucket, verify=True)
        assert back_up(repo, bucket).summary.total_files_processed == 2
    assert service.proxy.breaches == []
    for request in ("get", "stat"):
        with pytest.raises(StoreError) as raised:
            getattr(open_store(url, service.options), request)("config")
        assert hint in raised.value.hint


@pytest.mark.parametrize("encoding", ["raw", "utf-8", "utf-8-sig", "utf-16"])
def test_a_customer_key_comes_from_a_file_and_plain_objects_stay_readable(
    strict, tmp_path, encoding
):
    content = bytes(range(32)) if encoding == "raw" else f"{KEY}\r\n".encode(encoding)
    (tmp_path / "key").write_bytes(content)
    service = strict("aws")
    open_store(*service[:2]).put("plain", b"1")
    open_store(service.url, service.options | {"s3.sse-customer-key": KEY}).put("secret", b"2")
    store = open_store(
        service.url, service.options | {"s3.sse-customer-key-file": f"{tmp_path}/key"}
    )
    assert (store.get("plain"), store.get("secret"), store.stat("plain").size) == (b"1", b"2", 1)


@pytest.mark.parametrize("start", ["s3://", "s3:"])
def test_an_access_point_is_named_by_its_arn(monkeypatch, start):
    url = f"{start}arn:aws:s3:eu-west-1:123456789012:accesspoint/point/prefix"
    with running_mock_s3() as mock:
        monkeypatch.setenv("HTTP_PROXY", mock.endpoint)  # The mock gets the requests for any host.
        options = {"s3.endpoint": "http://s3.invalid"}
        open_store(url, options).put("k", b"hello")
        bucket = open_bucket(url, options, Transport())
        assert [item.key for item in bucket.list_items("", None, deep=True).items] == ["k"]
    assert mock.objects == {"prefix/k": b"hello"}
    assert {r.headers["Host"] for r in mock.requests} == {"point-123456789012.s3.invalid"}
    assert all("/eu-west-1/s3/" in r.headers["Authorization"] for r in mock.requests)
