"""Encodes and decodes lock files."""

import msgspec

from cloudrestic.format.documents import decode
from cloudrestic.format.times import UNSET, parse_time


class Lock(msgspec.Struct, frozen=True, kw_only=True):
    """The content of a lock file: who holds the lock, since when, and whether it is exclusive."""

    time: str = UNSET
    exclusive: bool = False
    hostname: str = ""
    username: str = ""
    pid: int = 0
    uid: int = 0
    gid: int = 0

    # The fields below are cloudrestic's own. restic ignores them.
    pid_scope: str = ""
    """Identifies the boot and the PID namespace in which `pid` is valid."""
    pruning: bool = False
    """Whether the holder of this shared lock will later need an exclusive lock."""
    turn: str = ""
    """If set, this shared lock conflicts with other locks that have the same value."""
    deadline: str = ""
    """When the holder will be killed. After that time it does not rely on this lock."""

    @property
    def time_ns(self) -> int:
        return parse_time(self.time)[0]

    @property
    def deadline_ns(self) -> int | None:
        return parse_time(self.deadline)[0] if self.deadline else None


_decoder = msgspec.json.Decoder(Lock)
_ALWAYS_WRITTEN = ("exclusive", "hostname", "username", "pid")


def encode_lock(lock: Lock) -> bytes:
    fields = msgspec.structs.asdict(lock)
    return msgspec.json.encode({k: v for k, v in fields.items() if v or k in _ALWAYS_WRITTEN})


def decode_lock(document: bytes) -> Lock:
    lock = decode(_decoder, document)
    for time in (lock.time, lock.deadline or UNSET):
        parse_time(time)
    return lock
