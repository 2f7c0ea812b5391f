"""Backs up a bucket: all of it, or only the keys that notifications have named.

The snapshots of one bucket and host form a sequence, in which a snapshot must never undo a change
that an earlier one recorded. So they are saved in turn, and a backup that others have overtaken
reads the keys that they changed again.
"""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import fields, replace
from itertools import chain, islice
from typing import TypeVar

from cloudrestic.errors import DamageError, InputError
from cloudrestic.files.bucket.changed_keys import ChangedKeys, differing_keys
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.details import Details
from cloudrestic.files.bucket.exclusions import KeyExclusions, rules_of
from cloudrestic.files.bucket.reader import RANGE
from cloudrestic.files.bucket.source import BucketSource, ObjectSource
from cloudrestic.files.omissions import Omissions
from cloudrestic.format.chunker import MAX_CHUNK
from cloudrestic.format.coverage import Coverage, KeyRules, coverage_in
from cloudrestic.format.snapshot import Mark, Snapshot
from cloudrestic.operations.backup.bucket_history import BucketHistory
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.backup.past import in_the_past
from cloudrestic.operations.backup.resumption import END
from cloudrestic.operations.backup.steps import BackupSteps, tree_of
from cloudrestic.operations.buckets import bucket_client, repository_within
from cloudrestic.repository.bundles.upkeep import bundling
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.runtime.text import as_bytes, as_text, plural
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
_FEW_KEYS = 4000
"""A changed object counts twice."""


def backup_bucket(
    repo: Session, url: str, options: BackupOptions, keys: Collection[str] | None = None
) -> BackupResult:
    """Back up a bucket, or update its latest snapshot with `keys`, which are relative to `url`."""
    with (
        bundling(repo, is_update=keys is not None, saved=BackupIncompleteError),
        opened_source(repo, url, options) as client,
    ):
        return BucketBackup(repo, client, options, keys, repo.job.clock.now_ns()).run()


