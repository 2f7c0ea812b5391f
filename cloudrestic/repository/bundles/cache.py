"""Reads many small files from a few bundles, and bundles those that had to be read one by one.

A bundle only saves requests. The listing decides which files exist, and a copy counts only if it
has the listed name and size. So bundles need no lock, and any of them may be lost at any time.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from cloudrestic.errors import StorageError
from cloudrestic.format import limits
from cloudrestic.format.bundle import ROOM, space_for
from cloudrestic.repository.bundles.files import (
    WORTH_BUNDLING,
    Bundle,
    BundleFiles,
    BundleGoneError,
    chain_of,
)
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.runtime.job import Job

_MOST_LOOSE_BYTES = 16 * limits.MIB
_LISTINGS = 3
"""How often the bundles are listed, if other clients merge them while they are read."""


@dataclass
class BundleMemory:
    """What a process knows about the bundles of one type, from one operation to the next."""

    listed: Mapping[str, int] = field(default_factory=dict)
    """The files of that type, as the latest listing showed them."""
    loose: dict[str, bytes] = field(default_factory=dict)
    """The small files that were read one by one, and that no known bundle has."""
    loose_bytes: int = 0
    known: set[str] = field(default_factory=set)
    """The keys of the intact bundles that were read or written."""


class BundleCache:
    """One operation's use of the bundles of one type."""

    def __init__(self, files: BundleFiles, memory: BundleMemory, job: Job) -> None:
        self._files = files
        self._memory = memory
        self._job = job

    def note_listing(self, sizes: Mapping[str, int]) -> None:
        self._memory.listed = sizes
        self._set_loose(self._listed_among(self._memory.loose))

    def note_download(self, id: str, sealed: bytes) -> None:
        """Keep a file that was read by itself for the next bundle, if it is small."""
        memory = self._memory
        if len(sealed) <= limits.BUNDLED_FILE and memory.loose_bytes < _MOST_LOOSE_BYTES:
            memory.loose[id] = sealed
            memory.loose_bytes += len(sealed)

    def find(self, sizes: Mapping[str, int | None]) -> Iterator[tuple[str, bytes]]:
        """Yield the ID and the stored bytes of those of these files that the bundles have."""
        wanted = {id: size for id, size in sizes.items() if size and size <= limits.BUNDLED_FILE}
        if len(wanted) < WORTH_BUNDLING:
            return
        try:
            for files in self._newest_first():
                for id, sealed in files.items():
                    if wanted.get(id) == len(sealed):
                        del wanted[id]
                        yield id, sealed
                if len(wanted) < WORTH_BUNDLING:
                    return
        except StorageError as error:
            if is_outage(error):
                raise
            self._job.warn(f"continuing without the bundles: {error}")

    def save(self) -> None:
        """Bundle the loose files if there are enough. A failure is only a warning."""
        if len(self._memory.loose) >= WORTH_BUNDLING and not self._job.limit.is_up:
            try:
                self._extend_chain()
            except BundleGoneError:
                pass  # Ours would replace the other client's bundle without having its files.
            except StorageError as error:
                self._job.warn(f"cannot bring the bundles up to date: {error}")
                self._set_loose({})  # The next try waits until there are enough files again.

    def _newest_first(self) -> Iterator[dict[str, bytes]]:
        done = set()
        for _ in range(_LISTINGS):
            with suppress(BundleGoneError):
                for bundle in reversed(chain_of(self._files.list())):
                    if bundle not in done:
                        done.add(bundle)
                        yield self._load(bundle)
                return

    def _extend_chain(self) -> None:
        memory, stored = self._memory, self._files.list()
        serial = max((bundle.last for bundle in stored), default=0)
        # Other clients may have bundled the same files, which reading their bundles shows.
        chain = [b for b in chain_of(stored) if b.key in memory.known or self._load(b)]
        if len(memory.loose) >= WORTH_BUNDLING:
            for files in _portions(memory.loose):
                serial += 1
                if bundle := self._append(chain, serial, files):
                    stored.append(bundle)
                    memory.known.add(bundle.key)
            self._set_loose({})
        memory.known &= {bundle.key for bundle in chain}
        self._files.remove(bundle for bundle in stored if bundle.key not in memory.known)

    def _append(self, chain: list[Bundle], serial: int, files: dict[str, bytes]) -> Bundle | None:
        """Save files as the chain's new end, merged with the last bundles unless those are larger.

        So the sizes roughly halve along the chain, and each file is copied only a few times.
        """
        first, size = serial, space_for(files.values())
        while chain and chain[-1].size < min(size * 3 // 2, ROOM - size):
            merged = chain.pop()
            files = self._listed_among(self._files.load(merged)) | files
            first, size = merged.first, space_for(files.values())
        if len(chain) == limits.BUNDLES:
            return None
        chain.append(self._files.save(first, serial, files.values()))
        return chain[-1]

    def _load(self, bundle: Bundle) -> dict[str, bytes]:
        self._job.check()
        if files := self._files.load(bundle):
            self._memory.known.add(bundle.key)
            self._set_loose({id: s for id, s in self._memory.loose.items() if id not in files})
        return files

    def _listed_among(self, files: Mapping[str, bytes]) -> dict[str, bytes]:
        return {id: sealed for id, sealed in files.items() if id in self._memory.listed}

    def _set_loose(self, files: dict[str, bytes]) -> None:
        self._memory.loose, self._memory.loose_bytes = files, sum(map(len, files.values()))


def _portions(files: Mapping[str, bytes]) -> Iterator[dict[str, bytes]]:
    """Divide files into parts that each fit in a bundle."""
    portion: dict[str, bytes] = {}
    size = 0
    for id, sealed in files.items():
        size += space_for([sealed])
        if size > ROOM:
            yield portion
            portion, size = {}, space_for([sealed])
        portion[id] = sealed
    yield portion
