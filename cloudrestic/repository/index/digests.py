"""Caches index files in parsed form, so that the index loads faster.

Loading such a *digest* only copies it into the blob table, while an index file must be decompressed
and parsed. Digests are encrypted with a key of their own, so that nothing else that the master key
has encrypted can pass for one.
"""

import hmac
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.crypto import Key
from cloudrestic.format.index import CompactPack
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.cache import DIGESTS
from cloudrestic.runtime.workers import cpu_count, map_ahead

_PURPOSE = f"cloudrestic index digest 1 {sys.byteorder}".encode()
_WORTH_KEEPING = 16 << 10
"""A smaller index file is parsed too quickly to be worth a digest."""


class Digest(msgspec.Struct, array_like=True):
    """The parsed content of one index file."""

    id: str
    size: int
    """The size of the index file. The cache must not hide that the file was truncated."""
    packs: list[CompactPack]
    condemned: list[str]
    is_legacy: bool


_decoder = msgspec.msgpack.Decoder(Digest)


class Digests:
    """Loads and saves the digests in a repository's local cache."""

    def __init__(self, repo: Session) -> None:
        self._cache = repo.storage.cache
        self._job = repo.job
        self._key = Key.from_bytes(hmac.digest(repo.codec.key.to_bytes(), _PURPOSE, "sha512"))

    def load(self, sizes: Mapping[str, int]) -> Iterator[Digest]:
        """Yield a digest for each of these index files that has an intact one in the cache."""
        wanted = [item for item in sizes.items() if self._cache and item[1] >= _WORTH_KEEPING]
        return filter(None, map_ahead(self._load, wanted, cpu_count()))

    def keep(self, digest: Digest) -> None:
        if self._cache and digest.size >= _WORTH_KEEPING:
            self._cache.write(DIGESTS, digest.id, self._key.seal(msgspec.msgpack.encode(digest)))

    def _load(self, file: tuple[str, int]) -> Digest | None:
        self._job.check()
        if self._cache and (sealed := self._cache.read(DIGESTS, file[0], 0, limits.INDEX)):
            with suppress(DamageError, msgspec.DecodeError):
                digest = _decoder.decode(self._key.unseal(sealed))
                return digest if (digest.id, digest.size) == file else None
        return None
