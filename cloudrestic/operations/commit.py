"""Saves a new snapshot, and confirms that no concurrent prune has removed its data."""

from cloudrestic.errors import DamageError, Error, LockLostError
from cloudrestic.format.snapshot import Snapshot, decode_snapshot
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.index.inventory import prove_restorable
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_AGAIN = "run the command again"
_MIN_LOCK_WAIT_SECONDS = 2.0


class SnapshotInDoubtError(LockLostError):
    """The snapshot was written, but the lock may already have been lost at that time."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(f"our lock was removed while snapshot {snapshot.short_id} was saved")
        self.snapshot = snapshot


def commit(repo: Session, index: BlobIndex, document: bytes) -> Snapshot:
    """Save a snapshot document, confirming the lock before and after the write.

    Until a snapshot refers to the data, only our lock keeps a prune from deleting it. Raises
    `LockLostError` if nothing was saved, and `SnapshotInDoubtError` if the snapshot was saved and
    must be passed to `settle_doubt`.
    """
    repo.guard.confirm()
    _confirm_index(repo, index, decode_snapshot("", document).tree)
    repo.job.check()
    snapshot = decode_snapshot(repo.save_document(FileType.SNAPSHOT, document), document)
    _confirm_write(repo, snapshot)
    return snapshot


def settle_doubt(repo: Session, doubt: SnapshotInDoubtError) -> Snapshot:
    """Under a new lock, verify that the snapshot can be restored. Remove it if it cannot."""
    snapshot = doubt.snapshot
    repo.job.warn(f"{doubt}; verifying it")
    try:
        with repo.guard.holding(Mode.SHARED, max(repo.settings.retry_lock, _MIN_LOCK_WAIT_SECONDS)):
            try:
                prove_restorable(repo, snapshot.tree)
            except DamageError as damage:
                repo.remove(FileType.SNAPSHOT, [snapshot.id])
                failure = LockLostError(f"{doubt}, and it was withdrawn: {damage}", _AGAIN)
            else:
                repo.guard.confirm()
                return snapshot
    except Error as error:
        failure = LockLostError(
            f"{doubt}, and it could not be verified: {error}",
            f"run `cloudrestic check {snapshot.short_id}`; if that fails, forget it and {_AGAIN}",
        )
    raise failure


def _confirm_index(repo: Session, index: BlobIndex, tree: str) -> None:
    """Verify that the tree's data still exists if the index has changed since it was loaded.

    The index was loaded before the lock was certain, so a prune may have been running unseen.
    """
    update_index(repo, index, with_own=False)
    if index.is_outdated:
        repo.job.detail("the index has changed; verifying that all data is there")
        try:
            prove_restorable(repo, tree)
        except DamageError as damage:
            message = f"a prune ran at the same time, so no snapshot was saved: {damage}"
            raise LockLostError(message, _AGAIN) from None


def _confirm_write(repo: Session, snapshot: Snapshot) -> None:
    """Confirm the lock once more, because the process may have been frozen before the write."""
    try:
        repo.guard.confirm()
    except LockLostError:
        raise SnapshotInDoubtError(snapshot) from None
