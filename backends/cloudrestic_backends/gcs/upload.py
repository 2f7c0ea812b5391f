"""Uploads a large object to GCS in parts, which are temporary objects that the server composes."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cloudrestic_backends.base import Unfinished, Upload
from cloudrestic_backends.errors import NotFoundError, TransientError
from cloudrestic_backends.gcs.resources import generation_in
from cloudrestic_backends.gcs.service import GcsService

PARTS_FOLDER = "cloudrestic/uploads"
MAX_SOURCES = 32
"""The most objects that one request can compose."""


def new_upload_id() -> str:
    return os.urandom(12).hex()


def unfinished_compositions(store: GcsService) -> Iterator[Unfinished]:
    """Yield an upload for each part. Parts are named `ID/NUMBER`, or `ID-NUMBER` by 0.1.0."""
    names = (info.key.removeprefix(f"{PARTS_FOLDER}/") for info in store.list(f"{PARTS_FOLDER}/"))
    return (Unfinished("", match[0]) for name in names if (match := re.match(r"\w+(?=[-/])", name)))


def delete_parts(store: GcsService, id: str) -> None:
    store.delete([part.key for part in store.list(f"{PARTS_FOLDER}/{id}")])


class Composition(Upload):
    """A multipart upload. Its `version` is the generation of the object.

    The parts have the object's encryption, and its class, as the result takes theirs.
    The composition itself deletes them, as only then they cost no early deletion and are not kept
    as soft-deleted or old versions.
    """

    def __init__(
        self,
        store: GcsService,
        key: str,
        id: str,
        new_blob: Callable[[], Any],
        size: int | None = None,
    ) -> None:
        """`new_blob` returns the object to write. To continue an earlier upload, give `size`."""
        self._store = store
        self._key = key
        self._id = id
        self._new_blob = new_blob
        self._size = size
        self._sizes: dict[int, int] = {}
        self._folder = f"{PARTS_FOLDER}/{id}/"

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        """Upload a part. Its receipt includes its generation, as anyone could overwrite it."""
        part = f"{self._folder}{number}"
        stored = self._store._put(self._temporary(part), part, bytes(data))
        self._sizes[number] = len(data)
        return f"{number} {generation_in(stored)}"

    def complete(self, receipts: Sequence[str]) -> None:
        if not self.version:
            store, blob = self._store, self._new_blob()
            there = {part.key: part.version for part in store.list(self._folder)}
            pairs = (receipt.partition(" ") for receipt in receipts)
            wanted = {self._folder + number: generation for number, _, generation in pairs}
            intact = {
                key for key, v in there.items() if wanted.get(key, "") in ("", v.partition("/")[0])
            }
            self._join(blob, self._key, list(wanted), intact)
            if blob.size != (sum(self._sizes.values()) if self._size is None else self._size):
                store.delete([self._key])
                raise TransientError(
                    f"cannot write {store.url}/{self._key}: its joined parts have the wrong size"
                )
            self.version = store._version_of(blob.generation)
        self.abort()  # An emulator may have kept the parts.

    def abort(self) -> None:
        delete_parts(self._store, self._id)

    def _join(self, blob: Any, key: str, parts: Sequence[str], intact: set[str]) -> None:
        """Compose `parts`. Many are first joined in groups, unless an earlier try has done that."""
        span, mark = 1, ""
        while len(parts) > span * MAX_SOURCES:
            span, mark = span * MAX_SOURCES, mark + "+"
        sources = {parts[i] + mark: parts[i : i + span] for i in range(0, len(parts), span)}
        for name, group in sources.items():
            if name not in intact and span == 1:
                url = f"{self._store.url}/{self._key}"
                raise NotFoundError(f"cannot write {url}: a part is missing")
            if name not in intact:
                self._join(self._temporary(name), name, group, intact)
        self._store._compose(blob, key, list(sources))

    def _temporary(self, key: str) -> Any:
        blob, whole = self._store._blob(key), self._new_blob()
        for name in ("storage_class", "kms_key_name"):
            if value := getattr(whole, name):
                setattr(blob, name, value)
        return blob
