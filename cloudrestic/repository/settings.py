"""How this client uses a repository. None of it is stored there."""

import os
from dataclasses import dataclass, field

from cloudrestic.errors import InputError
from cloudrestic.format.compression import LEVELS, Compression
from cloudrestic.format.limits import MIB
from cloudrestic_backends import Transport


@dataclass(frozen=True, kw_only=True)
class Settings:
    compression: Compression = "auto"
    pack_size: int = 16 * MIB
    """Bytes, from 4 to 128 MiB. Memory use grows with it."""
    extra_verify: bool = True
    """Unseal and hash every blob again before it is uploaded."""
    cache: bool = True
    cache_dir: str | os.PathLike[str] | None = None
    """The default is restic's, so the two share one cache."""
    no_lock: bool = False
    """Read without a lock, as on a read-only store. Backups lock all the same."""
    retry_lock: float = 0.0
    """Seconds to wait for a conflicting lock to go away."""
    transport: Transport = field(default_factory=Transport)

    def __post_init__(self) -> None:
        if self.compression not in LEVELS:
            raise InputError(
                f"{self.compression!r} is not a compression mode", f"use {', '.join(LEVELS)}"
            )
        if not 4 * MIB <= self.pack_size <= 128 * MIB:
            raise InputError(
                f"a pack size of {self.pack_size} bytes is out of range", "use 4 to 128 MiB"
            )
