"""The backup of a bucket: of all of it, or of the keys that notifications have named.

The snapshots of one bucket and host form a line, in which none may undo what an earlier one knew.
So they are saved in turns, and a backup that others have overtaken looks at their keys again.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import fields, replace
from typing import TypeVar

from cloudrestic.errors import DamageError, InputError
from cloudrestic.files.bucket.changed_keys import ChangedKeys, differing_keys
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.exclusions import KeyExclusions, rules_of
from cloudrestic.files.bucket.reader import RANGE
from cloudrestic.files.bucket.source import BucketSource, ObjectSource
from cloudrestic.files.omissions import Omissions
from cloudrestic.format.chunker import MAX_CHUNK
from cloudrestic.format.coverage import Coverage, KeyRules, coverage_in
from cloudrestic.format.documents import edit
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.backup.resumption import END, Resumption
from cloudrestic.operations.backup.run import Backup, tree_of
from cloudrestic.operations.buckets import bucket_client, main_line, repository_within
from cloudrestic.operations.commit import SnapshotInDoubtError
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.index.inventory import Inventory, prove_restorable
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.runtime.clock import MINUTE
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic.runtime.workers import Budget
from cloudrestic_backends.bucket import Bucket

S = TypeVar("S", bound=ObjectSource)

_RULES = [field.name for field in fields(KeyRules)]
_FOR_FILES_ONLY = (
    "exclude_if_present",
    "exclude_caches",
    "one_file_system",
    "ignore_inode",
    "ignore_ctime",
    "with_atime",
    "as_path",
    "ignore_files",
)
_PATIENCE_FOR_TURN = 20 * 60.0
_CLOCKS_DIFFER_BY = 60 * MINUTE
_PACKS_IN_ONE_LISTING = 1000
_FEW_KEYS = 2000
_UPDATE_MARK = b'"cloudrestic_update":true'


def backup_bucket(
    repo: Session, url: str, options: BackupOptions, keys: Collection[str] | None = None
) -> BackupResult:
    """`keys` are relative to the URL."""
    for name in _FOR_FILES_ONLY:
        if getattr(options, name):
            raise InputError(f"--{name.replace('_', '-')} is not for buckets", "leave it out")
    rate = repo.settings.transport.download_limit
    with bucket_client(repo, url, options.source_options, rate) as client:
        return _BucketBackup(repo, client, options, keys).run()


def default_host(bucket: Bucket) -> str:
    """The same on every machine, or parents and retention would go astray."""
    return (bucket.place and bucket.place.bucket) or bucket.url.partition(":")[0]


class _BucketBackup(Backup):
    def __init__(
        self,
        repo: Session,
        client: BucketClient[Bucket],
        options: BackupOptions,
        keys: Collection[str] | None,
    ) -> None:
        total = repo.budget.total
        repo.budget = Budget(total // 2)
        self._client = client
        self._keys = keys
        self._room = total // 4
        self._repository = repository_within(repo, client, "source")
        self._rules = KeyRules(**{rule: getattr(options, rule) for rule in _RULES})
        readers = min(max(2, total // 2 // (MAX_CHUNK + RANGE)), client.bucket.connections)
        options = replace(
            options,
            host=options.host or default_host(client.bucket),
            read_concurrency=options.read_concurrency or readers,
            scan=False,
        )
        omissions = Omissions(repo.job)
        omissions.locate(as_bytes(client.bucket.url), b"/")
        if self._repository:  # A copy of the snapshot in another repository must spare it too.
            omissions.excluded(
                as_bytes(f"{client.bucket.url}/{self._repository[:-1]}"), recursive=True
            )
        source = self._new_source(BucketSource, omissions, options)
        super().__init__(repo, source, options, repo.job.clock.now_ns(), omissions)
        self._latest: Snapshot | None = None
        self._is_in_line = not (options.dry_run or options.time)
        self._has_turn = False
        self._is_update = False
        self._last_whole: Snapshot | None = None
        self._was_repaired = False

    def find_parent(self) -> Snapshot | None:
        if self._keys is not None:
            self._take_turn()
        self._latest = self._find_latest() if self._is_in_line else None
        if self._keys is None or self._latest is None:
            return super().find_parent()
        self.job.info(f"updating snapshot {self._latest.short_id}")
        self._inherit_rules(self._latest)
        return self._latest

    def build_tree(self, index: BlobIndex) -> bytes:
        latest, counts = self._latest, self.counts
        if self._keys is not None and latest and self._can_build_on(latest, index):
            self._is_update = True
            if latest.summary:
                counts.files["unchanged"] = latest.summary.total_files_processed
                counts.size = latest.summary.total_bytes_processed
            tree = self._update(index, bytes.fromhex(latest.tree), self._keys)
            self.omissions.include(coverage_in(latest.document), but=_paths_of(self._keys))
        else:
            resumption = self.resume(
                [*self.task, self._client.bucket.place], latest, self._last_whole
            )
            tree = self.store_whole(index, resumption)
            if self._is_in_line:
                tree = self._catch_up(index, tree, resumption)
        if self._latest:
            self.time_ns = max(self.time_ns, self._latest.time_ns + 1)
        return tree

    def coverage(self) -> Coverage:
        base = self._latest if self._is_update else None
        is_exhaustive = base is None or coverage_in(base.document).is_exhaustive
        return replace(super().coverage(), rules=self._rules, is_exhaustive=is_exhaustive)

    def settle_doubt(self, doubt: SnapshotInDoubtError) -> Snapshot:
        """It may be whole, but another may have had the turn and not have seen it."""
        snapshot = super().settle_doubt(doubt)
        if self._keys is not None:
            doubt.hint = "send the notifications again"
            raise doubt
        return snapshot

    def document(self, tree: str, summary: Summary) -> bytes:
        document = super().document(tree, summary)
        return edit(document, cloudrestic_update=True) if self._is_update else document

    def _take_turn(self) -> None:
        if self._is_in_line and not self._has_turn:
            self._has_turn = True
            repo = self.repo
            patience = max(repo.settings.retry_lock, _PATIENCE_FOR_TURN)
            patience = max(0.1, min(patience, self.job.limit.seconds_left / 2))
            turn = f"{self.host} {self._client.bucket.url}"
            self.held.enter_context(repo.guard.holding(Mode.SHARED, patience, turn))
            repo.window.wait()  # For the snapshot of the last to have it.

    def _find_latest(self) -> Snapshot | None:
        line = SnapshotFilter(hosts=[self.host], paths=[self._client.bucket.url])
        not_after = self.job.clock.now_ns() + _CLOCKS_DIFFER_BY
        try:
            candidates = SnapshotList(self.repo).timely(line, not_after)
        except DamageError:
            if self._keys is None and (self.options.force or self.options.parent):
                return None  # They are the way past a damaged snapshot.
            raise
        snapshots = main_line(candidates)
        newest = (s for s in candidates if s.time_ns == snapshots[0].time_ns)
        self._was_repaired = any(s.original and "repaired" in s.tags for s in newest)
        self._last_whole = next((s for s in snapshots if _UPDATE_MARK not in s.document), None)
        return snapshots[0] if snapshots else None

    def _inherit_rules(self, latest: Snapshot) -> None:
        """An update takes each kind of exclusion that it was not given from the snapshot."""
        given = {rule: v for rule, v in vars(self._rules).items() if v not in ((), None)}
        self._rules = replace(rules_of(latest), **given)
        self.options = replace(self.options, **vars(self._rules))
        self.source = self._new_source(BucketSource, self.omissions, self.options)

    def _new_source(self, kind: type[S], omissions: Omissions, options: BackupOptions) -> S:
        exclusions = KeyExclusions(self._rules, self._repository)
        items = options.report_items
        return kind(self._client, exclusions, omissions, self._room, report_items=items)

    def _can_build_on(self, latest: Snapshot, index: BlobIndex) -> bool:
        """As far as one request tells. Only a backup of all looks for every pack in any case."""
        if self._was_repaired or self._rules != rules_of(latest):
            cause = "was repaired" if self._was_repaired else "has other exclusions"
            self.job.warn(f"backing up the whole bucket, since snapshot {latest.short_id} {cause}")
            return False
        if len(index.packs) > _PACKS_IN_ONE_LISTING:
            return True
        with suppress(DamageError):
            Inventory(self.repo, index).expect_all_sound()
            return True
        try:
            prove_restorable(self.repo, latest.tree)
        except DamageError as error:
            self.job.warn(f"backing up the whole bucket, since {error}")
            return False
        return True

    def _catch_up(self, index: BlobIndex, tree: bytes, resumption: Resumption) -> bytes:
        """Look again at what the snapshots that were saved meanwhile have changed."""
        state = resumption.state
        base_id, base = state.base_id, state.base
        if not resumption.adopted:
            base_id, base = self._latest.id if self._latest else None, tree_of(self._latest)
        if resumption.may_adopt:
            whole = resumption.stretch(tree, END)
            resumption.series.save(resumption.saved_progress(whole, (), self.counts.data))
        self._take_turn()
        self._latest = latest = self._find_latest()
        keys = set(self._keys or ())
        if keys or (latest and latest.id != base_id):
            update_index(self.repo, index)
        if latest and latest.id != base_id:
            self.parent = latest
            keys |= self._disputed(index, tree, bytes.fromhex(latest.tree), base)
            keys |= _keys_lacking(coverage_in(latest.document)) - _keys_lacking(self.coverage())
        self.omissions.withdraw(_paths_of(keys))
        return self._update(index, tree, keys) if keys else tree

    def _disputed(
        self, index: BlobIndex, ours: bytes, theirs: bytes, base: bytes | None
    ) -> set[str]:
        """If they are many, only those that the others have changed; else ours is the newer."""
        load = BlobReader(self.repo, index).nodes
        keys = set(differing_keys(load, ours, theirs))
        with suppress(DamageError):  # The base may have been pruned.
            if base and len(keys) > _FEW_KEYS:
                return keys.intersection(differing_keys(load, base, theirs))
        return keys

    def _update(self, index: BlobIndex, tree: bytes, keys: Collection[str]) -> bytes:
        source = self._new_source(ChangedKeys, self.omissions, self.options)
        source.lay_over(tree, BlobReader(self.repo, index).nodes, keys)
        # A queue may deal the keys out anew, but what takes several runs is one large object.
        resumption = self.resume([self.host, source.paths, "update", source.largest], None, None)
        resumption.may_adopt = False
        updated = self.store(index, source, tree, resumption)
        self.counts.take_back(source.files_dropped, source.bytes_dropped)
        return updated


def _keys_lacking(coverage: Coverage) -> set[str]:
    gaps = (*coverage.unread, *coverage.excluded)
    return {as_text(gap.path[1:]) for gap in gaps if not gap.recursive}


def _paths_of(keys: Collection[str]) -> set[bytes]:
    return {b"/" + as_bytes(key) for key in keys}
