"""Uploads an object to S3 in parts (a multipart upload)."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from cloudrestic_backends.base import Upload
from cloudrestic_backends.errors import NotFoundError
from cloudrestic_backends.s3.checksums import md5_header
from cloudrestic_backends.s3.service import S3Service


class S3Upload(Upload):
    """One S3 multipart upload. A part's receipt is its ETag."""

    def __init__(self, store: S3Service, key: str, id: str) -> None:
        self._translating = partial(store._translating, "write", key)
        self._connection = store._connection
        self._request: Mapping[str, Any] = store._object(key) | {"UploadId": id}

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        body: Any = _Part(data)
        with self._translating():
            return self._connection.client.upload_part(
                PartNumber=number, Body=body, ContentMD5=md5_header(data), **self._request
            )["ETag"]

    def complete(self, receipts: Sequence[str]) -> None:
        with self._translating():
            answer = self._connection.client.complete_multipart_upload(
                MultipartUpload={
                    "Parts": [{"PartNumber": n, "ETag": tag} for n, tag in enumerate(receipts, 1)]
                },
                **self._request,
            )
            # Requiring the ETag keeps any other XML with status 200 from counting as success.
            self.version = answer["ETag"].strip('"')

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
