"""Loads, saves and removes the checkpoints that a repository holds for unfinished tasks."""

import hmac
import os
import re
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
"""The task, a serial number and a random part. Names are not reused, as GCS throttles that."""


class Checkpoints(Generic[T]):
    """The checkpoints of one task. Runs that describe their task equally share them."""

    def __init__(self, repo: Session, kind: type[T], task: str) -> None:
        """`task` comes from `task_id`."""
        self._repo = repo
        self._kind = kind
        self._task = task
        self._known: list[str] = []
        self._serial = 0
        self._is_open = False

    def load(self) -> Checkpoint[T] | None:
        """Return the newest readable checkpoint, unless it says that the task has ended."""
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
        # Newest first, so that an old one that cannot be removed does not block the others.
        self._known = [*_remove(repo, self._known[::-1])[::-1], key]
        self._is_open = checkpoint.state is not None

    def end(self) -> None:
        """Remove the checkpoints that were loaded or saved."""
        known, self._known = self._known, []
        if _remove(self._repo, known) and self._is_open:
            self._declare_void()

    def _declare_void(self) -> None:
        """Save a checkpoint that ends the task. This is for credentials that cannot delete."""
        with suppress(StorageError):
            self.save(Checkpoint(VERSION, self._repo.job.clock.now_ns(), None))


def task_id(repo: Session, *task: object) -> str:
    """Return the name of a task's checkpoints. A task's description must never change."""
    description = b"checkpoint " + ascii(task).encode()
    return hmac.digest(repo.codec.key.to_bytes(), description, "sha256")[:16].hex()


def stored_tasks(repo: Session) -> set[str]:
    """Return the names of all tasks that have a checkpoint."""
    return {match[1] for match in _list(repo)}


def end_all_of(repo: Session, kind: type[T]) -> None:
    """End every task whose state is of this kind."""
    for task in sorted(stored_tasks(repo)):
        checkpoints = Checkpoints(repo, msgspec.Raw, task)
        with suppress(DamageError):
            if checkpoint := checkpoints.load():
                decode(msgspec.json.Decoder(kind), checkpoint.state)
                checkpoints.end()


def survey_checkpoints(repo: Session, *, tidy: bool) -> set[str]:
    """Return the packs that unfinished backups need. With `tidy`, remove expired checkpoints."""
    packs, expired = set(), []
    for match in _list(repo):
        if checkpoint := _load(repo, match[0], msgspec.Raw):
            if _has_expired(repo, checkpoint.time_ns):
                expired.append(match[0])
            else:
                packs.update(checkpoint.packs)
    _remove(repo, expired if tidy else [])
    return packs


def _has_expired(repo: Session, time_ns: int) -> bool:
    return abs(repo.job.clock.now_ns() - time_ns) > LIFE


def _list(repo: Session) -> list[re.Match[str]]:
    try:
        keys = repo.storage.list_named(CHECKPOINTS) if repo.storage.store.takes_any_key else []
    except StorageError as error:
        if is_outage(error):
            raise
        repo.job.warn(f"continuing without checkpoints: {error}")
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


def _remove(repo: Session, keys: list[str]) -> list[str]:
    """Remove checkpoints in order until one fails, and return those that remain."""
    for position, key in enumerate(keys):
        try:
            repo.storage.remove_named(key)
        except StorageError as error:
            repo.job.warn(f"cannot remove an old checkpoint: {error}")
            return keys[position:]
    return []
