"""Checks the index files against each other and against the packs in the store."""

from collections.abc import Iterator
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import short
from cloudrestic.format.index import CompactPack, digest_listing
from cloudrestic.operations.check.findings import Findings
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import read_index_files
from cloudrestic.repository.index.inventory import list_files
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.text import plural


class Expected(NamedTuple):
    """What the index says about a pack. Its blob list is kept as a digest, to save memory."""

    size: int
    listing: bytes


def _indexed_packs(repo: Session, findings: Findings) -> Iterator[CompactPack]:
    for file in read_index_files(repo):
        try:
            yield from file.compact
        except DamageError as error:
            findings.suggest_repair_index = True
            repo.job.problem(str(error))


def check_indexes(repo: Session, findings: Findings) -> tuple[BlobIndex, dict[str, Expected]]:
    """Load the index and report conflicts. Return it with what it says about each pack."""
    index = BlobIndex()
    expected: dict[str, Expected] = {}
    repeated = mixed = 0
    for pack in _indexed_packs(repo, findings):
        index.add_compact(pack)
        claim = Expected(pack.size, digest_listing(pack))
        if pack.id not in expected:
            expected[pack.id] = claim
            mixed += bool(pack.data and pack.trees)
        elif expected[pack.id] == claim:
            repeated += 1
        else:
            findings.suggest_repair_index = True
            repo.job.problem(f"the index files disagree on what pack {short(pack.id)} holds")
    if repeated:
        findings.suggest_repair_index = True
        repo.job.info(f"harmless: {plural(repeated, 'pack')} in more than one index file")
    if mixed:
        findings.suggest_prune = True
        repo.job.info(f"harmless: {plural(mixed, 'pack')} with both trees and data")
    return index, expected


def check_pack_sizes(
    repo: Session, expected: dict[str, Expected], findings: Findings
) -> dict[str, int]:
    """Report packs that are missing or have the wrong size. Return the sizes of the others."""
    stored = list_files(repo.storage, FileType.PACK, expected, repo.job)
    sound = {}
    for id, (size, _) in expected.items():
        url = repo.storage.url(FileType.PACK, id)
        if id not in stored:
            repo.job.problem(f"the pack file {url} is missing")
        elif stored[id] != size:
            findings.broken(id, f"the pack file {url} has {stored[id]} bytes instead of {size}")
        else:
            sound[id] = size
    if strays := len(stored.keys() - expected.keys()):
        findings.suggest_prune = True
        repo.job.info(
            f"{plural(strays, 'pack')} in no index, as a repair or an unfinished backup leaves them"
        )
    return sound
