"""Saving the snapshot of a backup or a copy, which must not succeed unless it can be restored."""

from cloudrestic.errors import DamageError, Error, LockLostError
from cloudrestic.format.snapshot import Snapshot, decode_snapshot
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.index.inventory import prove_restorable
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_AGAIN = "run the command again"
_PATIENCE = 2.0


class SnapshotInDoubtError(LockLostError):
    """The snapshot was written, but perhaps only after the lock was gone."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(f"our lock was removed while snapshot {snapshot.short_id} was saved")
        self.snapshot = snapshot


def commit(repo: Session, index: BlobIndex, document: bytes) -> Snapshot:
    """Our lock is what keeps a prune off the data until a snapshot refers to it."""
    repo.guard.confirm()
    _confirm_index(repo, index, decode_snapshot("", document).tree)
    repo.job.check()
    snapshot = decode_snapshot(repo.save_document(FileType.SNAPSHOT, document), document)
    _confirm_write(repo, snapshot)
    return snapshot


def settle_doubt(repo: Session, doubt: SnapshotInDoubtError) -> Snapshot:
    """Under a new lock: prove that the snapshot is whole, or withdraw it."""
    snapshot = doubt.snapshot
    repo.job.warn(f"{doubt}; verifying it")
    try:
        with repo.guard.holding(Mode.SHARED, max(repo.settings.retry_lock, _PATIENCE)):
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
    """The index was read before the lease settled, when a prune may have been under way unseen."""
    update_index(repo, index, with_own=False)
    if index.is_outdated:
        repo.job.detail("the index has changed; verifying that all data is there")
        try:
            prove_restorable(repo, tree)
        except DamageError as damage:
            message = f"a prune came between, so no snapshot was saved: {damage}"
            raise LockLostError(message, _AGAIN) from None


def _confirm_write(repo: Session, snapshot: Snapshot) -> None:
    """We may have been frozen just before it."""
    try:
        repo.guard.confirm()
    except LockLostError:
        raise SnapshotInDoubtError(snapshot) from None
