"""Run one story: random backups, restores and checks of a source that keeps changing."""

import random
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    BackupResult,
    CheckFailedError,
    CheckOptions,
    CheckResult,
    Error,
    LockedError,
    OutOfTimeError,
    PruneOptions,
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
    RewriteOptions,
)
from cloudrestic.format.snapshot import Mark
from cloudrestic.operations.backup.bucket import backup_bucket
from cloudrestic.operations.backup.sources import backup_files
from cloudrestic.operations.check.run import check
from cloudrestic.operations.prune.run import prune
from cloudrestic.operations.restore.bucket.run import restore_to_bucket
from cloudrestic.operations.restore.disk.run import restore
from cloudrestic.operations.rewrite import rewrite
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic_backends import DeniedError
from cloudrestic_backends.attributes import CLASS, NO_TAGS, STANDARD, TAGS
from tests.simulation.client import Client
from tests.simulation.kernel import EPOCH
from tests.simulation.stories import judge, stage
from tests.simulation.stories.places import ModelBucket, ModelDisk
from tests.simulation.stories.spread import SpreadActs
from tests.simulation.world import CALM, LONG, Verdict, World

_NAMES = [
    *(f"{folder}{name}" for folder in ("", "a/", "a/b/", "t/", "z/") for name in "fgh"),
    *("two words", "a/c d/f", "a/x.tmp", "secret/keep", "secret/f", "only/f", "z/i", "z/j"),
]
_ODD_KEYS = ["a", "m/", "a/b/", "z//f", "only"]
_SIZES = [0, 40, 40, 40, 40, 90, 330, 620, 900]
_TAGS = [NO_TAGS, NO_TAGS, '{"a":"1"}', '{"a":"2"}']
_CLASSES = [STANDARD, STANDARD, "STANDARD_IA"]
_MOST_RUNS = 120


