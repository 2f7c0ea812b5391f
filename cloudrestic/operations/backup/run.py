"""The steps of a backup, in the order that keeps the repository safe."""

import os
from contextlib import nullcontext

from cloudrestic.files.source import Source
from cloudrestic.format.ids import short
from cloudrestic.format.snapshot import Snapshot, Summary, decode_snapshot, encode_snapshot
from cloudrestic.format.times import local_offset
from cloudrestic.operations.backup.archiver import Archiver
from cloudrestic.operations.backup.contents import ContentSaver
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.backup.parent import find_parent
from cloudrestic.operations.backup.scan import scanning
from cloudrestic.operations.backup.tally import Tally
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.locking import Lease
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import split_tags
from cloudrestic.runtime import identity
from cloudrestic.runtime.text import as_text, plural, valid_text
from cloudrestic.version import VERSION


def snapshot_time(options: BackupOptions, now_ns: int) -> int:
    if options.time is None:
        return now_ns
    seconds = int(options.time.replace(microsecond=0).timestamp())
    return seconds * 10**9 + options.time.microsecond * 1000


def backup(repo: Repository, source: Source, options: BackupOptions, start_ns: int) -> BackupResult:
    job = repo.job
    time_ns = snapshot_time(options, start_ns)
    host = valid_text(options.host or identity.hostname())
    tally = Tally()
    job.status = lambda: tally.progress(job.problem_count)
    wants_totals = options.scan and job.watched and not source.is_stream
    with (
        scanning(source, tally, job) if wants_totals else nullcontext(),
        nullcontext() if options.dry_run else repo.lock() as lease,
    ):
        parent = None
        if not source.is_stream:
            parent = find_parent(repo, source.paths, host, time_ns, options)
            job.info(
                f"using parent snapshot {parent.short_id}"
                if parent
                else "no parent snapshot found, will read all files"
            )
        tree = _store_tree(repo, source, parent, options, tally)
        summary = tally.summary(start_ns, job.clock.now_ns())
        snapshot = None
        if lease and not (options.skip_if_unchanged and parent and parent.tree == tree):
            draft = _describe(tree, source, parent, host, time_ns, summary, options)
            snapshot = _commit(repo, lease, draft)
    result = BackupResult(
        snapshot=snapshot,
        summary=summary,
        problems=tuple(job.problems),
        problem_count=job.problem_count,
    )
    if not result.ok:
        raise BackupIncompleteError(
            f"snapshot {snapshot.short_id} was saved, but not all went well"
            if snapshot
            else "not all went well",
            "what could not be read is left out: fix or exclude it; if data was lost, run `check`",
            result,
        )
    return result


def _store_tree(
    repo: Repository, source: Source, parent: Snapshot | None, options: BackupOptions, tally: Tally
) -> str:
    """Returns when every blob that the tree needs is indexed, and its pack is known to exist."""
    job = repo.job
    index = repo.load_index()
    reader = BlobReader(repo, index)
    parent_tree = bytes.fromhex(parent.tree) if parent else None
    with (
        BlobWriter(repo, index, dry_run=options.dry_run, eager=source.is_stream) as writer,
        ContentSaver(repo, writer, source, tally, options.read_concurrency) as saver,
    ):
        tally.unsent = lambda: writer.unsent
        while True:
            root = Archiver(source, reader, writer, saver, options, tally, job).archive(parent_tree)
            writer.flush()
            if writer.confirm_reuse():
                break
            tally.start_over()
    source.confirm()
    if lost := writer.lost_packs:
        job.problem(
            f"the repository has lost {plural(len(lost), 'pack')}, such as {short(lost[0])}:"
            " what this backup needs of them was stored again, but older snapshots may be damaged"
        )
    return root.hex()


def _describe(
    tree: str,
    source: Source,
    parent: Snapshot | None,
    host: str,
    time_ns: int,
    summary: Summary,
    options: BackupOptions,
) -> Snapshot:
    return Snapshot(
        id="",
        time_ns=time_ns,
        utc_offset=local_offset(time_ns),
        tree=tree,
        paths=tuple(valid_text(as_text(path)) for path in source.paths),
        parent=parent.id if parent else None,
        hostname=host,
        username=identity.username(),
        uid=os.getuid(),
        gid=os.getgid(),
        excludes=tuple(map(valid_text, options.exclude)),
        tags=tuple(split_tags(options.tags)),
        program_version=f"cloudrestic {VERSION}",
        summary=summary,
    )


def _commit(repo: Repository, lease: Lease, draft: Snapshot) -> Snapshot:
    """Our lock is what keeps a prune off the data until a snapshot refers to it."""
    document = encode_snapshot(draft)
    lease.confirm()
    repo.job.check()
    id = repo.save_document(FileType.SNAPSHOT, document)
    lease.confirm()  # We may have been frozen just before the write.
    return decode_snapshot(id, document)
