"""Defines and decodes manifests, which are a vault's records of its snapshots."""

import hashlib
import os
import re
from typing import NamedTuple

import msgspec

from cloudrestic.format.documents import decode
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.format.times import UNSET, parse_time

NAME = re.compile(r"[BS][0-9a-f]{40}\.[0-9a-f]{16}\.[0-9a-f]+")
"""The name of a manifest. Kopia changed its first letter from B to S in June 2017."""


class ManifestSource(msgspec.Struct, rename="camel"):
    """The host, user and path that a snapshot was made of."""

    host: str = ""
    user_name: str = ""
    path: str = ""

    @property
    def digest(self) -> str:
        place = f"{self.host}\0{self.user_name}\0{self.path}\0".encode()
        return hashlib.sha1(place, usedforsecurity=False).hexdigest()


class ManifestStats(msgspec.Struct, rename="camel", kw_only=True):
    """The statistics that a manifest records."""

    repo: dict[str, int] = {}
    dir_count: int = 0
    file_count: int = 0
    """The number of files, not counting those in bundles."""
    total_size: int = 0
    bundle_count: int = 0
    total_bundle_size: int = 0


class Manifest(msgspec.Struct, rename="camel", kw_only=True):
    """The JSON of one snapshot in a vault."""

    source: ManifestSource
    description: str = ""
    start_time: str
    end_time: str = UNSET
    handle: str = ""
    root: str
    hash_cache: str = "B"
    stats: ManifestStats = msgspec.field(default_factory=ManifestStats)

    @property
    def is_of_file(self) -> bool:
        """Whether the snapshot is of a single file rather than a directory."""
        return not self.stats.dir_count and self.hash_cache == "B"

    def new_name(self) -> str:
        newest_first = (1 << 63) - 1 - parse_time(self.start_time)[0]
        return f"B{self.source.digest}.{newest_first:016x}.{os.urandom(8).hex()}"


class Record(NamedTuple):
    """A manifest together with its view as a `Snapshot`."""

    snapshot: Snapshot
    """The manifest as a `Snapshot`.

    Its `id` and `tree` are hashes that the vault does not store.
    """
    manifest: Manifest


_decoder = msgspec.json.Decoder(Manifest)


def decode_manifest(name: str, document: bytes) -> Record:
    m = decode(_decoder, document)
    start_ns, offset = parse_time(m.start_time)
    summary = Summary(
        backup_start_ns=start_ns,
        backup_end_ns=parse_time(m.end_time)[0],
        total_bytes_processed=max(0, min(m.stats.total_size, 1 << 62)),
    )
    snapshot = Snapshot(
        id=snapshot_id(name),
        time_ns=start_ns,
        utc_offset=offset,
        tree=hashlib.sha256(m.root.encode()).hexdigest(),
        paths=(m.source.path,),
        hostname=m.source.host,
        username=m.source.user_name,
        summary=summary,
        document=document,
    )
    return Record(snapshot, m)


def snapshot_id(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()
