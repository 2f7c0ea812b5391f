"""Checks whether a bucket already has an object, so that it need not be uploaded."""

import itertools
from functools import partial

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.nodes import describing
from cloudrestic.files.bucket.reader import RANGE, affects_whole_bucket
from cloudrestic.format.ids import blob_id
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.target_record import TargetRecord, stamp_of
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.trees.file_content import pieces
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import Item, WritableBucket


def is_version_of_backup(wanted: Object, found: Item) -> bool:
    """Tell whether the object still has the version tag that it had when it was backed up."""
    return bool(found.version) and describing(wanted.node, found).inode == wanted.node.inode


class Comparison:
    """Compares objects in the target bucket with the snapshot, by attributes and content."""

    def __init__(
        self,
        client: BucketClient[WritableBucket],
        reader: BlobReader,
        record: TargetRecord,
        *,
        verify: bool,
    ) -> None:
        self._client = client
        self._reader = reader
        self._record = record
        self._verify = verify

    def equal_object(self, wanted: Object) -> Item | None:
        """Return the bucket's object if it has the right content and metadata, or else None.

        An object that cannot be compared counts as different. This may raise `TimeIsUpError`, and
        the next run then continues from the same blob.
        """
        self._client.job.limit.check()
        try:
            found = self._client.describe(wanted.key)
            if not (found and found.size == wanted.size and self.has_attributes(wanted, found)):
                return None
            is_known = not self._verify and is_version_of_backup(wanted, found)
            return found if is_known or self._has_content(wanted, found) else None
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return None

    def has_attributes(self, wanted: Object, found: Item) -> bool:
        as_stored = self._client.bucket.as_stored
        expected, has = as_stored(wanted.attributes), dict(as_stored(found.attributes or {}))
        if "content-type" not in expected:  # The service adds a default content type.
            has.pop("content-type", None)
        return has == expected or wanted.node.type == "dir"

    def _has_content(self, wanted: Object, found: Item) -> bool:
        client, record = self._client, self._record
        stamp = stamp_of(found.key, found.size, found.version, found.modified_ns)
        matches = bytearray(record.matches(found.key, stamp))
        data = b""
        try:
            for offset, place, id in itertools.islice(
                pieces(self._reader, wanted.node), len(matches), None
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
