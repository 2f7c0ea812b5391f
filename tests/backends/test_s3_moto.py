"""The S3 store on moto, for features that SeaweedFS lacks: STS and server-side encryption."""

import pytest

from cloudrestic_backends import open_store
from cloudrestic_backends.testing.faulty_proxy import faulty_proxy
from cloudrestic_backends.wrappers.reliable import ReliableStore
from tests.support.mock_s3 import running_mock_s3


@pytest.mark.parametrize(
    ("options", "mode", "key"),
    [({"s3.sse": "AES256"}, "AES256", None), ({"s3.sse-kms-key-id": "mine"}, "aws:kms", "mine")],
)
@pytest.mark.parametrize("size", [1, 6 << 20])
def test_whole_objects_and_those_in_parts_ask_for_encryption(moto, options, mode, key, size):
    address, client = moto
    store = open_store(f"s3:http://{address}/backups", options | {"s3.multipart-threshold": "5M"})
    ReliableStore(store).put("encrypted", bytes(size))
    head = client.head_object(Bucket="backups", Key="encrypted")
    assert (head["ServerSideEncryption"], head.get("SSEKMSKeyId")) == (mode, key)


def test_a_role_is_assumed_once_and_signs_every_request(cli, moto, monkeypatch):
    with faulty_proxy(moto[0], share=0) as sts, running_mock_s3() as mock:
        monkeypatch.setenv("RESTIC_AWS_ASSUME_ROLE_ARN", "arn:aws:iam::123456789012:role/backup")
        monkeypatch.setenv("RESTIC_AWS_ASSUME_ROLE_STS_ENDPOINT", f"http://{sts.address}")
        cli("-r", mock.url, "init")
    assert sts.counts.total() == 1
    assert len(mock.requests) > 5
    for request in mock.requests:
        assert "Credential=ASIA" in request.headers["Authorization"]
        assert request.headers["X-Amz-Security-Token"]
