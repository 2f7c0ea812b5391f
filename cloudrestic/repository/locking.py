"""restic's locks: files that announce a client, renewed for as long as it works."""

import os
import threading
from collections.abc import Iterator

from cloudrestic.errors import (
    DamageError,
    Error,
    LockedError,
    LockLostError,
    MissingFileError,
    StorageError,
)
from cloudrestic.format import limits
from cloudrestic.format.codec import Codec
from cloudrestic.format.ids import file_id, short
from cloudrestic.format.lock import Lock, decode_lock, encode_lock
from cloudrestic.format.strings import shown
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.storage import Storage
from cloudrestic.runtime import identity
from cloudrestic.runtime.clock import MINUTE, SECOND
from cloudrestic.runtime.job import Job

RENEW_AFTER = 5 * MINUTE
TRUSTED_FOR = 20 * MINUTE
"""Well short of STALE_AFTER, to allow for clocks that differ and for writes under way."""
STALE_AFTER = 30 * MINUTE

_SETTLE_SECONDS = 0.2
_WATCH_SECONDS = 5.0
_MAX_LISTINGS = 10


class LockFiles:
    """The lock files of a repository."""

    def __init__(self, storage: Storage, codec: Codec, job: Job) -> None:
        self.storage = storage
        self._codec = codec
        self._job = job

    def seal(self, *, exclusive: bool) -> tuple[Lock, bytes]:
        """A lock of ours, dated now, and its file."""
        lock = Lock(
            time_ns=self._job.clock.now_ns(),
            exclusive=exclusive,
            hostname=identity.hostname(),
            username=identity.username(),
            pid=os.getpid(),
            uid=os.getuid(),
            gid=os.getgid(),
            pid_scope=identity.pid_scope(),
        )
        return lock, self._codec.seal_file(encode_lock(lock))

    def read(self, skip: frozenset[str] = frozenset()) -> Iterator[tuple[str, Lock | DamageError]]:
        """Every lock but the empty ones, which are uploads that failed."""
        seen = set(skip)
        for _ in range(_MAX_LISTINGS):
            vanished = False
            for id, size in self.storage.list(FileType.LOCK).items():
                if size and id not in seen:
                    seen.add(id)
                    try:
                        yield id, self._load(id)
                    except MissingFileError:
                        vanished = True  # Perhaps renewed, under a name that was not listed.
            if not vanished:
                return
        raise LockedError("the repository's locks keep changing", "try again, with --retry-lock")

    def _load(self, id: str) -> Lock | DamageError:
        try:
            sealed = self.storage.load(FileType.LOCK, id)
            return decode_lock(self._codec.open_file(sealed, limits.SMALL_FILE))
        except MissingFileError:
            raise
        except DamageError:
            return DamageError(
                f"the lock file {self.storage.url(FileType.LOCK, id)} is damaged",
                "if nothing else is using the repository, run `cloudrestic unlock --remove-all`",
            )


