"""Restores a snapshot to a bucket: compares each object, uploads it if needed, and verifies it."""

import itertools
import re
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from cloudrestic.files.bucket.client import affects_whole_bucket
from cloudrestic.files.bucket.listing import all_items
from cloudrestic.format.strings import shown
from cloudrestic.operations.browse import Opened
from cloudrestic.operations.restore.bucket.comparison import Comparison, Verdict
from cloudrestic.operations.restore.bucket.losses import losses_of, report_losses
from cloudrestic.operations.restore.bucket.objects import Object, ObjectWalk
from cloudrestic.operations.restore.bucket.price import RestorePrice
from cloudrestic.operations.restore.bucket.surplus import SurplusObjects
from cloudrestic.operations.restore.bucket.target import TargetBucket, opened_target, snapshot_for
from cloudrestic.operations.restore.bucket.uploader import Uploader, target_errors
from cloudrestic.operations.restore.bucket.written_settings import NEEDS_KEY, WrittenSettings
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.deletion_limit import limit_deletions
from cloudrestic.operations.restore.options import RestoreOptions, RestoreResult
from cloudrestic.operations.restore.rule import REFUSED, TargetRule, Treatment
from cloudrestic.operations.restore.steps import restore_with
from cloudrestic.operations.restore.target_record import RestoreState, TargetRecord, stamp_of
from cloudrestic.operations.series import Series
from cloudrestic.repository.session import Session
from cloudrestic.repository.trees.slices import WHOLE, Slice
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers
from cloudrestic_backends import StoreError
from cloudrestic_backends.attributes import SERVICE
from cloudrestic_backends.bucket import Written

_COMPARED_TOGETHER = 64
_READ_AT_ONCE = 4
"""How many large objects are read back at once. Each takes two ranges of memory."""
_LARGE = 1 << 20
_IRREGULAR = re.compile(r"/\.{0,2}(/|\Z)")


def restore_to_bucket(repo: Session, name: str, url: str, options: RestoreOptions) -> RestoreResult:
    """Restore the named snapshot to the bucket at `url`."""
    with opened_target(repo, url, options) as target:

        def write(opened: Opened, rule: TargetRule, counts: RestoreCounts) -> bool:
            with target_errors():
                is_over = Restorer(repo, target, opened, options, rule, counts).run()
            if is_over:
                report_losses(counts, opened.snapshot, options, repo.job)
            return is_over

        name = snapshot_for(repo, name, target, options)
        return restore_with(write, repo, name, target.client.bucket.url, options)


