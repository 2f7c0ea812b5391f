"""Replaces damaged packs with new ones that hold their intact blobs, for `repair packs`."""

import filecmp
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from cloudrestic.errors import InputError, MissingFileError, StorageError
from cloudrestic.format.ids import is_file_id
from cloudrestic.format.index import IndexedPack
from cloudrestic.format.limits import MIB
from cloudrestic.format.strings import shown
from cloudrestic.operations.repair.good_copies import put_back
from cloudrestic.operations.repair.options import RepairResult
from cloudrestic.operations.repair.salvage import read_headers, salvage, unreadable
from cloudrestic.platform import system
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.index.swap import drop_packs, lift_verdicts
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_PIECE = 16 * MIB


def repair_packs(repo: Session, ids: Sequence[str], keep_in: Path) -> RepairResult:
    """Repair these packs. A copy of each is first saved in `keep_in`, for further recovery."""
    _check_ids(ids)
    repo.expect_deletable()
    with repo.maintaining():
        index = load_index(repo)
        for id in ids:
            if not (id in index or repo.storage.stat(FileType.PACK, id) or _copies(keep_in, id)):
                hint = "give the IDs that `cloudrestic check` has named"
                raise InputError(f"there is no pack {id}", hint)
        ids = [id for id in ids if not (id in index and _put_back(repo, id, keep_in))]
        stored = {id: info.size for id in ids if (info := repo.storage.stat(FileType.PACK, id))}
        for id, size in stored.items():
            _keep_copy(repo, id, size, keep_in)
        dropped = {id for id in ids if id in index or id in stored}
        for _, header in read_headers(repo, stored):
            if isinstance(header, IndexedPack):
                index.add(header)  # The header may list blobs that the index has wrong.
        salvaged = salvage(repo, index, [id for id in stored if id in index])
        others = sorted(index.condemned - dropped)
        remaining = [id for id in others if repo.storage.stat(FileType.PACK, id)]
        verdicts = drop_packs(repo, index, dropped, still_condemned=remaining, to_delete=stored)
        repo.remove_many(FileType.PACK, sorted(stored))
        lift_verdicts(repo, verdicts)
    return RepairResult(
        packs_dropped=len(dropped), blobs_salvaged=salvaged.saved, blobs_lost=salvaged.lost
    )


def _check_ids(ids: Sequence[str]) -> None:
    if not ids:
        raise InputError(
            "no pack was named", "give the IDs that `cloudrestic check --read-data` has named"
        )
    for id in ids:
        if not is_file_id(id):
            raise InputError(f"{id!r} is not the ID of a pack", "give all 64 hex digits")


def _copies(folder: Path, id: str) -> list[Path]:
    """Return the local copies of a pack, which earlier runs or the user have put in `folder`."""
    names = (folder / f"pack-{id}{f'.{n}' if n else ''}" for n in itertools.count())
    return list(itertools.takewhile(os.path.lexists, names))


def _put_back(repo: Session, id: str, folder: Path) -> bool:
    """Replace a pack with a good local copy, but only if its hash does not match its name.

    A pack whose hash matches has to be salvaged instead.
    """
    if not repo.storage.fault_of(FileType.PACK, id):
        return False
    try:
        spares = [path.read_bytes() for path in _copies(folder, id) if path.is_file()]
    except OSError:
        spares = []
    return put_back(repo, FileType.PACK, id, spares)


def _keep_copy(repo: Session, id: str, size: int, folder: Path) -> None:
    """Download a pack to a new file in `folder`, unless an equal copy is already there."""
    earlier = _copies(folder, id)
    path = folder / f"pack-{id}{f'.{len(earlier)}' if earlier else ''}"
    draft = folder / f"pack-{id}.{os.urandom(4).hex()}.partial"
    try:
        with open(draft, "xb") as file:
            for offset in range(0, size, _PIECE):
                repo.job.check()
                file.write(repo.storage.read(FileType.PACK, id, offset, _PIECE))
            file.flush()
            system.flush_to_disk(file.fileno())
        if not any(copy.is_file() and filecmp.cmp(copy, draft, shallow=False) for copy in earlier):
            draft.rename(path)
            repo.job.info(f"kept a copy as {shown(bytes(path))}")
    except MissingFileError as error:
        raise unreadable(error) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise StorageError(
            f"cannot keep a copy of the pack as {shown(bytes(path))}: {cause}",
            "run the command in a folder that has room and can be written",
        ) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
