"""Downloads objects for a backup: many small ones at once, and a large one in parallel ranges.

All ranges of an object come from the same version of it.
"""

import errno
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import cast

from cloudrestic.errors import SourceError
from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.details import Details
from cloudrestic.files.bucket.nodes import attributes_of, describing, is_described
from cloudrestic.files.bucket.small_reads import SmallReads
from cloudrestic.files.source import NOT_FOUND, ArchivedObjectError, Entry, ReadInto, ReplacedError
from cloudrestic.format.strings import shown
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic_backends import (
    ArchivedError,
    NotFoundError,
    StoreError,
)
from cloudrestic_backends.attributes import NO_TAGS, TAGS, Attributes, only
from cloudrestic_backends.bucket import Bucket, ChangedError, Item

RANGE = 4 << 20


@contextmanager
def source_errors(*, are_fatal: bool = False) -> Iterator[None]:
    """Translate store errors as `Source` requires.

    A failure of one object becomes an `OSError`. A failure of the whole bucket, or any failure with
    `are_fatal`, becomes a `SourceError`, which ends the backup.
    """
    try:
        yield
    except StoreError as error:
        if are_fatal or affects_whole_bucket(error):
            raise SourceError(shown(str(error)), error.hint or "check the source") from error
        raise as_os_error(error) from error


def as_os_error(error: StoreError) -> OSError:
    """Return the failure of one object as an `OSError` that gives only the cause."""
    return OSError(errno.EIO, shown(str(error).rpartition(": ")[2]))


class ObjectReader:
    """Reads the objects of entries whose `handle` is an `Item`."""

    def __init__(
        self,
        client: BucketClient[Bucket],
        absence: BucketAbsence,
        details: Details,
        room: int,
        *,
        skips_archived: bool,
        doubts_tags: bool,
    ) -> None:
        """Read ahead by at most `room` bytes in total, beyond one range of each object.

        With `doubts_tags`, the tags of an object whose content is stored are asked for again.
        """
        self._client = client
        self._absence = absence
        self._details = details
        self._doubts_tags = doubts_tags
        self._skips_archived = skips_archived
        self._limit = client.job.limit
        self._batches: set[SmallReads] = set()
        self._spare = threading.Semaphore(room // RANGE)

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        def read(number: int) -> bytes | None:
            file = files[number]
            with suppress(StoreError):  # `open` gets the same error, and handles it.
                return None if self._limit.is_up else self._read(file, 0, file.node.size, True)
            return None

        def complete(file: Entry, data: bytes, seen: Attributes) -> bytes | None:
            with suppress(StoreError):
                self._complete(file, cast(Item, file.handle), seen)
                return data
            return None

        batch, plain = SmallReads(self._client, self._batches, read), {}
        for number, file in enumerate(files):
            # An archived object would be asked for twice, and a rate limit is kept per request.
            if file.is_stored or file.may_be_archived or self._client.is_throttled:
                batch.start(number)
            else:
                plain[number] = cast(Item, file.handle)
        wholes: dict[int, bytes | None] = {}
        for number, (data, seen) in batch.read_together(plain).items():
            if files[number].inherit and self._details.must_ask(seen):
                batch.start(number, partial(complete, files[number], data, seen))
            else:
                wholes[number] = complete(files[number], data, seen)
        wholes |= batch.results()
        return list(map(wholes.get, range(len(files))))

    @contextmanager
    def open(self, file: Entry, offset: int) -> Iterator[ReadInto]:
        ranges = self._ranges(file, offset)
        rest = memoryview(b"")

        def read_into(buffer: memoryview) -> int:
            nonlocal rest
            rest = rest or memoryview(next(ranges, b""))
            count = min(len(buffer), len(rest))
            buffer[:count], rest = rest[:count], rest[count:]
            return count

        with source_errors():
            try:
                yield read_into
            except ArchivedError:
                if self._skips_archived:
                    raise ArchivedObjectError from None
                raise
            except (ChangedError, NotFoundError):
                key = cast(Item, file.handle).key
                if (now := self._client.describe(key)) is None:
                    if self._absence.is_gone(key):
                        raise FileNotFoundError from None
                    raise ReplacedError(errno.EIO, NOT_FOUND) from None
                if file.node.type == "dir" and now.size:
                    raise OSError(errno.EBUSY, "it is no longer an empty folder marker") from None
                file.handle, file.node = now, describing(file.node, now)
                file.is_stored = False
                raise ReplacedError(errno.EBUSY, "it keeps changing") from None
            finally:
                ranges.close()

    def _ranges(self, file: Entry, offset: int) -> Generator[bytes, None, None]:
        """Yield an object's content from `offset` on, range by range.

        When time is up, the ranges that were already requested are still yielded, because they are
        paid for.
        """
        size = file.node.size
        starts = deque(range(offset, size, RANGE) or [size])
        pending: deque[Future[bytes]] = deque()
        given = borrowed = 0
        try:
            while starts or pending:
                while starts and not self._limit.is_up:
                    if len(pending) > borrowed:
                        if borrowed > given or not self._spare.acquire(blocking=False):
                            break
                        borrowed += 1
                    start = starts.popleft()
                    task = partial(
                        self._read, file, start, min(RANGE, size - start), start == offset
                    )
                    pending.append(self._client.start(task))
                if not pending:
                    raise TimeIsUpError
                yield self._client.result(pending.popleft(), may_give_up=True)
                given += 1
        finally:
            for future in pending:
                future.cancel()
            for _ in range(borrowed):
                self._spare.release()

    def _read(self, file: Entry, offset: int, length: int, is_first: bool) -> bytes:
        """Read a range. The first that is requested also completes the node."""
        client, item = self._client, cast(Item, file.handle)
        if file.is_stored:
            self._review(file, item)
            return b""
        data, attributes = client.send_for(
            item.key, partial(client.bucket.read, item, offset, length)
        )
        client.throttle.wait_for(length)
        if is_first:
            self._complete(file, item, attributes)
        return data

    def _complete(self, file: Entry, item: Item, seen: Attributes) -> None:
        if file.inherit:
            attributes = self._details.complete(item, seen)
            if file.handle is item:
                file.node = describing(file.node, item, attributes)

    def _review(self, file: Entry, item: Item) -> None:
        """Complete the node of an object whose content is stored. What is refused is kept."""
        client, known = self._client, attributes_of(file.node)
        seen: Attributes = known
        if not is_described(file.node):
            try:
                now = client.send_for(item.key, partial(client.bucket.describe_again, item))
            except StoreError as error:
                if affects_whole_bucket(error):
                    raise
            else:
                if now.version != item.version:
                    raise ChangedError("it has changed")
                seen = now.attributes or known
        # Not every server counts tags in the reply to a HEAD, so that alone never removes them.
        had_tags = seen is not known and known.get(TAGS, NO_TAGS) != NO_TAGS
        asks_tags = had_tags or self._doubts_tags or item.attributes is not None
        attributes = {
            **only(known, [TAGS]),
            **self._details.complete(item, seen, ask_tags=asks_tags),
        }
        file.node = describing(file.node, item, attributes)
        self._limit.note_progress(lasting=False)
