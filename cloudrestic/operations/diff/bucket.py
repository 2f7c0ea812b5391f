"""Compares a snapshot with a live bucket, by the same walk that a rollback would take."""

import itertools
from collections import Counter
from functools import partial
from typing import cast

from cloudrestic.errors import DamageError, Error, InputError, StorageError
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.nodes import describing, has_same_content
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.times import local_offset
from cloudrestic.operations.browse import Opened, open_snapshot
from cloudrestic.operations.buckets import bucket_client, key_file, repository_within
from cloudrestic.operations.diff.options import Change, DiffCounts, DiffOptions, DiffResult
from cloudrestic.operations.own_snapshot import name_for_bucket
from cloudrestic.operations.restore.bucket.objects import Object, ObjectWalk
from cloudrestic.operations.restore.bucket.settings import ObjectSettings
from cloudrestic.operations.restore.bucket.surplus import SurplusObjects
from cloudrestic.operations.restore.bucket.uploader import target_errors
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import describe_snapshot, split_subfolder, steps_back
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends.bucket import Item, WritableBucket

_AT_ONCE = 256


def diff_with_bucket(
    repo: Session, name: str, url: str, /, options: DiffOptions, *, metadata: bool
) -> DiffResult:
    """Compare a snapshot with the bucket at `url`. With `metadata`, a new time counts too."""
    with bucket_client(repo, url, options.target_options, 0, options.target_credentials) as client:
        if not isinstance(client.bucket, WritableBucket):
            raise InputError(
                f"cannot compare with {client.bucket.url}",
                "name a bucket: s3://, gs:// or azure://",
            )
        own = name_for_bucket(repo, name, client.bucket.url, options.filter)
        with repo.reading(), target_errors():
            comparison = _Comparison(repo, cast(BucketClient[WritableBucket], client), options)
            opened = open_snapshot(repo, own, options.filter)
            if steps_back(split_subfolder(own)[0]) is not None:
                other = describe_snapshot(opened.snapshot)
                repo.job.warn(f"the bucket has no snapshot of its own, so this compares {other}")
            return comparison.run(opened, split_subfolder(name)[1], metadata)


class _StrictCounts(RestoreCounts):
    """Counts that end the walk at its first problem, as the list would then be incomplete."""

    def failed(self, path: bytes, error: OSError | Error | str) -> None:
        kind = DamageError if isinstance(error, DamageError) else StorageError
        raise kind(f"cannot compare {shown(path)}: {error}", "compare only another folder")


class _Comparison:
    """One comparison. It reads no content, and asks only for what a listing cannot tell."""

    def __init__(
        self, repo: Session, client: BucketClient[WritableBucket], options: DiffOptions
    ) -> None:
        self._repo = repo
        self._client = client
        self._rollback = RestoreOptions(
            delete=True,
            dry_run=True,
            check_tags=options.check_tags,
            with_acl=options.with_acl,
            with_retention=options.with_acl,
            with_archive_class=True,
        )
        self._counts = _StrictCounts(
            repo.job, report_items=False, expected_bytes=0, is_dry_run=True
        )
        self._settings = ObjectSettings(client, self._rollback)
        self._changes: list[Change] = []
        self._sides = {"+": Counter[str](), "-": Counter[str]()}

    def run(self, opened: Opened, folder: bytes, metadata: bool) -> DiffResult:
        repo, client, counts = self._repo, self._client, self._counts
        rule = TargetRule(self._rollback, opened.snapshot, folder, key_file(repo))
        no_record, now_ns = TargetRecord(None, repo.job.limit), repo.job.clock.now_ns()
        surplus = SurplusObjects(client, rule, no_record, counts, self._add_surplus, dry_run=True)
        within = repository_within(repo, client, "target")
        walk = ObjectWalk(client, opened.reader, self._rollback, counts, within, surplus)
        objects = walk.objects(opened.root)
        while batch := list(itertools.islice(objects, _AT_ONCE)):
            marks = [client.start(partial(self._modifier, each, metadata)) for each in batch]
            for object, mark in zip(batch, marks, strict=True):
                self._add(object.key, client.result(mark), object.size)
        paths = (client.bucket.url,)
        return DiffResult(
            source=opened.snapshot,
            target=Snapshot(
                id="", time_ns=now_ns, utc_offset=local_offset(now_ns), tree="", paths=paths
            ),
            changes=tuple(sorted(self._changes, key=lambda change: change.path.split(b"/"))),
            changed_files=sum(change.modifier == "M" for change in self._changes),
            added=DiffCounts(**self._sides["+"]),
            removed=DiffCounts(**self._sides["-"]),
            not_covered=counts.items_spared,
        )

    def _modifier(self, object: Object, metadata: bool) -> str:
        if (found := object.found) is None:
            return "-"
        is_original = object.is_original(found)
        is_same = is_original or has_same_content(describing(object.node, found), object.node)
        if found.size != object.size or (object.size and not is_same):
            return "M"
        if self._settings.wrong_attributes(object, found) or (metadata and not is_original):
            return "U"
        return "U" * (
            (not is_original or self._settings.needs_look(object)) and self._differs(object, found)
        )

    def _differs(self, object: Object, listed: Item) -> bool:
        """Ask for the attributes that the listing lacks."""
        found = self._settings.described(object, listed)
        if found is None or self._settings.wrong_attributes(object, found):
            return True  # A rollback would write it again.
        self._settings.settle(object, found)
        return object.is_amended

    def _add_surplus(self, item: Item) -> None:
        self._add(item.key, "+", item.size)

    def _add(self, key: str, modifier: str, size: int) -> None:
        if modifier:
            self._changes.append(Change(b"/" + as_bytes(key), modifier))
        if modifier in self._sides:
            kind = "dirs" if key.endswith("/") and not size else "files"
            self._sides[modifier].update({kind: 1, "bytes": size})
