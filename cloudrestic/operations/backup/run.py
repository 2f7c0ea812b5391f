"""Backs up one source: local files, a stream or the output of a command."""

from collections.abc import Sequence

from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Source
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.backup.steps import BackupSteps
from cloudrestic.operations.shared_options import refuse_bucket_options
from cloudrestic.repository.session import Session


def backup(
    repo: Session,
    source: Source,
    options: BackupOptions,
    start_ns: int,
    omissions: Omissions | None = None,
    spellings: Sequence[bytes] = (),
) -> BackupResult:
    """Save a source as a snapshot.

    `omissions` is where the source reports what it leaves out. `spellings` are the paths as the
    user wrote them, which decides where they are in the tree, and so which checkpoints fit.
    """
    refuse_bucket_options(
        options, ("source_at", "source_credentials", "check_tags", "with_acl", "executor")
    )
    steps = BackupSteps(repo, options, source.paths, start_ns, omissions, source.is_stream)
    with steps.locked():
        if not source.is_stream:
            steps.find_parent()
            steps.count_files(source)
        index = steps.load_index()
        resumption = steps.resume([*steps.task, *spellings], steps.parent, steps.parent)
        tree = steps.store_whole(index, source, resumption)
        steps.save(index, steps.describe(tree), steps.omissions.coverage())
    return steps.finish()
