"""Moves a repository's files from the s3legacy layout to the default one, in place.

restic detects the layout from where the key files are, so they are moved last. Until the old ones
are deleted, our own clients look for each file in both places.
"""

from collections.abc import Mapping
from functools import partial

from cloudrestic.errors import DamageError, StorageError
from cloudrestic.format import limits
from cloudrestic.format.ids import file_id
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.repository.locks.guard import Guard
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType, Layout
from cloudrestic.repository.storage.transfer import can_copy_on_server, copy_on_server
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import Workers

_MOVED_AT_ONCE = 500


def migrate_layout(repo: Session) -> None:
    """Move all packs, snapshots and keys. The caller holds an exclusive lock.

    This takes a second lock in the other layout, for clients that see only that one.
    """
    mover = _Mover(repo)
    other = next(layout for layout in Layout if layout is not repo.storage.layout)
    files = LockFiles(Storage(repo.storage.store, (other,)), repo.codec, repo.job, None)
    with Guard(files, repo.window, repo.job).holding(Mode.EXCLUSIVE, repo.settings.retry_lock):
        packs = sorted(mover.old.list(FileType.PACK).items())
        meter = Meter(repo.job, "migrate", len(packs), sum(size for _, size in packs))
        for start in range(0, len(packs), _MOVED_AT_ONCE):
            batch = dict(packs[start : start + _MOVED_AT_ONCE])
            mover.copy(FileType.PACK, batch, meter)
            mover.delete(FileType.PACK, batch)
        rest = {type: mover.old.list(type) for type in (FileType.SNAPSHOT, FileType.KEY)}
        meter = Meter(repo.job, "migrate", sum(map(len, rest.values())))
        for type, sizes in rest.items():
            mover.copy(type, sizes, meter)
        for type, sizes in rest.items():
            mover.delete(type, sizes)


class _Mover:
    """Copies files from the old layout to the new one, verifies them, and deletes the originals."""

    def __init__(self, repo: Session) -> None:
        self._repo = repo
        self.old = Storage(repo.storage.store, (Layout.S3LEGACY,), None, repo.window)
        self._new = Storage(repo.storage.store, (Layout.DEFAULT,), None, repo.window)
        self._new.policy = repo.storage.policy
        types = FileType.PACK, FileType.SNAPSHOT, FileType.KEY
        self._leftovers = {id for type in types for id in self._new.list(type)}

    def copy(self, type: FileType, sizes: Mapping[str, int], meter: Meter) -> None:
        """Copy the files, and return once each copy is verified and visible to every client."""
        repo = self._repo

        def copy(id: str) -> None:
            with repo.guard.changing():
                self._copy(type, id, sizes[id])
            meter.advance(sizes[id])

        with Workers(repo.job, "move", repo.connections, repo.budget.total) as workers:
            for id in sorted(sizes):
                workers.submit(partial(copy, id), sizes[id])
        repo.window.wait()

    def delete(self, type: FileType, sizes: Mapping[str, int]) -> None:
        self._repo.guard.confirm()
        if sizes:
            with self._repo.guard.changing():
                self.old.remove(type, sorted(sizes))

    def _copy(self, type: FileType, id: str, size: int) -> None:
        old, new = self.old, self._new
        if id in self._leftovers and not new.fault_of(type, id, size):
            return  # An interrupted run has already copied it.
        if can_copy_on_server(old, new) and (copied := copy_on_server(old, new, type, id)):
            new.expect_new_files()
            if (copied.sha256 or b"").hex() == id or self._has_same_tag(type, id):
                return
            if not new.fault_of(type, id, size):
                return
        self._stream(type, id, size)

    def _has_same_tag(self, type: FileType, id: str) -> bool:
        """Compare the version tags. Equal tags derive from the content, and save a download."""
        before, after = self.old.stat(type, id), self._new.stat(type, id)
        return bool(
            before
            and after
            and before.version
            and (before.size, before.version) == (after.size, after.version)
        )

    def _stream(self, type: FileType, id: str, size: int) -> None:
        try:
            data = self.old.load(type, id, size)
        except DamageError as error:
            if not (size <= limits.PACK and len(data := self.old.read(type, id, 0, size)) == size):
                raise
            self._repo.job.warn(f"{error}; moving it as it is")
        self._new.save_named(Layout.DEFAULT.key(type, id), data)
        digest = file_id(data)
        del data
        self._new.expect_new_files()
        if file_id(self._new.read(type, id, 0, size + 1)) != digest:
            self._new.remove(type, [id])
            raise StorageError(
                f"the copy {self._new.url(type, id)} is not what was written",
                "nothing is lost; test the store with `cloudrestic doctor`",
            )
