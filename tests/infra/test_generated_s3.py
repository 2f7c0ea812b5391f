"""The benchmarks' generating server answers as S3 does, and notices a wrong upload."""

import hashlib
import http.client
import itertools
import sys
from contextlib import closing

import botocore.session
import pytest
from botocore.exceptions import ClientError

from benchmarks import generated_s3
from benchmarks.generated_s3 import SOURCE, TARGET

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the server uses epoll")

COUNT, SIZE = 130, 1001
KEYS = [f"folder-{n // 48}/folder-{n // 12 % 4}/object-{n % 12:02}.bin" for n in range(COUNT)]


@pytest.fixture(scope="module")
def server():
    with generated_s3.running(COUNT, SIZE, fan_outs=(4, 12)) as running:
        yield running


@pytest.fixture
def s3(server):
    server.empty_target()
    client = botocore.session.get_session().create_client(
        "s3",
        "us-east-1",
        endpoint_url=server.endpoint,
        aws_access_key_id="dummy",
        aws_secret_access_key="dummy",
    )
    with closing(client):
        yield client


def read(s3, key, **request):
    return s3.get_object(Bucket=SOURCE, Key=key, **request)["Body"].read()


def listed(s3, bucket, operation="list_objects_v2", **request):
    names = []
    for page in s3.get_paginator(operation).paginate(Bucket=bucket, MaxKeys=7, **request):
        folders = [folder["Prefix"] for folder in page.get("CommonPrefixes", [])]
        names += sorted([item["Key"] for item in page.get("Contents", [])] + folders)
    return names


@pytest.mark.parametrize(
    ("operation", "start"), [("list_objects", "Marker"), ("list_objects_v2", "StartAfter")]
)
def test_listings_follow_prefix_delimiter_and_start(s3, operation, start):
    prefixes = ["", "folder-1", "folder-1/", "folder-2/folder-0/", KEYS[5], "g", "a <&+"]
    starts = ["", "folder-1/", KEYS[60], KEYS[60][:-1], "folder-2/é"]
    for prefix, delimiter, after in itertools.product(prefixes, ["", "/", ".b"], starts):
        rests = (key.removeprefix(prefix) for key in KEYS if key.startswith(prefix))
        names = {prefix + "".join(rest.partition(delimiter or "\0")[:2]) for rest in rests}
        request = {"Prefix": prefix, "Delimiter": delimiter, start: after}
        assert listed(s3, SOURCE, operation, **request) == sorted(n for n in names if n > after)


def test_objects_are_distinct_and_have_their_md5_as_etag(s3):
    items = s3.list_objects_v2(Bucket=SOURCE)["Contents"]
    assert len({item["ETag"] for item in items}) == COUNT
    for item in items:
        assert item["ETag"] == f'"{hashlib.md5(read(s3, item["Key"])).hexdigest()}"'


def test_ranges_are_served_and_a_changed_object_fails_its_condition(server, s3):
    whole, etag = read(s3, KEYS[3]), s3.head_object(Bucket=SOURCE, Key=KEYS[3])["ETag"]
    for wanted, part in {"5-9": whole[5:10], "990-2000": whole[990:], "-4": whole[-4:]}.items():
        assert read(s3, KEYS[3], Range=f"bytes={wanted}", IfMatch=etag) == part
    assert server.change(3) == KEYS[3]
    assert read(s3, KEYS[3]) != whole
    with pytest.raises(ClientError, match="PreconditionFailed"):
        read(s3, KEYS[3], IfMatch=etag)


def test_the_target_keeps_only_right_uploads(server, s3):
    before = server.counts()
    for key in (KEYS[1], KEYS[129], KEYS[129]):
        s3.put_object(Bucket=TARGET, Key=key, Body=read(s3, key))
    data = read(s3, KEYS[2])
    for key, body in ((KEYS[2], data[:-1]), (KEYS[4], data), ("other", data)):
        with pytest.raises(ClientError, match="InvalidRequest"):
            s3.put_object(Bucket=TARGET, Key=key, Body=body)
    counts = server.counts() - before
    assert (counts.right_uploads, counts.wrong_uploads, counts.stored) == (3, 3, 2)
    assert (counts.gets, counts.puts, counts.requests) == (4, 6, 10)
    assert listed(s3, TARGET) == [KEYS[1], KEYS[129]]
    assert listed(s3, TARGET, Delimiter="/") == ["folder-0/", "folder-2/"]
    with pytest.raises(ClientError, match="404"):
        s3.head_object(Bucket=TARGET, Key=KEYS[2])


def test_an_upload_may_be_aws_chunked(server, s3):
    data = read(s3, KEYS[0])
    body = b"".join(
        b"%x;chunk-signature=0\r\n%b\r\n" % (len(c), c) for c in (data[:99], data[99:], b"")
    )
    headers = {"x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"}
    with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        connection.request("PUT", f"/{TARGET}/{KEYS[0]}", body, headers)
        assert connection.getresponse().status == 200
    assert listed(s3, TARGET) == [KEYS[0]]
