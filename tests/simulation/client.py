"""A simulated process that runs one real operation, with faults injected into its requests."""

from collections import Counter
from datetime import UTC, datetime

from cloudrestic import Error, Settings
from cloudrestic.errors import CancelledError
from cloudrestic.repository.opening import OpenedRepository
from cloudrestic.repository.session import Session
from cloudrestic.repository.site import Site
from cloudrestic.repository.storage.layout import Layout
from cloudrestic.runtime.job import Job
from cloudrestic_backends import TransientError
from tests.simulation.kernel import Process, ProcessClock
from tests.simulation.store import SimulatedStore


class Client:
    def __init__(self, world, name, role=None):
        """Create a client. A client without a role gets no faults."""
        self.name = name
        self.role = role
        self.process = Process(
            len(world.processes) + 1, role.machine if role else "", role.skew if role else 0
        )
        world.processes.append(self.process)
        self.is_forgetting = name.startswith("forget")
        self.was_interrupted = False
        self._world = world
        self._steps = Counter()
        self._faults = list(role.faults) if role else []
        self._has_ended = self._has_crashed = False
        self._progress = world.threads.Condition()
        self._clock = ProcessClock(world.kernel, self.process)
        self._job = None

    def perform(self, operation, limit=None):
        """Run an operation, and return its result or the library's error."""
        world, role = self._world, self.role
        seconds = role and role.deadline and self._clock.now_ns() / 1e9 + role.deadline
        settings = Settings(
            retry_lock=role.retry_lock if role else 0,
            deadline=datetime.fromtimestamp(seconds, UTC) if seconds else None,
        )
        site = Site(SimulatedStore(world.bucket, self._send), "simulated", None, settings)
        access = OpenedRepository(site, (Layout.DEFAULT,), world.key, "", world.config, None)
        self._job = job = Job(self._log_notice, self._clock, limit)
        try:
            outcome = job.run(lambda: operation(Session(access, job)))
        except Error as error:
            outcome = error
        world.log(self.name, f"ends: {outcome if isinstance(outcome, Error) else 'success'}")
        self.process.is_dead = True  # As the command ends, whatever its threads are doing.
        self._end()
        return outcome

    def interrupt(self):
        self.was_interrupted = True
        self._job.fail(CancelledError("interrupted"))

    def wait_for(self, cue):
        """Block another client's task until this client reaches the cue."""

        def has_stepped():
            return self._steps[cue.step.kind] >= cue.step.nth

        def is_stuck():
            return self._has_crashed or self._steps["freeze"]

        self._progress.wait_for(lambda: has_stepped() or self._has_ended or is_stuck())
        waits_it_out = self._has_crashed or self.process.frozen_at is not None
        return cue.delay_if_stuck if waits_it_out and is_stuck() else cue.delay

    def _end(self):
        self._has_ended = True
        self._progress.notify_all()

    def _log_notice(self, event):
        if hasattr(event, "message"):
            self._world.log(self.name, f"says: {event.message}")

    def _send(self, verb, key, effect):
        world = self._world
        kind = f"{verb} {key.partition('/')[0]}"
        self._steps.update(["", kind])
        due = [
            f
            for f in self._faults
            if f.step.kind in ("", kind) and f.step.nth == self._steps[f.step.kind]
        ]
        self._suffer([fault for fault in due if fault.before_effect])
        world.kernel.sleep(world.latency())
        luck = world.chance.random() if self.role else 1
        if luck < world.schedule.loss_rate / 2:
            raise TransientError("the request was lost")
        result = effect()
        world.note_request(self, verb, key, result)
        self._progress.notify_all()
        self._suffer([fault for fault in due if not fault.before_effect])
        world.kernel.sleep(world.latency())
        if luck < world.schedule.loss_rate:
            raise TransientError("the reply was lost")
        return result

    def _suffer(self, faults):
        world = self._world
        for fault in faults:
            world.log(self.name, f"suffers a {fault.what}")
            world.tally[fault.what] += 1
            if fault.what == "interrupt":
                self.interrupt()
                continue
            if fault.what == "crash":
                self.process.is_dead = self._has_crashed = True
                self._end()
            else:
                world.kernel.freeze(self.process)
                self._steps[fault.what] += 1
                self._progress.notify_all()
                world.direct(lambda fault=fault: self._wake_later(fault))
            world.kernel.sleep(0)

    def _wake_later(self, fault):
        world = self._world
        world.kernel.sleep(fault.seconds)
        if fault.cue:
            world.kernel.sleep(world.clients[fault.cue.client].wait_for(fault.cue))
        world.log(self.name, "wakes")
        world.kernel.thaw(self.process)
