"""Checks whether a bucket already has an object, so that it need not be uploaded."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.reader import RANGE
from cloudrestic.format.ids import blob_id
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.bucket.settings import ObjectSettings
from cloudrestic.operations.restore.target_record import TargetRecord, stamp_of
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.trees.file_content import pieces
from cloudrestic_backends import ArchivedError, StoreError
from cloudrestic_backends.bucket import Item, WritableBucket


class Verdict(NamedTuple):
    """The outcome of a comparison."""

    found: Item | None
    """The bucket's object, if it need not be written."""
    wrong: Sequence[str] = ()
    """The attributes that differ."""
    is_read: bool = False
    """Whether the content was downloaded and compared."""


class Comparison:
    """Compares objects in the target bucket with the snapshot, by attributes and content."""

    def __init__(
        self,
        client: BucketClient[WritableBucket],
        reader: BlobReader,
        record: TargetRecord,
        settings: ObjectSettings,
        *,
        verify: bool,
    ) -> None:
        self._client = client
        self._reader = reader
        self._record = record
        self._settings = settings
        self._verify = verify

    def equal_object(self, object: Object, written: str | None = None) -> Verdict:
        """Compare an object with the bucket's, apart from what can be set without a new write.

        `written` is given for an object that this run has written: it is the version, or "".
        An object that cannot be compared counts as different. This may raise `TimeIsUpError`, and
        the next run then continues from the same blob.
        """
        self._client.job.limit.check()
        try:
            found = object.described = self._client.describe(object.key)
            if not (found and found.size == object.size):
                return Verdict(None)
            if wrong := self._settings.wrong_attributes(object, found, is_new=written is not None):
                return Verdict(None, sorted(wrong))
            is_known = object.has_version_of(found)
            if is_known and not self._verify:
                return Verdict(found)
            try:
                return Verdict(found if self._has_content(object, found) else None, is_read=True)
            except ArchivedError:  # Writing it again would not make it readable.
                return Verdict(found if is_known or written in ("", found.version) else None)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return Verdict(None)

    def _has_content(self, object: Object, found: Item) -> bool:
        client, record = self._client, self._record
        stamp = stamp_of(found.key, found.size, found.version, found.modified_ns)
        matches = bytearray(record.matches(found.key, stamp))
        data = b""
        try:
            for offset, place, id in itertools.islice(
                pieces(self._reader, object.node), len(matches), None
            ):
                if matches.endswith(b"\0"):
                    break
                if (lacking := place.size - len(data)) > 0:
                    client.job.limit.check()
                    start = offset + len(data)
                    length = min(max(lacking, RANGE), found.size - start)
                    data += client.send_for(
                        found.key, partial(client.bucket.read, found, start, length)
                    )[0]
                matches.append(blob_id(memoryview(data)[: place.size]) == id)
                record.note_comparing()
                data = data[place.size :]
        finally:
            record.note_matches(found.key, stamp, matches)
        return all(matches)
