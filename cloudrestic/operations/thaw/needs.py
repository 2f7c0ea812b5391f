"""Finds the packs that a restore would read, and whether any of them are archived."""

from collections.abc import Callable

from cloudrestic.errors import ArchivedError
from cloudrestic.format.ids import BlobType
from cloudrestic.operations.node_selection import Selection
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.cold import ColdStorage
from cloudrestic.repository.trees.walk import Fault, Visit
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import byte_size, plural

Lacking = Callable[[BlobReader, bytes], BlobSet | None]
"""Maps a root tree to the blobs that a target still needs. None stands for all of them."""


def all_lacking(reader: BlobReader, root: bytes) -> None:
    """Report that every blob is needed, as for a target that is new or unknown."""


def data_packs(
    reader: BlobReader, root: bytes, selection: Selection, job: Job, only: BlobSet | None
) -> dict[str, int]:
    """Return how many bytes the selected files need from each data pack, by pack ID.

    If `only` is given, other blobs are not counted. Damage is left for the restore to report.
    """
    numbers: dict[int, int] = {}
    for step in selection.walk(reader, root):
        job.check()
        if isinstance(step, Visit) and step.node.type == "file":
            for id in (id for id in step.node.blob_ids() if only is None or id in only):
                for place in reader.find(BlobType.DATA, id)[:1]:
                    numbers[place.pack] = numbers.get(place.pack, 0) + place.length
        elif isinstance(step, Fault):
            job.detail(f"continuing despite damage: {step.error}")
    packs = reader.index.packs
    return {packs[number].id: min(size, packs[number].size) for number, size in numbers.items()}


def obstacle_to_restore(
    repo: Session,
    reader: BlobReader,
    root: bytes,
    selection: Selection,
    lacking: Lacking,
    command: str,
) -> ArchivedError | None:
    """Return the error to raise if the restore needs packs that are archived or still thawing.

    `command` is the command line that would thaw exactly those packs.
    """
    archive = ColdStorage(repo, len(reader.index.packs))
    if not archive.may_hold_any():
        return None
    needed = data_packs(reader, root, selection, repo.job, None)
    cold = [pack for pack in archive.survey(needed) if not pack.is_ready]
    advice = f"run `{command}`, restore when `{command} --status` reports it ready; or add `thaw`"
    if cold and (only := lacking(reader, root)) is not None:
        needed = data_packs(reader, root, selection, repo.job, only)
        if len(fewer := [pack for pack in cold if pack.id in needed]) < len(cold):
            cold, advice = fewer, f"{advice}, which requests only what the target lacks"
    if not cold:
        return None
    size, classes = sum(p.info.size for p in cold), sorted({p.info.storage_class for p in cold})
    what = f"{len(cold)} of {plural(len(needed), 'pack')} ({byte_size(size)})"
    if all(pack.availability.state == "thawing" for pack in cold):
        return ArchivedError(
            f"nothing was restored: {what} are still thawing", f"`{command} --wait` waits for them"
        )
    return ArchivedError(
        f"nothing was restored: {what} are archived ({', '.join(classes)})", advice
    )
