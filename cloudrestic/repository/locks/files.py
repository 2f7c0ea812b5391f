"""Writes this client's lock files and reads those of other clients, in restic's format."""

import os
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from cloudrestic.errors import DamageError, Error, LockedError, MissingFileError
from cloudrestic.format import limits
from cloudrestic.format.codec import Codec
from cloudrestic.format.ids import file_id, short
from cloudrestic.format.lock import Lock, decode_lock, encode_lock
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.clock import MINUTE, SECOND
from cloudrestic.runtime.job import Job

_MAX_LISTINGS = 10


class Mode(Enum):
    """The kind of lock that an operation takes."""

    SHARED = auto()
    PRUNING = auto()
    """A shared lock that conflicts with another prune: each would wait for the other to finish."""
    EXCLUSIVE = auto()

    def conflicts_with(self, lock: Lock) -> bool:
        return lock.exclusive or self is Mode.EXCLUSIVE or (self is Mode.PRUNING and lock.pruning)


class OwnLock(NamedTuple):
    """A lock file that this client has written."""

    id: str
    lock: Lock
    sent: int
    """The steady clock just before the request to write the file."""
    stored: int
    """The steady clock just after the reply."""


class Survey(NamedTuple):
    """The locks of other clients, by ID."""

    others: dict[str, Lock | DamageError]
    listed: set[str]
    """The IDs of all listed locks, including this client's."""


class LockFiles:
    """The lock files of a repository, as one operation sees them."""

    def __init__(self, storage: Storage, codec: Codec, job: Job, deadline_ns: int | None) -> None:
        self.storage = storage
        self._codec = codec
        self._job = job
        self._deadline_ns = deadline_ns
        self._ignored: set[str] = set()
        """The locks that this client wrote or removed.

        The store may list them for a while longer.
        """

    def write(self, mode: Mode, written: set[str], turn: str = "") -> OwnLock:
        """Write a lock file. Its ID goes into `written` first: a failed write may take effect."""
        clock = self._job.clock
        sent, now, deadline = clock.steady_ns(), clock.now_ns(), self._deadline_ns or 0
        lock = Lock(
            time=format_time(now),
            exclusive=mode is Mode.EXCLUSIVE,
            hostname=identity.hostname(),
            username=identity.username(),
            pid=os.getpid(),
            uid=os.getuid(),
            gid=os.getgid(),
            pid_scope=identity.pid_scope(),
            pruning=mode is Mode.PRUNING,
            turn=turn,
            deadline=format_time(deadline) if deadline > now else "",
        )
        sealed = self._codec.seal_file(encode_lock(lock))
        id = file_id(sealed)
        written.add(id)
        self._ignored.add(id)
        self.storage.save(FileType.LOCK, sealed)
        return OwnLock(id, lock, sent, clock.steady_ns())

    def remove(self, id: str) -> None:
        self.storage.remove(FileType.LOCK, [id])
        self._ignored.add(id)

    def try_to_remove(self, ids: Iterable[str]) -> dict[str, Error]:
        """Remove lock files, and return the error for each that could not be removed."""
        failures = {}
        for id in sorted(ids):
            try:
                self.remove(id)
            except Error as error:
                failures[id] = error
        return failures

    def exists(self, id: str) -> bool:
        return bool(self.storage.stat(FileType.LOCK, id)) or id in self.storage.list(FileType.LOCK)

    def survey(self) -> Survey:
        """Read the locks of other clients. Empty files are failed uploads, and are ignored.

        A lock that is listed but cannot be read may have been renewed. Its successor is then old
        enough to appear in the next listing, and lasts for minutes, so two quick rounds miss no
        client.
        """
        others: dict[str, Lock | DamageError] = {}
        starts = []
        for _ in range(_MAX_LISTINGS):
            starts.append(self._job.clock.now_ns())
            sizes = self.storage.list(FileType.LOCK)
            wanted = {id for id in sizes.keys() - self._ignored - others.keys() if sizes[id]}
            others |= {id: lock for id in sorted(wanted) if (lock := self._load(id))}
            were_quick = len(starts) > 1 and self._job.clock.now_ns() - starts[-2] < MINUTE
            if wanted <= others.keys() or were_quick:
                return Survey(others, set(sizes))
        raise LockedError("the repository's locks keep changing", "try again, and set `retry_lock`")

    def describe(self, id: str, lock: Lock) -> str:
        minutes, seconds = divmod(max(0, self._job.clock.now_ns() - lock.time_ns) // SECOND, 60)
        age = f"{minutes // 60}h" * (minutes >= 60) + f"{minutes % 60}m{seconds:02d}s"
        holder = shown(f"{lock.username}@{lock.hostname}")
        when = format_time(lock.time_ns)[:19].replace("T", " ")
        return f"process {lock.pid} of {holder} (lock {short(id)}, renewed {age} ago, at {when})"

    def _load(self, id: str) -> Lock | DamageError | None:
        try:
            sealed = self.storage.load(FileType.LOCK, id)
            return decode_lock(self._codec.open_file(sealed, limits.SMALL_FILE))
        except MissingFileError:
            return None
        except DamageError:
            return DamageError(
                f"the lock file {self.storage.url(FileType.LOCK, id)} is damaged",
                "if nothing else is using the repository, run `cloudrestic unlock --remove-all`",
            )