class Lease:
    """A lock that we hold. Every write to the repository must come after `require`.

    restic writes its lock, waits 200 ms and looks for rivals again. We do too, but the holder
    may read in the meantime: rivals are also checked right after the write, and any that comes
    later finds our lock.
    """

    def __init__(self, files: LockFiles, job: Job, *, exclusive: bool) -> None:
        self._files = files
        self._storage = files.storage
        self._job = job
        self._exclusive = exclusive
        self._written: set[str] = set()
        """Files of ours that may exist."""
        self._current: tuple[str, Lock] | None = None
        self._lost: Error | None = None
        self._renewing = threading.RLock()
        self._settled = threading.Event()
        self._released = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="cloudrestic-lock", daemon=True)

    def acquire(self, patience: float) -> None:
        """Waits up to `patience` seconds for conflicting locks to go away."""
        clock = self._job.clock
        deadline = clock.now_ns() + int(patience * SECOND)
        pause = 1.0
        while True:
            try:
                self._try_to_acquire(settle_first=patience > 0 or self._exclusive)
                break
            except LockedError as conflict:
                self._remove(self._written)
                left = (deadline - clock.now_ns()) / SECOND
                if left <= 0:
                    raise
                if pause == 1.0:
                    self._job.info(f"{conflict}; waiting up to {left:.0f} s")
            self._job.sleep(min(pause, left))
            self._job.check()
            pause = min(2 * pause, 60.0)
        self._keeper.start()

    def require(self) -> None:
        """Return when it is safe to write. Sends no request unless renewal is overdue."""
        self._settled.wait()
        if self._age() > TRUSTED_FOR:
            with self._renewing:
                if self._age() > TRUSTED_FOR and not self._lost:
                    self._renew()
        if self._lost:
            raise self._lost
        if self._released.is_set():
            raise LockLostError("the lock was released before this write")

    def confirm(self) -> None:
        """Like `require`, and ask the store whether anyone has removed our lock."""
        self.require()
        with self._renewing:
            self._expect_current()

    def release(self) -> None:
        self._released.set()
        if self._keeper.is_alive():
            self._keeper.join()
        self._settled.set()
        self._remove(self._written)

    def abandon(self) -> None:
        """Release without waiting for a renewal that hangs."""
        self._released.set()
        self._remove(self._written)

    def _try_to_acquire(self, *, settle_first: bool) -> None:
        self._check_rivals()
        try:
            self._current = self._write()
        except StorageError as error:
            hint = f"{error.hint}; commands that only read can do without a lock: --no-lock"
            raise StorageError(f"cannot lock the repository: {error}", hint) from error
        self._check_rivals()
        if settle_first:
            self._job.sleep(_SETTLE_SECONDS)
            self._check_rivals()
            self._settled.set()

    def _keep(self) -> None:
        clock = self._job.clock
        try:
            if not self._settled.is_set() and not clock.wait(_SETTLE_SECONDS, self._released):
                self._check_rivals()
                self._settled.set()
            while not clock.wait(_WATCH_SECONDS, self._released):
                try:
                    with self._renewing:
                        if abs(self._age()) >= RENEW_AFTER:
                            self._renew()
                except StorageError as error:
                    self._job.warn(f"cannot renew the lock: {error}")
        except Exception as error:
            self._lose(error if isinstance(error, Error) else LockLostError(repr(error)))
            self._settled.set()

    def _renew(self) -> None:
        """If the old lock outlasts the writing of the new one, nobody can have come between."""
        overdue = self._age() > TRUSTED_FOR
        self._expect_current()
        renewed = self._write()
        if overdue:
            self._job.sleep(_SETTLE_SECONDS)
        self._expect_current()
        self._current = renewed
        self._remove(self._written - {renewed[0]})

    def _expect_current(self) -> None:
        if self._current and self._storage.stat(FileType.LOCK, self._current[0]) is None:
            raise self._lose(
                LockLostError(
                    "our lock was removed, so a prune may have deleted data that this run needs",
                    "run the command again",
                )
            )

    def _lose(self, error: Error) -> Error:
        self._lost = error
        self._job.fail(error)
        return error

    def _age(self) -> int:
        return self._job.clock.now_ns() - self._current[1].time_ns if self._current else 0

    def _write(self) -> tuple[str, Lock]:
        lock, sealed = self._files.seal(exclusive=self._exclusive)
        self._written.add(file_id(sealed))  # First, as a write that fails may still take effect.
        return self._storage.save(FileType.LOCK, sealed), lock

    def _remove(self, ids: set[str]) -> None:
        for id in list(ids):
            try:
                self._storage.remove(FileType.LOCK, [id])
                self._written.discard(id)
            except Error as error:
                if self._current:
                    self._job.warn(f"{error}; remove the lock later with `cloudrestic unlock`")

    def _check_rivals(self) -> None:
        for id, lock in self._files.read(skip=frozenset(self._written)):
            if isinstance(lock, DamageError):
                raise lock
            if lock.exclusive or self._exclusive:
                raise LockedError(
                    f"the repository is locked {'exclusively ' * lock.exclusive}by "
                    + describe(id, lock, self._job.clock.now_ns()),
                    "wait for it with --retry-lock 10m; if it has died, run `cloudrestic unlock`",
                )


def describe(id: str, lock: Lock, now_ns: int) -> str:
    minutes, seconds = divmod(max(0, now_ns - lock.time_ns) // SECOND, 60)
    holder = shown(f"{lock.username}@{lock.hostname}")
    return (
        f"process {lock.pid} of {holder} (lock {short(id)}, renewed {minutes}m{seconds:02d}s ago)"
    )
