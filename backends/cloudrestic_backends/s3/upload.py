"""Uploads an object to S3 in parts (a multipart upload)."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from cloudrestic_backends.base import Upload
from cloudrestic_backends.errors import NotFoundError
from cloudrestic_backends.s3.checksums import checksum_arguments
from cloudrestic_backends.s3.responses import version_in
from cloudrestic_backends.s3.service import S3Service


def create_upload(store: S3Service, key: str, request: Mapping[str, Any]) -> str:
    """Start a multipart upload with these arguments, and return its ID."""
    declared: Any = {"ChecksumAlgorithm": "SHA256"} if _part_checksum(store) == "sha256" else {}
    with store._translating("write", key):
        return store._client.create_multipart_upload(**request, **declared)["UploadId"]


def _part_checksum(store: S3Service) -> str:
    return "sha256" if store._address.is_directory_bucket else "md5"


class S3Upload(Upload):
    """One S3 multipart upload. A part's receipt is its ETag, and its SHA-256 if it had one."""

    def __init__(self, store: S3Service, key: str, id: str) -> None:
        self._translating = partial(store._translating, "write", key)
        self._connection = store._connection
        self._checksum = _part_checksum(store)
        self._customer_key = store._encryption.to_access
        self._request: Mapping[str, Any] = store._object(key) | {"UploadId": id}

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        body: Any = _Part(data)
        checksum = checksum_arguments(self._checksum, data, None)
        with self._translating():
            tag = self._connection.client.upload_part(
                PartNumber=number, Body=body, **checksum, **self._customer_key, **self._request
            )["ETag"]
        return f"{tag}\n{checksum['ChecksumSHA256']}" if self._checksum == "sha256" else tag

    def complete(self, receipts: Sequence[str]) -> None:
        parts: list[Any] = [
            dict(zip(("ETag", "ChecksumSHA256"), receipt.split("\n"), strict=False), PartNumber=n)
            for n, receipt in enumerate(receipts, 1)
        ]
        with self._translating():
            answer = self._connection.client.complete_multipart_upload(
                MultipartUpload={"Parts": parts}, **self._customer_key, **self._request
            )
            if "ETag" not in answer:  # Otherwise any XML with status 200 would count as success.
                raise KeyError("ETag")
            self.version = version_in(answer)

    def abort(self) -> None:
        with suppress(NotFoundError), self._translating():
            self._connection.client.abort_multipart_upload(**self._request)


class _Part(io.BytesIO):
    """A request body that reads from a slice of a larger buffer without copying it first."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)

    def __len__(self) -> int:
        return len(self._data)

    def read(self, size: int | None = -1) -> bytes:
        start = self.tell()
        piece = self._data[start : None if size is None or size < 0 else start + size]
        self.seek(start + len(piece))
        return bytes(piece)
