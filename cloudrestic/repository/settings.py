"""The settings with which this client uses a repository. None of them is stored there."""

import dataclasses
import math
import os
import re
import time
from dataclasses import dataclass
from datetime import datetime

from cloudrestic.errors import InputError
from cloudrestic.format.compression import LEVELS, Compression
from cloudrestic.format.limits import MIB, WINDOW_SECONDS
from cloudrestic.runtime.arguments import (
    as_any_seconds,
    as_patience,
    as_seconds,
    expect,
    expect_clean_text,
    expect_switches,
)
from cloudrestic.runtime.options import (
    DURATION,
    PATH,
    SIZE,
    SWITCH,
    TIME,
    DeclaredOptions,
    Duration,
    OptionalDuration,
    ValueType,
    choice,
    option,
)
from cloudrestic.runtime.text_files import expect_plain_file
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic.runtime.workers import Budget
from cloudrestic_backends import Transport

LEAST_MEMORY = 192 * MIB
"""The memory that the process needs with the smallest buffers."""
_BASE_MEMORY = 112 * MIB
"""The memory for Python, an SDK and the working buffers of a few threads."""
_LONGEST_POLL = 24 * 86400.0
"""A socket's timeout is counted in 31 bits of milliseconds, and a longer one would wrap around."""


def check_window(name: str, value: object) -> float:
    """Return a consistency window in seconds, if it is in the allowed range."""
    if not 0 <= (seconds := as_seconds(name, value)) <= WINDOW_SECONDS:
        raise InputError(
            f"a consistency window of {seconds} s is out of range",
            f"use 0 to {WINDOW_SECONDS // 60} minutes; locks cannot be safe on a slower store",
        )
    return seconds


def _check_lock_wait(name: str, value: object) -> float:
    return max(as_patience(name, value), 0.0)


def _check_transport(name: str, transport: Transport) -> Transport:
    expect(f"`{name}`", transport, Transport)
    expect_switches(insecure_tls=transport.insecure_tls)
    if re.search("[^\t -~\xa0-\xff]", transport.user_agent or ""):
        raise InputError("`user_agent` has a character that a header cannot hold", "use ASCII")
    for path in filter(None, (*transport.ca_files, transport.client_cert)):
        expect_clean_text("the path of a certificate", path)
        expect_plain_file(path, "certificate")
    if as_any_seconds("stuck_timeout", transport.stuck_timeout) > _LONGEST_POLL:
        return dataclasses.replace(transport, stuck_timeout=_LONGEST_POLL)
    return transport


@dataclass(frozen=True, kw_only=True)
class Settings(DeclaredOptions):
    """How this client uses a repository: compression, cache, locks, limits and the network."""

    compression: Compression = option(
        "auto", choice(LEVELS), "How hard to compress new data.", env="RESTIC_COMPRESSION"
    )
    pack_size: int = option(
        16 * MIB,
        dataclasses.replace(SIZE, syntax="MiB"),
        "The target size of new packs, from 4 to 128 MiB. Larger packs need more memory.",
        flag_help="The target size of new packs in MiB, from 4 to 128. The default is 16.",
        env="RESTIC_PACK_SIZE",
        zero_is_default=True,
    )
    extra_verify: bool = option(
        True,
        SWITCH,
        "Decrypt and hash every blob again before it is uploaded.",
        flag_help="Do not verify each blob before it is uploaded.",
    )
    cache: bool = option(
        True,
        SWITCH,
        "Keep copies of snapshots, indexes and trees in a local cache.",
        flag_help="Do not use the local cache.",
    )
    cache_dir: str | os.PathLike[str] | None = option(
        None,
        PATH,
        "The directory of the local cache. The default is restic's, so the two share one cache.",
        metavar="DIR",
        env="RESTIC_CACHE_DIR",
        zero_is_default=True,
    )
    no_lock: bool = option(
        False,
        SWITCH,
        "Read without a lock, for example from a read-only store. Backups still lock.",
    )
    retry_lock: Duration = option(
        0.0,
        dataclasses.replace(DURATION, check=_check_lock_wait),
        "Wait this long for a conflicting lock to be released.",
    )
    consistency_window: OptionalDuration = option(
        None,
        dataclasses.replace(DURATION, check=check_window),
        "The longest time that a write or a delete may take to become visible in the store. If"
        " the repository's stored setting is longer, that applies.",
        env="CLOUDRESTIC_CONSISTENCY_WINDOW",
    )
    deadline: datetime | None = option(
        None,
        TIME,
        "The time at which this process will be killed, as on Lambda. Calls raise"
        " `OutOfTimeError` before it, and their locks expire minutes after it.",
        on_command_line="no",
    )
    memory_limit: int | None = option(
        None,
        SIZE,
        "Choose buffer and pack sizes that keep the process below this size, not counting the"
        " index.",
        env="CLOUDRESTIC_MEMORY_LIMIT",
    )
    as_of: datetime | None = option(
        None,
        dataclasses.replace(TIME, syntax="ISO time"),
        "Read a versioned bucket as it was at this time, without a lock or the cache. In a mirror"
        " or a copy, this applies to the source.",
    )
    prices: str | os.PathLike[str] | None = option(
        None,
        PATH,
        "Use the prices in this TOML file for estimates, instead of the built-in ones.",
        metavar="FILE",
        env="CLOUDRESTIC_PRICES",
        zero_is_default=True,
    )
    transport: Transport = option(
        Transport,
        ValueType("nested", _check_transport),
        "The network settings: TLS, rate limits and timeouts.",
        on_command_line="no",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 4 * MIB <= self.pack_size <= 128 * MIB:
            raise InputError(
                f"a pack size of {self.pack_size} bytes is out of range", "use 4 to 128 MiB"
            )

    def time_limit(self, max_duration: float | None) -> TimeLimit:
        """Start a time limit that ends after `max_duration` or at the deadline, if sooner."""
        left = self.deadline.timestamp() - time.time() if self.deadline else math.inf
        seconds = max_duration or math.inf
        return TimeLimit(max(0.0, min(left, seconds)), is_strict=left <= seconds)

    @property
    def budget(self) -> Budget:
        """The bytes that an operation may hold in its queues."""
        if not self.memory_limit:
            return Budget(spare=64 * MIB)
        return Budget(min(max((self.memory_limit - _BASE_MEMORY) // 3, 8 * MIB), 1024 * MIB))

    @property
    def fitting_pack_size(self) -> int:
        """`pack_size`, or less if `memory_limit` requires that.

        Two packs are open and one is being closed, besides those in the budget.
        """
        most = max(self.budget.total // 6, 4 * MIB) if self.memory_limit else self.pack_size
        return min(self.pack_size, most)
