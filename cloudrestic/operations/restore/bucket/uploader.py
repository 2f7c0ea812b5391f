"""Uploads restored objects from memory: it fetches blobs in batches and sends objects or parts."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple, TypeVar

from cloudrestic.errors import DamageError, StorageError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.bucket.written_settings import WrittenSettings
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.target_record import StartedUpload
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.pace import Pace
from cloudrestic.repository.session import Session
from cloudrestic.repository.trees.file_content import load_blobs, pieces
from cloudrestic.runtime.workers import Workers
from cloudrestic_backends import (
    DeniedError,
    NoBucketError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
    Upload,
)
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import WritableBucket, Written

T = TypeVar("T")

_MAX_PARTS = 10_000
_BATCH_PARTS = 256
_MAX_DENIALS = 1000
"""After this many denials in a row, the credentials are at fault and not single keys."""
_MIN_PART_COST = 256 << 10
"""The least that a part counts against the budget, so that few are queued when time is up."""


@contextmanager
def target_errors() -> Iterator[None]:
    """Turn a `StoreError` from the target bucket into a `StorageError`."""
    try:
        yield
    except StoreError as error:
        raise StorageError(str(error), error.hint) from error


class _Part(NamedTuple):
    """The data of one upload request: a whole object, or one part of a multipart upload."""

    object: Object
    number: int
    """The part number, or 0 for a whole object."""
    size: int
    slices: list[tuple[BlobLocation, bytes, int, int]]
    """The slices of blobs that make up the data: location, blob ID, start and end."""


class Uploader:
    """Uploads objects in worker threads. Each object is passed to `on_end` or reported as failed.

    Call `add` and `flush` from one thread only.
    """

    def __init__(
        self,
        repo: Session,
        reader: BlobReader,
        client: BucketClient[WritableBucket],
        workers: Workers,
        counts: RestoreCounts,
        settings: WrittenSettings,
        begun: dict[str, StartedUpload],
        on_end: Callable[[Object, Written | None], None],
    ) -> None:
        self.to_repeat: list[Object] = []
        """The objects to upload again, because the store has discarded their multipart upload."""
        self._repo = repo
        self._reader = reader
        self._client = client
        self._workers = workers
        self._counts = counts
        self._settings = settings
        self._begun = begun
        self._on_end = on_end
        self._pace = Pace(repo.job.limit, repo.settings.transport.upload_limit)
        self._mutex = threading.Lock()
        self._uploads: dict[Object, Upload] = {}
        self._inherited = set(begun)
        self._batch: list[_Part] = []
        self._batch_size = 0
        self._denials = 0

    def add(self, object: Object) -> None:
        """Queue an object for upload. Raises `TimeIsUpError` if the time limit is reached."""
        for part in self._parts(object):
            self._batch.append(part)
            self._batch_size += part.size
            if self._pace.is_too_much(part.size):
                self.flush()
            elif (
                self._batch_size >= self._repo.budget.total // 3 or len(self._batch) >= _BATCH_PARTS
            ):
                self._send_batch()

    def flush(self) -> None:
        self._send_batch()
        self._workers.wait()

    def abort_unsaved(self) -> None:
        """Abort the uploads that no checkpoint knows of, because abandoned parts are billed."""
        for object, upload in list(self._uploads.items()):
            if object.key not in self._inherited:
                with suppress(StoreError):
                    upload.abort()

    def abort_all(self) -> None:
        """Abort every unfinished upload, also those of earlier runs.

        Call this when the task ends.
        """
        for key, begun in list(self._begun.items()):
            with suppress(StoreError):
                self._client.bucket.parts_of(key, begun.id, 0, {}).abort()

    def _parts(self, object: Object) -> Iterator[_Part]:
        """Cut an object into parts, skipping the parts that an earlier run has sent."""
        bucket, size = self._client.bucket, object.size
        part_size = max(bucket.part_size, -(-size // _MAX_PARTS))
        blobs = pieces(self._reader, object.node)
        if size <= part_size:
            yield _Part(object, 0, size, [(place, id, 0, place.size) for _, place, id in blobs])
            return
        if not self._attempt(object, partial(self._begin, object, part_size)):
            return
        begun = self._begun[object.key]
        sent = set(begun.receipts)
        if len(sent) * begun.part_size >= size:
            self._attempt(object, partial(self._complete, object))
            return
        number, filled, slices = 1, 0, []
        for offset, place, id in blobs:
            start = 0
            while start < place.size and not object.is_given_up:
                end = min(place.size, start + begun.part_size - filled)
                slices.append((place, id, start, end))
                filled, start = filled + end - start, end
                if filled == begun.part_size or offset + end == size:
                    if number in sent:
                        self._counts.wrote(filled)
                    else:
                        yield _Part(object, number, filled, slices)
                    number, filled, slices = number + 1, 0, []

    def _begin(self, object: Object, part_size: int) -> None:
        client, key = self._client, object.key
        self._settings.before_write(object)
        if key not in self._begun or self._begun[key].part_size < object.size / _MAX_PARTS:
            id = self._writing(object, partial(client.bucket.begin_parts, key))
            self._begun[key] = StartedUpload(id, part_size)
        id = self._begun[key].id
        self._uploads[object] = client.bucket.parts_of(key, id, object.size, object.wanted.planned)

    def _send_batch(self) -> None:
        batch, self._batch, self._batch_size = self._batch, [], 0
        limit = self._repo.job.limit
        if batch:
            limit.check()
            wanted = ((place, id) for part in batch for place, id, _, _ in part.slices)
            blobs = load_blobs(self._reader, wanted)
        least = int(_MIN_PART_COST / self._client.concurrency.growth)
        for part in batch:
            limit.check()
            if not part.object.is_given_up:
                task = partial(self._attempt, part.object, partial(self._send, part, blobs))
                self._workers.submit(task, max(part.size, least))

    def _send(self, part: _Part, blobs: dict[bytes, bytes | DamageError]) -> None:
        client, object = self._client, part.object
        views = []
        for _, id, start, end in part.slices:
            if isinstance(blob := blobs[id], DamageError):
                raise blob
            views.append(memoryview(blob)[start:end])
        data = b"".join(views)
        with self._pace.sending(part.size):
            client.throttle.wait_for(part.size)
            if not part.number:
                self._settings.before_write(object)
                written = self._writing(object, partial(client.bucket.write, object.key, data))
            elif upload := self._uploads.get(object):
                receipt = client.send(partial(upload.put_part, part.number, data))
            else:  # The upload has failed and was aborted.
                return
        client.job.limit.note_progress(lasting=not part.number)
        self._counts.wrote(part.size)
        self._denials = 0
        if not part.number:
            self._on_end(object, written)
            return
        with self._mutex:
            if begun := None if object.is_given_up else self._begun[object.key]:
                begun.receipts[part.number] = receipt
            is_last = begun and len(begun.receipts) * begun.part_size >= object.size
        if is_last:
            self._complete(object)

    def _complete(self, object: Object) -> None:
        begun, bucket = self._begun[object.key], self._client.bucket
        receipts = [receipt for _, receipt in sorted(begun.receipts.items())]
        sent = object.wanted.planned

        def complete(attributes: Attributes) -> None:
            # GCS and Azure get the attributes only now, and may refuse some.
            if attributes != sent:
                self._uploads[object] = bucket.parts_of(
                    object.key, begun.id, object.size, attributes
                )
            self._uploads[object].complete(receipts)

        self._writing(object, complete)
        upload = self._uploads.pop(object)
        del self._begun[object.key]
        self._repo.job.limit.note_progress()
        written = None
        with suppress(StoreError):  # The reply did not include the object's time.
            found = self._client.describe(object.key) if self._repo.job.limit.is_set else None
            if found and found.version == upload.version:
                written = Written(found.version, found.modified_ns)
        self._on_end(object, written)

    def _writing(self, object: Object, request: Callable[[Attributes], T]) -> T:
        send = self._client.send
        return self._settings.writing(object, lambda attributes: send(partial(request, attributes)))

    def _attempt(self, object: Object, action: Callable[[], None]) -> bool:
        """Run `action` and return whether it worked.

        An error of this object alone is only reported.
        """
        try:
            action()
        except (TransientError, NoBucketError, NoSpaceError) as error:
            raise StorageError(str(error), error.hint) from error
        except (StoreError, DamageError) as error:
            self._denials += isinstance(error, DeniedError)
            if self._denials >= _MAX_DENIALS:
                raise StorageError(str(error), error.hint) from error
            self._fail(object, error)
            return False
        return True

    def _fail(self, object: Object, error: StoreError | DamageError) -> None:
        with self._mutex:
            if object.is_given_up:
                return
            object.is_given_up = True
            upload = self._uploads.pop(object, None)
            self._begun.pop(object.key, None)
        if upload:
            with suppress(StoreError):
                upload.abort()
        # The upload has expired, or the reply to its completion was lost.
        if upload and isinstance(error, NotFoundError) and not object.is_repeated:
            self.to_repeat.append(object)
        else:
            self._counts.failed(
                object.path, error if isinstance(error, DamageError) else str(error)
            )
