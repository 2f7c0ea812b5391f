"""Downloads whole packs and verifies their blobs, header and hash, for `read_data`."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

from cloudrestic.errors import ArchivedError, DamageError, MissingFileError, RefusedPackError
from cloudrestic.format import limits
from cloudrestic.format.batch import OFFSET, RECORD, Batch, column, rows
from cloudrestic.format.ids import BlobType, short
from cloudrestic.format.index import compact_records, digest_listing
from cloudrestic.format.pack import header_records, open_trailer
from cloudrestic.operations.check.findings import Findings
from cloudrestic.operations.check.indexes import Expected
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.executors import Dispatcher
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import cpu_count

_MAX_READ = limits.PACK_HEADER + 8 * limits.MIB
"""The most to read in one request. A larger pack is read in pieces, starting with its header."""
_VERIFIED_AT_ONCE = 4 * limits.MIB
"""Smaller batches wait too often for the GIL, and larger ones leave the processor's cache."""


class _PackOutcome(NamedTuple):
    """The result of verifying one pack. `fault` describes the damage, if there is any."""

    fault: str | None
    is_missing: bool = False
    is_archived: bool = False
    store_hint: str | None = None
    """The store's advice, if it refused to return the pack."""


def check_data(
    repo: Session,
    ids: Sequence[str],
    expected: Mapping[str, Expected],
    findings: Findings,
    executor: Executor | None,
    sound: set[str],
) -> None:
    """Verify the packs and add the intact ones to `sound`. No pack is started once time is up."""
    limit = repo.job.limit
    meter = Meter(repo.job, "read-data", len(ids), sum(expected[id].size for id in ids))

    def take(id: str, outcome: _PackOutcome) -> None:
        if outcome.is_archived:
            findings.archived.add(id)
        elif outcome.fault and outcome.is_missing:
            repo.job.problem(outcome.fault)
            if outcome.store_hint is not None:
                findings.store_hints.append(outcome.store_hint)
        elif outcome.fault:
            url = repo.storage.url(FileType.PACK, id)
            findings.broken(id, f"the pack file {url} is damaged: {outcome.fault}")
        else:
            sound.add(id)
        if not outcome.is_archived:  # An archived pack is not progress: the next run asks again.
            limit.note_progress(lasting=False)
        meter.advance(expected[id].size)

    handle, threads = repo.handle(), max(repo.transfers, cpu_count())
    with Dispatcher(repo.job, executor, threads, repo.budget.packs) as dispatcher:
        for id in itertools.takewhile(lambda _: not limit.is_up, ids):
            findings.packs_read += 1
            task = partial(_check_pack, handle, id, expected[id])
            dispatcher.submit(task, min(expected[id].size, 2 * _MAX_READ), partial(take, id))


def _check_pack(repo: Handle, id: str, expected: Expected) -> _PackOutcome:
    try:
        # Read a damaged pack twice, to tell damage in the store from corruption in transit.
        return _PackOutcome(_fault_of(repo, id, expected) and _fault_of(repo, id, expected))
    except ArchivedError:
        return _PackOutcome(None, is_archived=True)
    except MissingFileError as error:
        hint = error.hint if isinstance(error, RefusedPackError) else None
        return _PackOutcome(str(error), is_missing=True, store_hint=hint)


def _fault_of(repo: Handle, id: str, expected: Expected) -> str | None:
    """Verify one pack. Return a description of its damage, or None if it is intact."""
    tail_start = max(0, expected.size - _MAX_READ)
    tail = repo.storage.read(FileType.PACK, id, tail_start, expected.size - tail_start)
    try:
        records = header_records(open_trailer(repo.codec.key, tail))
    except DamageError as error:
        return f"its header: {error}"
    if digest_listing(compact_records(id, records)) != expected.listing:
        return "its header does not match the index"
    whole, hashed, faults = hashlib.sha256(), 0, []
    for type, batch in _batches(repo, id, records, Batch(tail, b"", tail_start)):
        repo.job.check()
        start, hashed = hashed, hashed + batch.size
        whole.update(memoryview(batch.data)[start - batch.base : hashed - batch.base])
        for number, fault in repo.codec.faults(type, batch).items():
            faults.append(f"{type} blob {short(batch.part(number, number + 1).records)}: {fault}")
    if faults:
        return faults[0] + (f", and {len(faults) - 1} more blobs" if len(faults) > 1 else "")
    whole.update(memoryview(tail)[hashed - tail_start :])
    return None if whole.hexdigest() == id else "its content does not match its name"


def _batches(
    repo: Handle, id: str, records: Mapping[BlobType, bytes], tail: Batch
) -> Iterator[tuple[BlobType, Batch]]:
    """Yield all blobs of a pack in their order, reading those that do not lie in its `tail`."""
    piece = Batch(b"", b"")
    for type, group in _in_order(records):
        start = column(group.records, OFFSET)[0]
        if start >= tail.base:
            piece = tail
        elif start + group.size > piece.base + len(piece.data):
            length = max(group.size, min(_MAX_READ, tail.base - start))
            piece = Batch(repo.storage.read(FileType.PACK, id, start, length), b"", start)
        yield type, piece._replace(records=group.records)


def _in_order(records: Mapping[BlobType, bytes]) -> Iterator[tuple[BlobType, Batch]]:
    """Yield groups of adjacent blobs of one type. Only old packs have both types."""
    if all(records.values()):
        blobs = [(type, row) for type in records for row in rows(records[type])]
        blobs.sort(key=lambda blob: RECORD.unpack(blob[1])[1])
    else:
        blobs = list(records.items())
    for type, some in blobs:
        yield from ((type, group) for group in Batch(b"", some).groups(_VERIFIED_AT_ONCE))
