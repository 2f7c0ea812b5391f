"""Downloads whole packs and verifies their blobs, header and hash, for `read_data`."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

from cloudrestic.errors import ArchivedError, DamageError, MissingFileError
from cloudrestic.format import limits
from cloudrestic.format.codec import SealedBlob
from cloudrestic.format.ids import short
from cloudrestic.format.pack import PackedBlob, decode_header, digest_listing, open_trailer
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


class _PackOutcome(NamedTuple):
    """The result of verifying one pack. `fault` describes the damage, if there is any."""

    fault: str | None
    is_missing: bool = False
    is_archived: bool = False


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
        elif outcome.fault:
            url = repo.storage.url(FileType.PACK, id)
            findings.broken(id, f"the pack file {url} is damaged: {outcome.fault}")
        else:
            sound.add(id)
        if not outcome.is_archived:  # An archived pack is not progress: the next run asks again.
            limit.note_progress(lasting=False)
        meter.advance(expected[id].size)

    handle, threads = repo.handle(), max(repo.connections, cpu_count())
    with Dispatcher(repo.job, executor, threads, repo.budget.total) as dispatcher:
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
        return _PackOutcome(str(error), is_missing=True)


def _fault_of(repo: Handle, id: str, expected: Expected) -> str | None:
    """Verify one pack. Return a description of its damage, or None if it is intact."""
    tail_start = max(0, expected.size - _MAX_READ)
    tail = repo.storage.read(FileType.PACK, id, tail_start, expected.size - tail_start)
    try:
        blobs = decode_header(open_trailer(repo.codec.key, tail))
    except DamageError as error:
        return f"its header: {error}"
    if digest_listing(blobs) != expected.listing:
        return "its header does not match the index"
    whole = hashlib.sha256()

    def hashed() -> Iterator[SealedBlob]:
        for blob, sealed in _sealed_blobs(repo, id, blobs, tail, tail_start):
            repo.job.check()
            whole.update(sealed)
            yield SealedBlob(blob.type, blob.id, sealed, blob.uncompressed_length)

    faults = [
        f"{blob.type} blob {short(blob.id)}: {opened}"
        for blob, opened in zip(blobs, repo.codec.open_blobs(hashed()), strict=True)
        if isinstance(opened, DamageError)
    ]
    if faults:
        return faults[0] + (f", and {len(faults) - 1} more blobs" if len(faults) > 1 else "")
    whole.update(memoryview(tail)[blobs[-1].offset + blobs[-1].length - tail_start :])
    return None if whole.hexdigest() == id else "its content does not match its name"


def _sealed_blobs(
    repo: Handle, id: str, blobs: Sequence[PackedBlob], tail: bytes, tail_start: int
) -> Iterator[tuple[PackedBlob, memoryview]]:
    piece, start = memoryview(b""), 0
    for blob in blobs:
        if blob.offset >= tail_start:
            piece, start = memoryview(tail), tail_start
        elif blob.offset + blob.length > start + len(piece):
            start = blob.offset
            length = max(blob.length, min(_MAX_READ, tail_start - start))
            piece = memoryview(repo.storage.read(FileType.PACK, id, start, length))
        yield blob, piece[blob.offset - start : blob.offset - start + blob.length]
