"""The acts in which a backup or a restore is planned, worked on by several clients, and joined."""

from functools import partial

from cloudrestic import (
    BackupIncompleteError,
    Error,
    LockedError,
    LockLostError,
    OutOfTimeError,
    PruneOptions,
    RestoreOptions,
    SourceError,
)
from cloudrestic.operations.backup.in_ranges import SplitBackup
from cloudrestic.operations.prune.run import prune
from cloudrestic.operations.restore.bucket.in_ranges import SplitRestore
from cloudrestic.operations.split.stepwise import Stepwise
from tests.simulation.stories import judge

_MOST_ROUNDS = 40


class SpreadActs:
    """A part of `Story`."""

    def _spread_backup(self):
        if not self.source.is_bucket:
            return
        source, started = self.source, self.kernel.now
        options = self._backup_options(ranges=self.chance.randint(2, 5))
        if result := self._in_steps(SplitBackup(source.url, options), source):
            self._unjudged -= 1
            is_complete = not result.problem_count
            self._judge_backup(result, source.history, started, started, is_complete)

    def _spread_restore(self):
        self._await_deliveries()
        chance, target = self.chance, self.buckets["other"]
        saved = self._saved[id := chance.choice([*self._saved][-2:])]
        options = RestoreOptions(delete=chance.random() < 0.7, ranges=chance.randint(2, 5))
        for _ in range(3):
            self._meddle(target)
        self._touched, before = set(), target.now()
        result = self._in_steps(SplitRestore(id, target.url, options), None)
        deleted = before.keys() - target.now().keys()
        self._lose(3, judge.judge_deletions(self, saved, target, deleted, options.delete))
        if result:
            self._lose(2, judge.judge_result(self, saved, target, set(), options.delete))

    def _in_steps(self, operation, place):
        """Run the steps as a state machine does. Return the result if the join has one."""
        chance, results = self.chance, []
        steps = Stepwise(operation, f"{chance.getrandbits(128):032x}")
        numbers = self._step("plan", steps.plan, None, place)
        pending = list(range(numbers)) if isinstance(numbers, int) else None
        for _ in range(_MOST_ROUNDS):
            if pending is None:
                break
            # Some ranges are left out, so the join must notice. Some run twice, side by side.
            chosen = [n for n in pending for _ in range(chance.choice([0, 1, 1, 1, 1, 2]))]
            work = [partial(steps.work, number=number) for number in chosen]
            self._side_by_side(work, place)
            if place:
                self._between_runs(place)
            if chance.random() < 0.4:
                self._step("prune", partial(prune, options=PruneOptions(max_unused=0)), None, None)
            join = partial(steps.join, describe=lambda result: results.append(result) or {})
            outcome = self._step("join", join, None, place)
            if isinstance(outcome, BackupIncompleteError):
                results.append(outcome.result)
            is_open = isinstance(outcome, LockedError | LockLostError) or outcome is None
            pending = outcome if isinstance(outcome, list) else [] if is_open else None
            if results:
                break
        self.tally[f"spread {operation.phase} {'done' if results else 'failed'}"] += 1
        return results[0] if results else None

    def _side_by_side(self, work, place):
        chance, running = self.chance, set()

        def run(name, operation):
            self.kernel.sleep(chance.uniform(0, 6))
            for _ in range(_MOST_ROUNDS):
                seconds = chance.choice([None, 20, 40]) if name == "work" else None
                if not isinstance(self._step(name, operation, seconds, place), OutOfTimeError):
                    break
            running.discard(operation)

        tasks = [("work", each) for each in work]
        if chance.random() < 0.4:
            tasks.append(("prune", partial(prune, options=PruneOptions(max_unused=0))))
        for name, operation in tasks:
            running.add(operation)
            self.direct(partial(run, name, operation))
        while running:
            self.kernel.sleep(5)

    def _step(self, name, operation, seconds, place):
        client, outcome = self._run(name, operation, seconds, None if name == "prune" else place)
        has_cause = self._troubles or client.was_interrupted or seconds
        is_expected = isinstance(outcome, LockedError | BackupIncompleteError)
        is_empty = isinstance(outcome, SourceError) and "empty" in str(outcome)
        if isinstance(outcome, Error) and not (has_cause or is_expected or is_empty):
            self.faults.append(f"a {name} fails for no good reason: {outcome}")
        return outcome
