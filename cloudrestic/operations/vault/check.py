"""Checks that everything a vault's snapshots need exists and is intact."""

from cloudrestic.errors import DamageError
from cloudrestic.format.strings import shown
from cloudrestic.operations.vault.options import VaultCheckFailedError, VaultCheckResult
from cloudrestic.repository.trees.walk import Fault, Visit, walk
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import cpu_count, map_ahead
from cloudrestic.vault.ids import Block
from cloudrestic.vault.manifests import Record
from cloudrestic.vault.objects import DAMAGE_HINT, Piece
from cloudrestic.vault.session import VaultSession
from cloudrestic.vault.trees import VaultReader


def check(vault: VaultSession, *, quick: bool) -> VaultCheckResult:
    """Check our own snapshots. With `quick`, only check that their blocks are present.

    Other users' blocks are not checked, because we may not have their keys.
    """
    job, survey, count = vault.job, _Survey(vault), 0
    for record in list(vault.records()):
        if isinstance(record, DamageError):
            job.problem(str(record))
        else:
            count += 1
            survey.add(record)

    def fault_of(piece: Piece) -> DamageError | None:
        if quick:
            return vault.objects.fault_of_presence(piece)
        try:
            vault.objects.load(piece)
        except DamageError as error:
            return error
        return None

    blocks = survey.blocks
    meter = Meter(job, "verify", len(blocks), sum(piece.holder_size for piece in blocks))
    faults = map_ahead(fault_of, blocks, max(vault.objects.connections, cpu_count()))
    for (piece, place), fault in zip(blocks.items(), faults, strict=True):
        meter.advance(piece.holder_size)
        if fault:
            job.problem(f"{place}: {fault}")
    result = VaultCheckResult(
        snapshots=count,
        blocks=len(blocks),
        problems=tuple(job.problems),
        problem_count=job.problem_count,
    )
    if not result.ok:
        raise VaultCheckFailedError("the vault is damaged", DAMAGE_HINT.partition(";")[0], result)
    return result


class _Survey:
    """Collects the blocks that snapshots need. A directory that they share is read only once."""

    def __init__(self, vault: VaultSession) -> None:
        self.blocks: dict[Piece, str] = {}
        """The needed blocks, each with the name of the first file that needs it."""
        self._job = vault.job
        self._reader = VaultReader(vault.objects)
        self._seen: set[bytes | None] = set()

    def add(self, record: Record) -> None:
        job, name = self._job, f"snapshot {record.snapshot.short_id}"
        try:
            root = self._reader.root(record)
        except DamageError as error:
            job.problem(f"{name}: {error}")
            return
        steps = walk(self._reader, root, lambda _, node: self._is_new(node.subtree))
        for step in steps if self._is_new(root) else ():
            job.check()
            place = f"{shown(step.path)} in {name}"
            try:
                if isinstance(step, Fault):
                    raise step.error
                for piece in self._reader.pieces(step.node) if isinstance(step, Visit) else ():
                    if isinstance(piece.holder, Block):
                        self.blocks.setdefault(piece._replace(offset=0, length=0), place)
            except DamageError as error:
                job.problem(f"{place}: {error}", step.path)

    def _is_new(self, tree: bytes | None) -> bool:
        is_new = tree not in self._seen
        self._seen.add(tree)
        return is_new
