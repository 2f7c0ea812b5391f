"""Copies blobs from existing packs into new ones. They are verified, but not compressed again."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, Self

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Blob
from cloudrestic.format.ids import BlobType
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.pack_writer import PackWriter
from cloudrestic.repository.packs.spans import Span, batch_in, join_spans
from cloudrestic.repository.session import Session
from cloudrestic.runtime.workers import Budget, Workers


class Copy(NamedTuple):
    """A verified blob, still encrypted."""

    sealed: Blob
    is_substitute: bool
    """Whether this is another copy, because the requested one is damaged."""


class BlobMover:
    """Downloads blobs for its `packs` writer. Downloads and uploads each get half the budget."""

    def __init__(self, repo: Session, reader: BlobReader) -> None:
        self._repo = repo
        self._reader = reader
        half = Budget(repo.budget.total // 2)
        self.packs = PackWriter(repo, half)
        self._downloads = Workers(repo.job, "download", repo.transfers, half.total)

    def read(
        self,
        type: BlobType,
        copies: Iterable[tuple[BlobLocation, bytes]],
        take: Callable[[BlobType, Span, Iterator[Copy | DamageError]], None],
    ) -> None:
        """Download blobs, and pass them to `take` in several threads.

        Give `copies` pack by pack.
        """

        def fetch(span: Span) -> None:
            take(type, span, self._verified(type, span))

        for _, of_one_pack in itertools.groupby(copies, lambda copy: copy[0].pack):
            for span in join_spans(of_one_pack):
                self._downloads.submit(partial(fetch, span), span.length)

    def flush(self) -> None:
        """Wait until all downloads are handled, and all added blobs are stored and indexed."""
        self._downloads.wait()
        self.packs.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self.packs:
            self._downloads.__exit__(kind, error, traceback)

    def _verified(self, type: BlobType, span: Span) -> Iterator[Copy | DamageError]:
        try:
            fetched = self._reader.fetch(span.pack, span.offset, span.length)
        except DamageError:
            fetched = b""
        sealed = batch_in(span, fetched)
        faults = self._repo.codec.faults(type, sealed)
        for number, blob in enumerate(sealed.blobs()):
            self._repo.job.check()
            if number in faults:
                yield self._retry_copies(type, blob.id, span.blobs[number][0])
            else:
                yield Copy(blob, False)

    def _retry_copies(
        self, type: BlobType, id: bytes, asked_for: BlobLocation
    ) -> Copy | DamageError:
        """Fetch the same copy again, in case it was altered in transit, and then try the others."""
        errors = []
        for place in sorted(self._reader.locate(type, id), key=lambda p: p != asked_for):
            try:
                return Copy(self._reader.load_sealed(type, id, place), place != asked_for)
            except DamageError as error:
                errors.append(error)
        return errors[0]
