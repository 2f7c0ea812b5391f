"""Gives one operation access to an open vault: lists, finds and saves its snapshots."""

from collections.abc import Iterator
from contextlib import suppress

import msgspec

from cloudrestic.errors import DamageError, InputError, StorageError
from cloudrestic.format.documents import decode
from cloudrestic.format.ids import short
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    expand_prefix,
    in_order,
    passing,
    pick_latest,
    steps_back,
)
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import map_ahead
from cloudrestic.vault import identity, limits, manifests
from cloudrestic.vault.listings import quoted
from cloudrestic.vault.manifests import Manifest, Record
from cloudrestic.vault.objects import VaultObjectReader
from cloudrestic.vault.opening import OpenedVault

_MARKS = "M"
"""The name prefix of cloudrestic's own items, which Kopia ignores."""
_string_decoder = msgspec.json.Decoder(str)


class VaultSession:
    """One operation's access to a vault. It takes no lock, because nothing is ever deleted."""

    def __init__(self, opened: OpenedVault, job: Job) -> None:
        self.job = job
        self.settings = opened.vault.site.settings
        self.format = opened.repository_format
        self.blocks = opened.repository.open(job)
        self.objects = VaultObjectReader(self.blocks, self.format, job)
        self.directories = [
            p.site.store.directory
            for p in (opened.vault, opened.repository)
            if p.site.store.directory
        ]
        self._opened = opened
        self._items = opened.vault.open(job)

    def records(self) -> Iterator[Record | DamageError]:
        return map_ahead(self._record, self._names(), self._items.store.connections)

    def choose(self, filter: SnapshotFilter, *, must: bool) -> list[Record]:
        """Return the snapshots that match the filter, oldest first.

        A damaged manifest raises `DamageError` if `must` is true, and is otherwise only a warning.
        """
        found = []
        for record in self.records():
            if isinstance(record, Record):
                found += [record] * len(list(passing([record.snapshot], filter)))
            elif must:
                raise DamageError(str(record), "name a snapshot by its ID")
            else:
                self.job.warn(str(record))
        return sorted(found, key=lambda record: in_order(record.snapshot))

    def find(self, name: str, filter: SnapshotFilter) -> Record:
        """Find a snapshot by the start of its ID, or as `latest` or `latest~N`."""
        if steps_back(name) is not None:
            records = {r.snapshot.id: r for r in reversed(self.choose(filter, must=True))}
            newest_first = [record.snapshot for record in records.values()]
            if found := pick_latest(newest_first, name, filter, self.job):
                return records[found.id]
            raise InputError("there is no such snapshot", "see `cloudrestic vault snapshots`")
        names = {manifests.snapshot_id(each): each for each in self._names()}
        try:
            record = self._record(names[expand_prefix(name, names, "snapshot")])
        except InputError as error:
            raise InputError(str(error), "see `cloudrestic vault snapshots`") from None
        if isinstance(record, DamageError):
            raise record
        return record

    def expect_own_repository(self) -> None:
        identity.expect_own(self.blocks, self.format, self.roots())

    def roots(self) -> Iterator[str]:
        yield from (r.manifest.root for r in self.records() if isinstance(r, Record))

    def object_of(self, handle: str) -> str:
        try:
            return decode(_string_decoder, self._load(handle))
        except DamageError as error:
            raise DamageError(f"cannot read the handle {handle}: {error}") from None

    def marks_of(self, record: Record) -> bytes:
        """Return the `marks` saved with this snapshot, if it is still its source's latest."""
        id = record.snapshot.id.encode()
        with suppress(DamageError):
            item = self._load(_MARKS + record.manifest.source.digest, limits.LISTING)
            if item.startswith(id):
                return item.removeprefix(id)
        return b""

    def save(self, manifest: Manifest, marks: bytes = b"") -> Record:
        """Save a snapshot's manifest. All its blocks must be stored already."""
        root, seal = quoted(manifest.root).encode(), self._opened.items.seal
        manifest.handle = self._opened.format.handle_of(root)
        try:
            self._load(manifest.handle)
        except DamageError:
            self._items.put(manifest.handle, seal(root))
        name, document = manifest.new_name(), msgspec.json.encode(manifest)
        record = manifests.decode_manifest(name, document)
        if marks:
            try:
                item = seal(record.snapshot.id.encode() + marks)
                self._items.put(_MARKS + manifest.source.digest, item)
            except StorageError as error:
                self.job.warn(f"the next backup will read all files: {error}")
        self.job.check()
        self._items.put(name, seal(document))
        return record

    def _names(self) -> list[str]:
        return sorted(filter(manifests.NAME.fullmatch, self._items.names()))

    def _record(self, name: str) -> Record | DamageError:
        self.job.check()
        try:
            return manifests.decode_manifest(name, self._load(name))
        except DamageError as error:
            return DamageError(
                f"snapshot {short(manifests.snapshot_id(name))} in {self._items.url(name)}"
                f" is damaged: {error}",
                "restore it from another copy of the vault, or delete it",
            )

    def _load(self, name: str, limit: int = limits.ITEM) -> bytes:
        sealed = self._items.get(name, limit)
        if sealed is None or len(sealed) > limit:
            raise DamageError(f"the item {name} is missing or too large")
        return self._opened.items.open(sealed)
