"""The steps of a backup, in the order that keeps the repository safe."""

import os
from contextlib import nullcontext

from cloudrestic.files.source import Source
from cloudrestic.format.ids import short
from cloudrestic.format.snapshot import Snapshot, Summary, encode_snapshot
from cloudrestic.format.times import local_offset
from cloudrestic.operations.backup.archiver import Archiver
from cloudrestic.operations.backup.contents import ContentSaver
from cloudrestic.operations.backup.losses import Losses
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.backup.parent import find_parent
from cloudrestic.operations.backup.scan import scanning
from cloudrestic.operations.backup.tally import Tally
from cloudrestic.operations.commit import SnapshotInDoubtError, commit, settle_doubt
from cloudrestic.repository.blob_index import BlobIndex
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.index_files import load_index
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
    summary = snapshot = None
    try:
        with (
            scanning(source, tally, job) if wants_totals else nullcontext(),
            nullcontext() if options.dry_run else repo.lock(),
        ):
            parent = _find_parent(repo, source, host, time_ns, options)
            index = load_index(repo)
            tree = _store_tree(repo, index, source, parent, options, tally)
            summary = tally.summary(start_ns, job.clock.now_ns())
            is_unchanged = parent is not None and parent.tree == tree
            if not (options.dry_run or (options.skip_if_unchanged and is_unchanged)):
                draft = _describe(tree, source, parent, host, time_ns, summary, options)
                snapshot = commit(repo, index, encode_snapshot(draft))
    except SnapshotInDoubtError as doubt:
        snapshot = settle_doubt(repo, doubt)
    assert summary is not None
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
            "see the errors: fix or exclude what could not be read; if data was lost, run `check`",
            result,
        )
    return result


def _find_parent(
    repo: Repository, source: Source, host: str, time_ns: int, options: BackupOptions
) -> Snapshot | None:
    if source.is_stream:
        return None
    parent = find_parent(repo, source.paths, host, time_ns, options)
    repo.job.info(
        f"using parent snapshot {parent.short_id}"
        if parent
        else "no parent snapshot found, will read all files"
    )
    return parent


def _store_tree(
    repo: Repository,
    index: BlobIndex,
    source: Source,
    parent: Snapshot | None,
    options: BackupOptions,
    tally: Tally,
) -> str:
    """Returns when every blob that the tree needs is indexed, and its pack is known to exist."""
    job = repo.job
    reader = BlobReader(repo, index)
    losses = Losses(repo, index)
    parent_tree = bytes.fromhex(parent.tree) if parent else None
    with (
        BlobWriter(repo, index, dry_run=options.dry_run, eager=source.is_stream) as writer,
        ContentSaver(repo, writer, source, tally, options.read_concurrency) as saver,
    ):
        tally.unsent = lambda: writer.unsent
        while True:
            archiver = Archiver(source, reader, writer, saver, options, tally, losses, job)
            root = archiver.archive(parent_tree)
            writer.flush()
            if writer.confirm_reuse():
                break
            tally.start_over()
    source.confirm()
    if lost := writer.lost_packs:
        losses.report(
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
