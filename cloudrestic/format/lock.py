"""Lock files."""

from dataclasses import dataclass

import msgspec

from cloudrestic.format.documents import decode
from cloudrestic.format.times import UNSET, format_time, parse_time


@dataclass(frozen=True, kw_only=True)
class Lock:
    time_ns: int
    exclusive: bool
    hostname: str = ""
    username: str = ""
    pid: int = 0
    uid: int = 0
    gid: int = 0
    pid_scope: str = ""
    """Our addition, which restic ignores: the boot and PID namespace in which `pid` counts."""


class _Stored(msgspec.Struct):
    time: str = UNSET
    exclusive: bool = False
    hostname: str = ""
    username: str = ""
    pid: int = 0
    uid: int = 0
    gid: int = 0
    pid_scope: str = ""


_decoder = msgspec.json.Decoder(_Stored)
_LEFT_OUT_IF_EMPTY = ("uid", "gid", "pid_scope")


def encode_lock(lock: Lock) -> bytes:
    fields = vars(lock).copy()
    fields = {"time": format_time(fields.pop("time_ns")), **fields}
    return msgspec.json.encode(
        {k: v for k, v in fields.items() if v or k not in _LEFT_OUT_IF_EMPTY}
    )


def decode_lock(document: bytes) -> Lock:
    fields = msgspec.structs.asdict(decode(_decoder, document))
    return Lock(time_ns=parse_time(fields.pop("time"))[0], **fields)