class Restorer:
    """One run of a restore to a bucket."""

    def __init__(
        self,
        repo: Session,
        target: TargetBucket,
        opened: Opened,
        options: RestoreOptions,
        rule: TargetRule,
        counts: RestoreCounts,
        part: Slice = WHOLE,
        task: Sequence[object] = (),
    ) -> None:
        """Set up the run for a part of the snapshot. `task` tells that part's checkpoints apart."""
        job, (_, reader, self._root), (client, within) = repo.job, opened, target
        self._part = part
        self._reader = reader
        self._within = within
        self._job = job
        self._client = client
        self._options = options
        self._rule = rule
        self._counts = counts
        self._series = Series(
            repo,
            RestoreState,
            ("restore", self._root, client.bucket.place, options.task, *task),
            is_required=bool(options.max_duration),
            is_possible=not options.dry_run,
        )
        is_trusted = job.limit.is_set or not options.verify
        self._record = record = TargetRecord(self._series, job.limit, is_trusted=is_trusted)
        self._settings = settings = WrittenSettings(client, options)
        self._price = RestorePrice(repo, reader, client.bucket) if options.dry_run else None
        self._comparison = Comparison(client, reader, record, settings, verify=options.verify)
        self._begun = begun = record.state.begun
        self._workers = Workers(job, "put", client.new_pool("put"), repo.budget.total // 3)
        self._uploader = Uploader(
            repo, reader, client, self._workers, counts, settings, begun, self._end
        )
        self._reading = threading.Semaphore(_READ_AT_ONCE)
        self._kept: set[str] = set()
        """The irregular sequences, such as `//`, that the server is known to keep in a key."""
        self._has_unverified = False
        """Whether the time ran out before an uploaded object was read back."""

    def run(self) -> bool:
        """Do the run, and return False if another run should continue the work."""
        series = self._series
        if not series.can_save:
            self._job.limit.forgo_stages()
        try:
            is_over = series.run(self._work, self._record.saved_progress)
        except BaseException:
            if not series.has_saved:
                self._uploader.abort_unsaved()
            raise
        if is_over:
            self._uploader.abort_all()
            series.end()
            self._counts.cost = self._price.estimate() if self._price else None
        return is_over

    def survey(self, part: Slice, tally: RestoreCounts) -> int:
        """Count a slice's surplus objects, and return how many of its own the target has."""
        objects = self._objects(part, tally, None, dry_run=True)
        return sum(object.found is not None for object in objects)

    def _work(self) -> bool:
        uploader = self._uploader
        with self._workers, target_errors(), suppress(TimeIsUpError):
            options, counts = self._options, self._counts
            earlier, survey = self._record.state.deleted, partial(self.survey, self._part)
            counts.most_deletions -= earlier  # A plan may have set it.
            limit_deletions(options, survey, earlier, counts, self._job)
            self._restore(self._objects(self._part, counts, self._price, dry_run=options.dry_run))
            for object in list(uploader.to_repeat):
                uploader.add(replace(object, is_given_up=False, is_repeated=True))
            uploader.flush()
            if not self._has_unverified:
                return True
        return self._counts.met_damage

    def _objects(
        self, part: Slice, counts: RestoreCounts, price: RestorePrice | None, *, dry_run: bool
    ) -> Iterator[Object]:
        """Walk the snapshot, and delete the surplus objects on the way."""
        client, on_deletion = self._client, price.delete if price else None
        surplus = SurplusObjects(
            client, self._rule, self._record, counts, on_deletion, dry_run=dry_run
        )
        surplus.protect(*client.bucket.scratch_of(upload.id for upload in self._begun.values()))
        if part != WHOLE:  # Other workers have uploads under way too.
            surplus.protect(*(f"{each.rstrip('/')}/" for each in client.bucket.scratch_of([""])))
        walk = ObjectWalk(client, self._reader, self._options, counts, self._within, surplus)
        return walk.objects(self._root, part)

    def _restore(self, objects: Iterable[Object]) -> None:
        objects = iter(objects)
        while batch := list(
            itertools.islice(objects, int(_COMPARED_TOGETHER * self._client.concurrency.growth))
        ):
            self._job.limit.check()
            for object, is_there in zip(batch, self._compare(batch), strict=True):
                if object.has_equivalent and self._is_taken(object):
                    self._counts.failed(object.path, "the server takes its key for an earlier one")
                elif is_there:
                    self._keep(object)
                elif object.wanted.needs_key:
                    self._counts.failed(object.path, NEEDS_KEY)
                elif self._price:
                    self._price.write(object)
                    self._counts.wrote(object.size)
                    self._count_written(object)
                else:
                    self._uploader.add(object)
        self._uploader.flush()

    def _keep(self, object: Object) -> None:
        if object.is_given_up:
            return
        if not object.is_amended:
            self._counts.done("unchanged", object.path, object.size)
            return
        self._counts.amended(object.path, object.size)
        if self._price:
            self._price.amend()

    def _count_written(self, object: Object) -> None:
        self._count_losses(object, object.wanted.lost)
        if SERVICE not in object.wanted.recorded:
            self._counts.undescribed.add(object.action)
        self._counts.done(object.action, object.path, object.size)

    def _count_losses(self, object: Object, attributes: Collection[str]) -> None:
        self._counts.lost(attributes)
        self._record.note_losses(object.number, attributes)

    def _compare(self, batch: list[Object]) -> list[bool]:
        """Tell for each object whether it can stay, reading it if the listing cannot tell."""
        client, verdicts = self._client, list(map(self._by_listing, batch))
        answers = {
            position: client.start(partial(self._by_reading, object))
            for position, object in enumerate(batch)
            if verdicts[position] is None
        }
        for position, answer in answers.items():  # All must finish before a checkpoint is saved.
            verdicts[position] = client.result(answer)
        if None in verdicts:
            raise TimeIsUpError
        return list(map(bool, verdicts))

    def _by_listing(self, object: Object) -> bool | None:
        """Tell from the listing whether the object can stay, or None if it must be read."""
        found, node = object.found, object.node
        if found is None:
            return False
        fits = found.size == object.size
        self._settings.drop_hopeless(object)
        # A new class, and on GCS also new metadata, leaves the version as it was.
        wrong = self._settings.wrong_attributes(object, found)
        treatment = self._rule.treatment(
            b"/" + as_bytes(object.key),
            fits=fits,
            is_older=found.modified_ns < node.mtime_ns // SECOND * SECOND,
            looks_same=not wrong
            and object.is_original(found)
            and not self._settings.needs_look(object),
        )
        if treatment is Treatment.REFUSE:
            self._counts.failed(object.path, REFUSED)
        if treatment is Treatment.TRUST:
            self._count_losses(object, losses_of(object, found))
        if treatment is not Treatment.COMPARE:
            return True
        lost = self._record.losses(object.number)
        if not fits or wrong - lost:
            return False
        stamp = _stamp(object, found.version)
        if self._record.is_finished(object.number, found.size, stamp, found.modified_ns):
            if self._options.verify:
                self._counts.verified()
            self._counts.lost(lost)
            return True
        return False if wrong or object.key in self._begun else None

    def _by_reading(self, object: Object) -> bool | None:
        """Read the object, and tell whether it can stay. Return None if the time is up.

        If it only has wrong tags or the like, this sets them.
        """
        verdict = self._examine(object, None)
        if verdict is None or verdict.found is None:
            return None if verdict is None else False
        try:
            found = self._settings.settle(object, verdict.found)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            object.is_given_up = True
            self._counts.failed(object.path, str(error))
            return True
        self._count_losses(object, losses_of(object, found))
        self._accept(object, verdict)
        return True

    def _examine(self, object: Object, written: str | None) -> Verdict | None:
        try:
            with self._reading if object.size > _LARGE else nullcontext():
                return self._comparison.equal_object(object, written)
        except TimeIsUpError:
            return None

    def _accept(self, object: Object, verdict: Verdict) -> None:
        assert verdict.found
        if self._options.verify and verdict.is_read:
            self._counts.verified()
        elif self._options.verify:
            message = (
                f"archived objects such as {shown(object.path)} are verified only by their ETag"
            )
            self._job.warn_once(message, "archived")
        self._note_finished(object, verdict.found.version, verdict.found.modified_ns)

    def _end(self, object: Object, written: Written | None) -> None:
        """Finish an object that has just been uploaded, and report its outcome."""
        if not self._has_kept_key(object):
            self._counts.failed(object.path, "the server does not keep such a key unchanged")
            return
        self._settings.after_write(object)
        if not self._options.verify:
            self._note_finished(object, *written or (None, 0))
            self._count_written(object)
        elif (verdict := self._examine(object, written.version if written else "")) is None:
            self._has_unverified = True
        elif verdict.found:
            self._accept(object, verdict)
            self._count_written(object)
        else:
            fault = (
                f"has another {' and '.join(verdict.wrong)}"
                if verdict.wrong
                else "differs or cannot be read back"
            )
            self._counts.failed(object.path, f"it was written, but {fault}")

    def _note_finished(self, object: Object, version: str | None, not_after_ns: int) -> None:
        stamp = None if version is None else _stamp(object, version)
        self._record.drop_matches(object.key)
        self._record.note_finished(object.number, object.size, stamp, not_after_ns)

    def _is_taken(self, object: Object) -> bool:
        """Tell whether the server has an object under this key, but lists it under another."""
        self._uploader.flush()
        client, key = self._client, object.key
        return all(item.key != key for item in client.peek(key)) and bool(client.describe(key))

    def _has_kept_key(self, object: Object) -> bool:
        """Tell whether the server stored the object under its exact key.

        Some servers normalise a key such as `a//b` and store the object under another. They also
        normalise the prefix of a listing, so this lists the parent folder.
        """
        irregular = _IRREGULAR.search(f"/{object.key}")
        if irregular is None or (
            object.key.endswith("/") and irregular.start() == len(object.key) and not object.size
        ):
            return True
        if irregular[0] not in self._kept:
            folder, start = object.key[: irregular.start()], object.key[: irregular.end() - 1]
            items = all_items(self._client, folder)
            listed = (item for item in items if item.key == start)
            if not any(item.size == object.size or start != folder for item in listed):
                return False
            self._kept.add(irregular[0])
        return True


def _stamp(object: Object, version: str) -> bytes:
    return stamp_of(object.key, object.size, version)
