"""Keeping checkpoints in the repository. They only save work: none is believed unchecked."""

import hmac
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Generic, TypeVar

import msgspec

from cloudrestic.errors import DamageError, StorageError
from cloudrestic.format import limits
from cloudrestic.format.checkpoint import VERSION, Checkpoint, decode_checkpoint, encode_checkpoint
from cloudrestic.format.documents import decode
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.repository.storage.layout import CHECKPOINTS
from cloudrestic.runtime.clock import MINUTE

T = TypeVar("T")

LIFE = 7 * 24 * 60 * MINUTE

_KEY = re.compile(re.escape(CHECKPOINTS) + r"([0-9a-f]{32})-([0-9]{12})-[0-9a-f]{8}")
"""The task, a serial number, and chance. No name is written twice, which GCS would throttle."""


class Checkpoints(Generic[T]):
    """Those of one task. Runs with an equal description of their task take up each other's."""

    def __init__(self, repo: Session, kind: type[T], task: str) -> None:
        """`task` comes from `task_id`."""
        self._repo = repo
        self._kind = kind
        self._task = task
        self._known: list[str] = []
        self._serial = 0
        self._is_open = False

    def load(self) -> Checkpoint[T] | None:
        """The newest that can be read, unless it says that the task has ended."""
        found = [match for match in _list(self._repo) if match[1] == self._task]
        self._known = sorted(match[0] for match in found)
        self._serial = max((int(match[2]) for match in found), default=0)
        loaded = (_load(self._repo, key, self._kind) for key in reversed(self._known))
        newest = next((c for c in loaded if c and not _has_expired(self._repo, c.time_ns)), None)
        self._is_open = newest is not None and newest.state is not None
        return newest if self._is_open else None

    def save(self, checkpoint: Checkpoint[T] | Checkpoint[None]) -> None:
        repo = self._repo
        self._serial += 1
        key = f"{CHECKPOINTS}{self._task}-{self._serial:012d}-{os.urandom(4).hex()}"
        repo.storage.save_named(key, repo.codec.seal_file(encode_checkpoint(checkpoint)))
        _remove(repo, self._known)
        self._known, self._is_open = [key], checkpoint.state is not None

    def end(self) -> None:
        """Remove those that were loaded or saved."""
        known, self._known = self._known, []
        if not _remove(self._repo, known) and self._is_open:
            self._declare_void()

    def _declare_void(self) -> None:
        """For credentials that may write but not delete."""
        with suppress(StorageError):
            self.save(Checkpoint(VERSION, self._repo.job.clock.now_ns(), None))


def task_id(repo: Session, *task: object) -> str:
    """Stored checkpoints are found by this, so the description of a task must never change."""
    description = b"checkpoint " + ascii(task).encode()
    return hmac.digest(repo.codec.key.to_bytes(), description, "sha256")[:16].hex()


def end_all_of(repo: Session, kind: type[T]) -> None:
    """End every task whose state is of this kind."""
    for task in sorted({match[1] for match in _list(repo)}):
        checkpoints = Checkpoints(repo, msgspec.Raw, task)
        with suppress(DamageError):
            if checkpoint := checkpoints.load():
                decode(msgspec.json.Decoder(kind), checkpoint.state)
                checkpoints.end()


def survey_checkpoints(repo: Session, *, tidy: bool) -> set[str]:
    """The packs that unfinished backups count on. `tidy` removes the checkpoints that expired."""
    packs, expired = set(), []
    for match in _list(repo):
        if checkpoint := _load(repo, match[0], msgspec.Raw):
            if _has_expired(repo, checkpoint.time_ns):
                expired.append(match[0])
            else:
                packs.update(checkpoint.packs)
    _remove(repo, expired if tidy else ())
    return packs


def _has_expired(repo: Session, time_ns: int) -> bool:
    return abs(repo.job.clock.now_ns() - time_ns) > LIFE


def _list(repo: Session) -> list[re.Match[str]]:
    try:
        keys = repo.storage.list_named(CHECKPOINTS) if repo.storage.store.takes_any_key else []
    except StorageError as error:
        if is_outage(error):
            raise
        repo.job.warn(f"going on without checkpoints: {error}")
        return []
    return [match for key in keys if (match := _KEY.fullmatch(key))]


def _load(repo: Session, key: str, kind: type[T]) -> Checkpoint[T] | None:
    try:
        if sealed := repo.storage.load_named(key, limits.CHECKPOINT):
            return decode_checkpoint(repo.codec.open_file(sealed, limits.CHECKPOINT), kind)
    except (DamageError, StorageError) as error:
        if is_outage(error):
            raise
        repo.job.warn(f"ignoring the checkpoint {repo.storage.store.url}/{key}: {error}")
    return None


def _remove(repo: Session, keys: Iterable[str]) -> bool:
    try:
        for key in keys:
            repo.storage.remove_named(key)
    except StorageError as error:
        repo.job.warn(f"cannot remove an old checkpoint: {error}")
        return False
    return True
