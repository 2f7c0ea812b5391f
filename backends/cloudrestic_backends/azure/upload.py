"""Uploads a blob to Azure in blocks."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cloudrestic_backends.azure.service import AzureService, version_in
from cloudrestic_backends.base import Upload


def new_upload_id() -> str:
    """Return the start of the IDs of an upload's blocks.

    All uncommitted blocks of a blob need IDs of one length. Ours have 16 bytes, as restic's do.
    """
    return os.urandom(6).hex()[:11]


class BlockUpload(Upload):
    """The blocks of one blob. A block's receipt is its ID."""

    def __init__(self, store: AzureService, key: str, id: str, request: Mapping[str, Any]) -> None:
        """`request` has the arguments that describe the finished blob."""
        self._store = store
        self._key = key
        self._id = id
        self._request = request

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        block = f"{self._id}{number:05}"
        with self._store._blob("write", self._key) as blob:
            blob.stage_block(
                block,
                bytes(data),
                validate_content=True,
                encryption_scope=self._request.get("encryption_scope"),
            )
        return block

    def complete(self, receipts: Sequence[str]) -> None:
        with self._store._blob("write", self._key) as blob:
            answer = blob.commit_block_list(list(receipts), validate_content=True, **self._request)
            self.version = version_in(answer["etag"])

    def abort(self) -> None:
        """Do nothing. Only writing the blob discards its blocks, and Azure does so after 7 days."""