def simulate(seed, sabotage=(), focus=None):
    """Run a seed's story. `sabotage` switches safeguards off; `focus` selects one kind of act."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        story = Story(random.Random(f"story {seed}"), Path(folder))
        patches.enter_context(story.in_place())
        for switch in (*stage.patches(story), *sabotage):
            patches.enter_context(switch)
        story.direct(partial(story.tell, focus))
        story.kernel.run(limit=200 * 86400)  # A story can have 20 gaps of 8 days.
        assert story.has_ended, "the story is stuck"
    return Verdict(seed, story.losses, story.faults, story.tally, story.lines)


class Story(SpreadActs, World):
    def __init__(self, chance, folder):
        super().__init__(chance, replace(CALM, latency=chance.choice([0.02, 0.1, 0.2])), {}, {})
        self.folder = folder
        self.buckets = {name: ModelBucket(self, name) for name in ("source", "other")}
        is_bucket = chance.random() < 0.7
        self.source = self.buckets["source"] if is_bucket else ModelDisk(self, folder / "source")
        self.targets = [self.source] * 2 + [self.buckets["other"]]
        self.targets += [] if is_bucket else [ModelDisk(self, folder / "other")]
        self.excludes = chance.random() < 0.4
        self.most_gaps = chance.choice([4, 1000])
        self.lists_in_order = chance.random() < 0.8
        self.packs_read = set()
        self.is_backing_up = self.has_ended = False
        self._names = _NAMES + (_ODD_KEYS if is_bucket else [])
        self._pace = chance.choice([0.3, 1, 2])
        self._troubles = chance.sample(
            ["refusals", "lies", "misspelling", "endings", "pruning"], chance.randrange(4)
        )
        self._saved = {}
        self._of_the_past = set()
        self._unjudged = 0
        """How many snapshots a backup has saved without a result, or from old versions."""
        self._checks_tags = is_bucket and chance.random() < 0.5
        self._blobs = {}
        self._since = {}
        """By task: when the series began that has not ended yet."""
        self._touched = set()
        self._undelivered = []
        self._deliveries = 0
        self._is_notifying = is_bucket and chance.random() < 0.5
        self._keeps_checkpoints = chance.random() < 0.1
        self._checkpoints_saved = 0
        self._read_at = {}
        """When a check last read each pack."""

    def tell(self, focus):
        chance, source = self.chance, self.source
        for key in chance.sample(self._names, chance.randint(6, 20)):
            self._put(source, key, self._content(key))
        # Never both, since no look could tell the truth about a name that is lied about twice.
        source.misspells = "misspelling" in self._troubles and "lies" not in self._troubles
        for bucket in self.buckets.values() if "lies" in self._troubles else ():
            bucket.lie_rate = 0.15
        if self._is_notifying:
            source.on_change = self._undelivered.append
        if self._keeps_checkpoints:
            self._refuse_to_delete_checkpoints()
        self._meddle(source)
        self._back_up()
        acts = (
            [self._back_up] * 3
            + [self._restore] * 4
            + [self._check] * 2
            + [self._stray, self._spread_restore]
        )
        acts += [self._reach_back, self._spread_backup] * 2 * source.is_bucket
        acts = [getattr(self, f"_{focus}")] if focus else acts
        for act in chance.choices(acts, k=chance.randint(2, 4)):
            self._meddle(source)
            self.kernel.sleep(chance.choice([2, 100, 86400]))
            if self._saved and not self.losses:
                act()
        if not self.losses:
            self._settle()
        self.has_ended = True

    def pause(self, weight=1):
        """Wait as long as one request or read takes."""
        self.kernel.sleep(self.chance.uniform(0, self._pace * weight / 2))

    def log(self, who, what):
        super().log(who, what.replace(str(self.folder), ""))

    def note_request(self, client, verb, key, result):
        if key.startswith("cloudrestic/checkpoints"):  # Their names depend on real paths.
            self._checkpoints_saved += verb == "put" and client.name != "update"
            self.log(client.name, f"{verb} checkpoint")
        else:
            super().note_request(client, verb, key, result)
        self._unjudged += (verb, key[:9]) == ("put", "snapshots") and client.name in (
            "backup",
            "past",
            "join",
        )
        self.tally["requests"] += 1

    # Acts

    def _back_up(self):
        source, options = self.source, self._backup_options()

        def operation(repo):
            if source.is_bucket:
                return backup_bucket(repo, source.url, options)
            return backup_files(repo, [source.url.encode()], options)

        def judge_run(outcome, started, is_limited):
            if result := _result_of(outcome, BackupResult):
                since = self._since.pop("backup")
                self._unjudged -= 1
                # Only a run with a limit may rest on earlier ones, and its date has to show that.
                dated = result.snapshot.time_ns / 1e9 - EPOCH - 1e-3
                is_after_updates = self._is_notifying and is_limited
                start = (
                    since if is_after_updates else min(dated, started) if is_limited else started
                )
                self._judge_backup(result, source.history, start, start, outcome is result)

        self.is_backing_up = True
        self._series("backup", operation, source, judge_run)
        self.is_backing_up = False

    def _reach_back(self):
        """Back the source up as it was at some time, while it goes on changing."""
        source, chance = self.source, self.chance
        if not source.is_bucket:
            return
        for key in chance.choices(self._names, k=3) * 4:  # Ties of versions and delete markers.
            self._put(source, key, self._content(key)) if chance.random() < 0.5 else source.remove(
                key
            )
        self._meddle(source)
        moment_ns = chance.choice(source.past[-30:])[0].modified_ns
        self.kernel.sleep(2)
        for key in [item.key for item, _ in source.past[-8:]]:
            self._put(source, key, self._content(key))
        options = self._backup_options(source_at=datetime.fromtimestamp(moment_ns / 1e9, UTC))

        def judge_run(outcome, started, is_limited):
            if result := _result_of(outcome, BackupResult):
                self._of_the_past.add(result.snapshot.id)
                (objects,) = self._read([result.snapshot], self._blobs)
                self._lose(
                    6,
                    judge.judge_past(self, result.snapshot, objects, moment_ns, outcome is result),
                )

        self._series(
            "past", lambda repo: backup_bucket(repo, source.url, options), source, judge_run
        )

    def _backup_options(self, **more):
        rules = {"exclude_unrecorded": judge.PATTERNS, "exclude_larger_than": judge.LARGEST}
        return BackupOptions(
            scan=False,
            checkpoint_interval=self.chance.choice([0, 7]),
            as_path=None if self.source.is_bucket else "/",
            check_tags=self._checks_tags,
            **rules if self.excludes else {},
            **more,
        )

    def _restore(self):
        chance = self.chance
        self._await_deliveries()
        target, id = chance.choice(self.targets), chance.choice([*self._saved][-2:])
        options = RestoreOptions(
            delete=chance.random() < 0.7,
            verify=chance.random() < 0.3,
            check_tags=target.is_bucket and chance.random() < 0.5,
        )
        is_own = (
            target is self.source and target.is_bucket and options.delete and not self._unjudged
        )
        name = "latest" if is_own and not self._is_notifying and chance.random() < 0.5 else id
        saved = self._saved[[*self._saved][-1] if name == "latest" else id]
        if target is not self.source and not target.now():
            for key, content in saved.objects.items() if chance.random() < 0.5 else ():
                target.put(key, content)
        self._meddle(target)
        if target.misspells or chance.random() < 0.3:
            target.put("z/new one", self._content("z/new one"))
        before = target.now()

        def operation(repo):
            if target.is_bucket:
                return restore_to_bucket(repo, name, target.url, options)
            return restore(repo, name, target.url.encode(), options)

        def judge_run(outcome, started, is_limited):
            target.sync()
            deleted = target.lasting(started, started) - target.now().keys() - self._touched
            self._lose(3, judge.judge_deletions(self, saved, target, deleted, options.delete))
            if isinstance(outcome, RestoreResult):
                touched = self._touched
                self._lose(2, judge.judge_result(self, saved, target, touched, options.delete))
                if target.is_bucket:
                    has_checked = (
                        options.check_tags or options.verify
                    ) and "refusals" not in self._troubles
                    since = self._since["restore"] if has_checked else None
                    self._lose(
                        2,
                        judge.judge_restored_settings(
                            saved, target, touched, since, outcome.not_kept
                        ),
                    )

        self._series("restore", operation, target, judge_run)
        self.tally["objects deleted by restores"] += len(before.keys() - target.now().keys())

    def _check(self):
        self._await_deliveries()
        sound = {}

        def judge_run(outcome, started, is_limited):
            if isinstance(outcome, CheckResult):
                since = self._since["check"] if is_limited else started
                packs = self._calm(lambda repo: {pack.id for pack in load_index(repo).packs})
                unread = [id for id in sorted(packs) if read_at.get(id, 0) < since]
                self._lose(4, (f"it has not read pack {id[:8]}" for id in unread[:1]))
            if isinstance(outcome, CheckResult | CheckFailedError):
                del self._since["check"]
            elif read_at and not sound and self.chance.random() < 0.2:
                id = self.chance.choice(sorted(read_at))
                if content := self.bucket.objects().get(key := f"data/{id[:2]}/{id}"):
                    sound[key] = content
                    self.bucket.write(key, bytes([content[0] ^ 1]) + content[1:])

        def operation(repo):
            try:
                return check(repo, CheckOptions(read_data=True))
            finally:
                read_at.update(dict.fromkeys(self.packs_read, self.kernel.now))
                self.packs_read.clear()

        read_at = self._read_at
        for _ in range(2):
            self._series("check", operation, None, judge_run, may_fail=lambda: bool(sound))
        for key, content in sound.items():
            self.bucket.write(key, content)

    def _stray(self):
        """Add recent snapshots that are not backups of the whole source."""
        if self.source.is_bucket:
            self._await_deliveries()
            latest = [*self._saved][-1]
            options = RewriteOptions(include=["/a"], snapshots=[latest])
            self._calm(lambda repo: rewrite(repo, options))
            self._run("stray", lambda repo: backup_bucket(repo, "s3://source/t", BackupOptions()))
            self._meddle(self.source)
            if self._is_notifying:
                self._update(self._undelivered[:3], None)
            self._restore()

    def _settle(self):
        """End all faults, and check that the updates lost nothing and the repository is valid."""
        source = self.source
        self._await_deliveries()  # They are judged by the faults that they have met.
        self._troubles, source.forbidden = [], set()
        for bucket in self.buckets.values():
            bucket.lie_rate, bucket.archived = 0, set()
        self.kernel.sleep(LONG)
        if self._is_notifying and self._saved:
            result = self._update(list(self._undelivered), None)
            if result and not source.misspells:
                keys = [key for key in source.now() if source.history[key][-1][0] > 1000]
                self._judge_backup(result, keys, self.kernel.now, None, succeeded=False)
        self._calm(lambda repo: prune(repo, PruneOptions(max_unused=0)))
        self._calm(lambda repo: check(repo, CheckOptions(read_data=True)))
        saved = self._saved.values()
        if self._read([each.snapshot for each in saved], {}) != [each.objects for each in saved]:
            self._lose(1, ["a snapshot no longer restores"])

    # Series of runs

    def _series(self, task, operation, place, judge_run, may_fail=lambda: False):
        chance = self.chance
        seconds = chance.choice([None, 12, 12, 20, 40])
        is_restless = place is not None and seconds and chance.random() < 0.06
        for number in range(_MOST_RUNS):
            self.kernel.sleep(1)
            self._since.setdefault(task, started := self.kernel.now)
            self._touched, checkpoints = set(), self._checkpoints_saved
            client, outcome = self._run(task, operation, seconds, place)
            judge_run(outcome, started, bool(seconds))
            self.tally[f"{task} runs"] += 1
            if isinstance(outcome, OutOfTimeError):
                if checkpoints == self._checkpoints_saved:
                    self._lose(5, ["a run asks for another, but has saved no checkpoint"])
            elif not (client.was_interrupted or isinstance(outcome, LockedError)):
                self._note_end(task, outcome, number, seconds, may_fail())
                return
            if self.losses or (not is_restless and chance.random() < 0.05):
                self.tally["series abandoned"] += 1
                return
            if is_restless:
                self._overwrite(place, place.now())
            elif place and number < 4:
                self._between_runs(place)
            if not is_restless and chance.random() < 0.1:
                seconds = None
        self._lose(5, [f"{_MOST_RUNS} runs of a {task} do not end"])

    def _run(self, name, operation, seconds=None, place=None):
        chance, client = self.chance, Client(self, name)
        client.process.machine = "one"  # So that the lock of a killed run is seen to be dead.
        done, outcomes = self.threads.Event(), [None]

        def perform():
            limit = TimeLimit(seconds, is_strict=chance.random() < 0.5) if seconds else None
            outcomes[0] = client.perform(operation, limit)
            done.set()

        self.kernel.spawn(perform, client.process)
        for _ in range(chance.choice([0, 0, 1, 3]) if place else 0):
            if not done.wait(chance.uniform(0.1, 8)):
                self._during_run(client, place, done)
        done.wait()
        return client, outcomes[0]

    def _during_run(self, client, place, done):
        if "endings" in self._troubles and self.chance.random() < 0.3:
            client.interrupt()
            if self.chance.random() < 0.5:
                self.log(client.name, "is killed")
                client.process.is_dead = True
                done.set()
        else:
            self._meddle(place)
            self._deliver()

    def _between_runs(self, place):
        chance = self.chance
        if chance.random() < 0.15:
            self._overwrite(place, place.now())
        self._meddle(place)
        self._deliver()
        if "pruning" in self._troubles and chance.random() < 0.5:
            self._await_deliveries()
            self.kernel.sleep(chance.choice([1, 8 * 86400]))  # Then the checkpoint has expired.
            self._calm(lambda repo: prune(repo, PruneOptions(max_unused=0)))

    def _note_end(self, task, outcome, number, seconds, may_fail):
        is_done = not isinstance(outcome, Error)
        is_partial = isinstance(outcome, BackupIncompleteError | RestoreIncompleteError)
        ending = "done" if is_done else "incomplete" if is_partial else "failed"
        self.tally[f"{task} {ending}{' after several runs' * bool(number)}"] += 1
        has_cause = self._troubles or self._touched or may_fail or (seconds and not is_partial)
        is_empty = task in ("backup", "past") and (
            "empty" in str(outcome) or "no object under" in str(outcome)
        )
        if not (is_done or has_cause or is_empty):
            self.faults.append(f"a {task} fails for no good reason: {outcome}")

    # Notifications

    def _deliver(self):
        """Deliver some pending notifications, some of them twice, while other work is running."""
        chance = self.chance
        for _ in range(chance.randrange(3) if self._undelivered and self._saved else 0):
            keys = chance.sample(self._undelivered, min(len(self._undelivered), 3))
            self._deliveries += 1
            self.direct(partial(self._deliver_one, keys, chance.choice([None, 30])))

    def _deliver_one(self, keys, seconds):
        self.kernel.sleep(self.chance.uniform(0, 5))
        self._update(keys + self.chance.sample(self._names, 1), seconds)
        self._deliveries -= 1

    def _update(self, keys, seconds):
        source, started = self.source, self.kernel.now
        is_astray = "lies" in self._troubles and self.chance.random() < 0.2
        options = BackupOptions(checkpoint_interval=0)

        def operation(repo):
            if is_astray:
                source.astray.add(self.kernel.process)
            return backup_bucket(repo, source.url, options, keys)

        _, outcome = self._run("update", operation, seconds)
        self.tally[f"update {'failed' if isinstance(outcome, Error) else 'done'}"] += 1
        if result := _result_of(outcome, BackupResult):
            self._judge_backup(result, keys, started, None, outcome is result)
        if isinstance(outcome, BackupResult) and self.chance.random() < 0.8:
            stable = [
                key for key in keys if len(source.versions(key, started, self.kernel.now)) < 2
            ]
            self._undelivered[:] = [key for key in self._undelivered if key not in stable]
        return result

    def _await_deliveries(self):
        while self._deliveries:
            self.kernel.sleep(5)

    # Judging

    def _judge_backup(self, result, keys, start, since, succeeded):
        """Check a backup's snapshot. For an update, `since` is None and the parent's is used."""
        source, end, snapshot = self.source, self.kernel.now, result.snapshot
        lasting = source.lasting(start, end) & set(keys)
        if isinstance(read := self._read([snapshot], self._blobs), Error):
            self._lose(1, [f"it cannot be read: {read}"])
            return
        (objects,) = read
        if source.is_bucket and succeeded:
            knows_tags = (self._checks_tags or since is None) and "refusals" not in self._troubles
            self._lose(1, judge.judge_settings(self, objects, set(keys), start, knows_tags))
        if Mark.UPDATE.is_on(snapshot) and snapshot.parent in self._of_the_past:
            self._lose(6, ["an update builds on a snapshot of old versions"])
        if since is None:
            parent = self._saved.get(result.snapshot.parent)
            since = parent.since if parent else 0
            lasting |= source.lasting(since, end)
            earlier = (s for s in self._saved.values() if s.snapshot.time_ns < snapshot.time_ns)
            for before in list(earlier)[-1:]:
                self._lose(1, judge.judge_update(self, before, snapshot, objects))
        saved = judge.Saved(result.snapshot, objects, since, lasting - objects.keys())
        self._saved[result.snapshot.id] = saved
        self._saved = dict(sorted(self._saved.items(), key=lambda pair: pair[1].snapshot.time_ns))
        self._lose(1, judge.judge_backup(self, saved, set(keys), start, succeeded))
        self.tally["snapshots read back"] += 1

    def _read(self, snapshots, known):
        def read(repo):
            reader = cache(lambda: BlobReader(repo, load_index(repo)))
            return [judge.objects_in(reader, snapshot, known) for snapshot in snapshots]

        return self._calm(read)

    def _calm(self, operation):
        _, outcome = self._run("calm", operation)
        if isinstance(outcome, Error):
            self.faults.append(f"with nothing in its way, a client fails: {outcome}")
        return outcome

    def _lose(self, invariant, findings):
        for finding in findings:
            self.log("judge", finding)
            self.losses.append(f"invariant {invariant}: {finding}")

    # Meddling

    def _meddle(self, place):
        chance = self.chance
        for key in chance.sample(self._names if place.is_bucket else _NAMES, chance.randrange(5)):
            is_there, luck = key in place.now(), chance.random()
            self._touched.add(key)
            if is_there and luck < 0.3 and len(place.now()) > 4:
                place.remove(key)
            elif is_there and place.is_bucket and luck > 0.7:
                self._resettle(place, key)
            elif is_there:
                self._overwrite(place, [key])
            else:
                self._put(place, key, self._content(key))
            if "refusals" in self._troubles and chance.random() < 0.4:
                self._refuse(place, key)

    def _refuse(self, place, key):
        if not place.is_bucket:
            place.forbidden ^= {self.chance.choice([key, key.rpartition("/")[0] or key])}
        elif self.chance.random() < 0.5:
            place.forbidden ^= {key}
        elif key in place.items:
            place.archived.add(key)

    def _overwrite(self, place, keys):
        """Replace the content of these keys with other bytes of the same length."""
        now = place.now()
        for key in list(keys):
            self._touched.add(key)
            self._put(place, key, self.chance.randbytes(len(now[key])))

    def _put(self, place, key, content):
        if place.is_bucket:
            place.retagged[key] = self.kernel.now
            place.put(
                key, content, {TAGS: self.chance.choice(_TAGS), CLASS: self.chance.choice(_CLASSES)}
            )
        else:
            place.put(key, content)

    def _resettle(self, bucket, key):
        """Give an object other tags, or another class by a lifecycle rule or by a copy."""
        luck = self.chance.random()
        if luck < 0.5:
            bucket.retagged[key] = self.kernel.now
            bucket.amend(key, {TAGS: self.chance.choice(_TAGS)})
        elif luck < 0.75:
            bucket.amend(key, {CLASS: "GLACIER_IR"})
        else:
            self._put(bucket, key, bucket.now()[key])

    def _content(self, key):
        return self.chance.randbytes(0 if key.endswith("/") else self.chance.choice(_SIZES))

    def _refuse_to_delete_checkpoints(self):
        write = self.bucket.write

        def guarded(key, data):
            if data is None and key.startswith("cloudrestic/"):
                raise DeniedError("cannot delete it: it is forbidden")
            write(key, data)

        self.bucket.write = guarded


def _result_of(outcome, kind):
    result = outcome.result if isinstance(outcome, BackupIncompleteError) else outcome
    return result if isinstance(result, kind) else None