@contextmanager
def opened_source(
    repo: Session, url: str, options: BackupOptions
) -> Iterator[BucketClient[Bucket]]:
    """Open the bucket. Within the block, half of the repository's memory is left to reading it."""
    for name in _FOR_FILES_ONLY:
        if getattr(options, name):
            raise InputError(f"`{name}` cannot be used with a bucket", "leave it out")
    rate, whole = repo.settings.transport.download_limit, repo.budget
    with bucket_client(
        repo, url, options.source_options, rate, options.source_credentials
    ) as client:
        repo.budget = Budget(whole.total // 2)
        try:
            yield client
        finally:
            repo.budget = whole


def default_host(bucket: Bucket) -> str:
    """Return a host name that is the same on every machine, as parents and `forget` need."""
    return (bucket.place and bucket.place.bucket) or bucket.url.partition(":")[0]


class BucketBackup:
    """One backup of a bucket. A backup in ranges calls its steps itself."""

    def __init__(
        self,
        repo: Session,
        client: BucketClient[Bucket],
        options: BackupOptions,
        keys: Collection[str] | None,
        start_ns: int,
    ) -> None:
        half, url = repo.budget.total, client.bucket.url
        self._repo = repo
        self.client = client
        self._keys = keys
        self._details: Details | None = None
        self._room = half // 2
        self._repository = repository_within(repo, client, "source")
        self._rules = KeyRules(**{rule: getattr(options, rule) for rule in _RULES})
        readers = min(max(2, half // (MAX_CHUNK + RANGE)), client.bucket.connections)
        options = replace(
            options,
            host=options.host or default_host(client.bucket),
            read_concurrency=options.read_concurrency or readers,
        )
        self._omissions = omissions = Omissions(repo.job)
        omissions.locate(as_bytes(url), b"/")
        if self._repository:  # A copy of the snapshot in another repository must spare it too.
            omissions.excluded(as_bytes(f"{url}/{self._repository[:-1]}"), recursive=True)
        self.steps = BackupSteps(repo, options, [as_bytes(url)], start_ns, omissions)
        # `force` and `parent` are how a user gets past a damaged snapshot.
        tolerates_damage = keys is None and bool(options.force or options.parent)
        self.history = BucketHistory(self.steps, url, tolerates_damage=tolerates_damage)

    @property
    def exclusions(self) -> KeyExclusions:
        return KeyExclusions(self._rules, self._repository)

    def run(self) -> BackupResult:
        with self.as_of_its_time(), self.steps.locked():
            index, base = self.prepare()
            tree = self._update_snapshot(index, base) if base else self._store_whole(index)
            self.save(index, tree, base)
        return self.finish()

    def as_of_its_time(self) -> AbstractContextManager[None]:
        """Within the block, read the bucket's old versions if the options ask for that."""
        if not self.steps.options.source_at:
            return nullcontext()
        return in_the_past(self.client, self.steps.time_ns, self._omissions)

    def prepare(self) -> tuple[BlobIndex, Snapshot | None]:
        """Find the parent. Return the index, and the snapshot to update if there is one."""
        steps, base = self.steps, self._find_parent()
        if self._rules.skip_archived or not steps.options.force:
            steps.holders = self.history.holders(self._rules)
        index = steps.load_index()
        return index, base if base and self._can_build_on(base, index) else None

    def save(self, index: BlobIndex, tree: bytes, base: Snapshot | None) -> None:
        """Save the snapshot. `base` is the one that it updates."""
        steps, options = self.steps, self.steps.options
        if latest := self.history.latest:
            steps.time_ns = max(steps.time_ns, latest.time_ns + 1)
        is_exhaustive = base is None or coverage_in(base.document).is_exhaustive
        coverage = replace(
            self._omissions.coverage(), rules=self._rules, is_exhaustive=is_exhaustive
        )
        marks = {Mark.UPDATE: base, Mark.PAST: options.source_at, Mark.WITH_ACL: options.with_acl}
        steps.save(index, steps.describe(tree), coverage, [m for m in marks if marks[m]])

    def finish(self) -> BackupResult:
        steps = self.steps
        if steps.doubt and self._keys is not None:
            # Our snapshot is intact, but another backup may have taken the turn and missed it.
            steps.doubt.hint = "send the notifications again"
            raise steps.doubt
        if count := self._omissions.archived_count:
            self._repo.job.info(f"left out {plural(count, 'archived object')}")
        return steps.finish()

    def _find_parent(self) -> Snapshot | None:
        """Set the parent. If there are keys and a snapshot to update with them, return that."""
        if self._keys is not None:
            self.history.take_turn()
        latest = self.history.refresh()
        if self._keys is None or latest is None:
            self.steps.find_parent()
            return None
        self._repo.job.info(f"updating snapshot {latest.short_id}")
        self._inherit_rules(latest)
        self.steps.parent = latest
        return latest

    def _inherit_rules(self, latest: Snapshot) -> None:
        """Take `with_acl`, and each kind of exclusion that is not given, from the snapshot."""
        given = {rule: v for rule, v in vars(self._rules).items() if v != getattr(KeyRules, rule)}
        self._rules = replace(rules_of(latest), **given)
        with_acl = self.steps.options.with_acl or Mark.WITH_ACL.is_on(latest)
        self.steps.options = replace(self.steps.options, with_acl=with_acl, **vars(self._rules))

    def _can_build_on(self, latest: Snapshot, index: BlobIndex) -> bool:
        if self.history.was_repaired:
            cause: object = f"snapshot {latest.short_id} was repaired"
        elif self._rules != rules_of(latest):
            cause = f"snapshot {latest.short_id} has other exclusions"
        elif not (cause := self.history.damage_in(latest, index)):
            return True
        self._repo.job.warn(f"backing up the whole bucket, since {cause}")
        return False

    def _update_snapshot(self, index: BlobIndex, base: Snapshot) -> bytes:
        counts, keys = self.steps.counts, self._keys or ()
        if base.summary:
            counts.files["unchanged"] = base.summary.total_files_processed
            counts.size = base.summary.total_bytes_processed
        tree = self._update_tree(index, bytes.fromhex(base.tree), keys)
        self._omissions.include(coverage_in(base.document), but=_paths_of(keys))
        return tree

    def _store_whole(self, index: BlobIndex) -> bytes:
        steps, history = self.steps, self.history
        task = [*steps.task, self.client.bucket.place]
        resumption = steps.resume(task, history.latest, history.last_whole)
        tree = steps.store_whole(index, self.listed_source(), resumption)
        base_id, base = resumption.state.base_id, resumption.state.base
        if not resumption.adopted:
            base_id, base = history.latest.id if history.latest else None, tree_of(history.latest)
        if resumption.may_adopt and history.applies:
            whole = resumption.stretch(tree, END)
            resumption.series.save(resumption.saved_progress(whole, (), steps.counts.data))
        return self.catch_up(index, tree, base_id, base)

    def catch_up(
        self, index: BlobIndex, tree: bytes, base_id: str | None, base: bytes | None
    ) -> bytes:
        """Read again the keys that were changed by the snapshots saved since the one given."""
        if not (history := self.history).applies:
            return tree
        history.take_turn()
        latest = history.refresh()
        keys = set(self._keys or ())
        if keys or (latest and latest.id != base_id):
            update_index(self._repo, index)
        if latest and latest.id != base_id:
            self.steps.parent = latest
            keys |= self._keys_to_reread(index, tree, bytes.fromhex(latest.tree), base)
            ours = self._omissions.coverage()
            keys |= _keys_lacking(coverage_in(latest.document)) - _keys_lacking(ours)
        self._omissions.withdraw(_paths_of(keys))
        return self._update_tree(index, tree, keys) if keys else tree

    def _keys_to_reread(
        self, index: BlobIndex, ours: bytes, theirs: bytes, base: bytes | None
    ) -> set[str]:
        """Return the keys in which the two trees differ.

        If those are many, return only the ones that the other backups changed since `base`. For
        the rest, our tree is the newer one.
        """
        folders = BlobReader(self._repo, index).folders
        differing = differing_keys(folders, ours, theirs)
        first = list(islice(differing, _FEW_KEYS + 1))
        changed: set[str] | None = None
        with suppress(DamageError):  # The base may have been pruned.
            if base and len(first) > _FEW_KEYS:
                changed = set(differing_keys(folders, base, theirs))
        return {key for key in chain(first, differing) if changed is None or key in changed}

    def _update_tree(self, index: BlobIndex, tree: bytes, keys: Collection[str]) -> bytes:
        """Return a copy of the tree in which these keys are as the bucket has them now."""
        steps, source = self.steps, self.new_source(ChangedKeys)
        source.lay_over(tree, BlobReader(self._repo, index).folders, keys)
        # A queue may batch the keys differently next time. So the checkpoint is named after the
        # largest object, which is the one that can take several runs.
        resumption = steps.resume([*steps.task, "update", source.largest], None, None)
        resumption.may_adopt = False
        updated = steps.store(index, source, tree, resumption)
        steps.counts.take_back(source.files_dropped, source.bytes_dropped)
        return updated

    def listed_source(self) -> BucketSource:
        source = self.new_source(BucketSource)
        source.in_runs = self.steps.parent is not None
        return source

    def new_source(self, kind: type[S]) -> S:
        options, client, exclusions = self.steps.options, self.client, self.exclusions
        self._details = details = self._details or Details(
            client,
            "they may be missing from the snapshot, or out of date",
            check_tags=options.check_tags,
            with_acl=options.with_acl,
        )
        items = options.report_items
        return kind(client, exclusions, self._omissions, details, self._room, report_items=items)


def _keys_lacking(coverage: Coverage) -> set[str]:
    gaps = (*coverage.unread, *coverage.excluded)
    return {as_text(gap.path[1:]) for gap in gaps if not gap.recursive}


def _paths_of(keys: Collection[str]) -> set[bytes]:
    return {b"/" + as_bytes(key) for key in keys}
