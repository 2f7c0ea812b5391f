"""Run one simulated schedule, and check that it lost nothing."""

import functools
import gc
import hashlib
import random
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    BackupResult,
    CheckFailedError,
    CheckOptions,
    DamageError,
    Error,
    ForgetOptions,
    LockedError,
    LockLostError,
    PruneOptions,
    StoredSettings,
)
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import Key
from cloudrestic.operations.backup.run import backup
from cloudrestic.operations.check.run import check
from cloudrestic.operations.forget.run import forget
from cloudrestic.operations.prune.run import prune
from cloudrestic.operations.settings import store_settings
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic_backends.wrappers.retry import Retry
from tests.simulation.client import Client
from tests.simulation.kernel import Kernel, Process, Threads
from tests.simulation.schedule import LONG, OLD_FILES, Schedule, make_schedule
from tests.simulation.source import NamedFiles, content_of, path_of, read_back
from tests.simulation.store import Bucket

_DAY = 86400.0
CALM = Schedule(
    plot="", history=0, lag=0, staleness={}, latency=0, loss_rate=0, store_skew=0, roles=()
)
_ALARMS = BackupIncompleteError, CheckFailedError, DamageError


@dataclass
class Verdict:
    seed: int
    losses: list[str] = field(default_factory=list)
    """Snapshots that were reported saved, and were not forgotten, but do not restore."""
    faults: list[str] = field(default_factory=list)
    """False alarms, and repositories that do not come right by themselves."""
    tally: Counter = field(default_factory=Counter)
    log: list[str] = field(default_factory=list)

    @property
    def digest(self):
        return hashlib.sha256("\n".join(self.log).encode()).hexdigest()[:16]


def simulate(seed, sabotage=()):
    """Run the schedule of a seed. `sabotage` holds patches that switch safeguards off."""
    chance = random.Random(seed)
    schedule = make_schedule(chance)
    world = World(chance, schedule, *_history(schedule.history, schedule.lag))
    with world.in_place(), ExitStack() as patches:
        for switch in sabotage:
            patches.enter_context(switch)
        world.play()
        patches.close()
        world.verify("after the schedule")
        if not world.losses:
            world.tidy_up()
            world.verify("after a last prune")
    return Verdict(seed, world.losses, world.faults, world.tally, world.lines)


@functools.cache
def _history(number, lag):
    """Build a repository with a few snapshots, and with data left by forgotten ones."""
    chance = random.Random(f"history {number}")
    world = World(chance, CALM, {}, {})
    with world.in_place():
        for _ in range(3 if number else 0):
            world.calmly(world.backing_up(chance.sample(OLD_FILES, 6), 0))
        world.calmly(lambda repo: forget(repo, ForgetOptions(keep_last=1)), "forget")
        world.calmly(lambda repo: store_settings(repo, StoredSettings(consistency_window=lag)))
    return world.bucket.objects(), world.saved_and_kept()


class World:
    key = Key.from_bytes(hashlib.sha512(b"simulation").digest())
    config = Config(version=2, id="5" * 64, polynomial=0x3DA3358B4DC173)

    def __init__(self, chance, schedule, objects, saved):
        self.chance = chance
        self.schedule = schedule
        self.kernel = Kernel(chance)
        self.threads = Threads(self.kernel)
        self.bucket = Bucket(self.kernel, chance, objects)
        self.bucket.lag, self.bucket.skew = schedule.lag, schedule.store_skew
        self.bucket.staleness = schedule.staleness
        self.processes, self.lines, self.losses, self.faults = [], [], [], []
        self.tally = Counter()
        self.clients = [Client(self, f"{r.verb}-{n}", r) for n, r in enumerate(schedule.roles)]
        self._saved = dict(saved)
        self._forgotten = set()
        self._lock_owners = {}
        self._robbed = set()
        """The clients whose lock was cleared while they lived."""

    @contextmanager
    def in_place(self):
        """Replace the library's threads, clocks and randomness with simulated ones."""
        kernel, threads = self.kernel, self.threads
        entropy = random.Random(self.chance.random())
        replacements = {
            "os.urandom": entropy.randbytes,
            "random._urandom": entropy.randbytes,
            "random.uniform": entropy.uniform,
            "os.getpid": lambda: kernel.process.pid,
            "os.getuid": lambda: 0,
            "os.getgid": lambda: 0,
            "time.localtime": lambda seconds: SimpleNamespace(tm_gmtoff=0),
            "cloudrestic.runtime.identity.hostname": lambda: "host",
            "cloudrestic.runtime.identity.username": lambda: "user",
            "cloudrestic.runtime.identity.pid_scope": lambda: kernel.process.machine,
            "cloudrestic.runtime.identity.process_exists": self._exists,
            "cloudrestic.runtime.job.time": SimpleNamespace(monotonic=lambda: kernel.now),
            "cloudrestic.runtime.job.POLL_SECONDS": max(20, self.schedule.lag),
            "cloudrestic.runtime.workers.POLL_SECONDS": max(20, self.schedule.lag),
            "cloudrestic.runtime.workers.ThreadPoolExecutor": threads.ThreadPoolExecutor,
            "cloudrestic.operations.backup.contents.cpu_count": lambda: 2,
            "cloudrestic.operations.check.data.cpu_count": lambda: 2,
            "cloudrestic.repository.storage.retries.Retry": functools.partial(
                Retry, jitter=entropy.random
            ),
            # Tiny, so that a few files make several packs and index files.
            "cloudrestic.repository.packs.pack_writer.MAX_BLOBS_PER_PACK": 3,
            "cloudrestic.repository.index.index_files.BLOBS_PER_FILE": 6,
            "cloudrestic.repository.index.swap.BLOBS_PER_FILE": 6,
        }
        with ExitStack() as stack:
            for target, replacement in replacements.items():
                stack.enter_context(patch(target, replacement))
            for module in _modules_with_threads(len(sys.modules)):
                stack.enter_context(patch.object(module, "threading", threads))
            gc.disable()  # Or a generator could be closed, and block, at any moment.
            stack.callback(gc.enable)
            stack.callback(kernel.shut_down)
            yield

    def play(self):
        self.log("schedule", f"lag {self.schedule.lag} s, plot {self.schedule.plot or None}")
        for client in self.clients:
            self.direct(functools.partial(self._start, client))
        self.kernel.run(limit=2 * _DAY)

    def verify(self, when):
        def read_all(repo):
            listing = SnapshotList(repo)
            reader = BlobReader(repo, load_index(repo))
            for id, names in self.saved_and_kept().items():
                try:
                    files = read_back(reader, listing.find(id, None))
                except Error as error:
                    files = error
                if files != {path_of(name): content_of(name) for name in names}:
                    self.losses.append(f"{when}, snapshot {id[:8]} does not restore: {files}")
                self.tally["snapshots read back"] += 1

        self.bucket.lag = 0
        self.calmly(read_all)

    def tidy_up(self):
        """Check that forgetting the snapshots of failed backups is the only repair needed."""

        def forget_failed(repo):
            if failed := [id for id in SnapshotList(repo).ids if id not in self._saved]:
                forget(repo, ForgetOptions(snapshots=failed))

        self.kernel.now += 3 * LONG  # Also for a lock whose clock was ahead.
        for step in (
            forget_failed,
            lambda repo: prune(repo, PruneOptions(max_unused=0)),
            lambda repo: check(repo, CheckOptions(read_data=True)),
        ):
            self.calmly(step)

    def calmly(self, operation, name="calm"):
        client = Client(self, name)

        def run():
            if isinstance(outcome := client.perform(operation), Error):
                self.faults.append(f"with nothing in its way, a client fails: {outcome}")
            self._note_snapshot(outcome)

        self.kernel.spawn(run, client.process)
        self.kernel.run(limit=_DAY)

    def backing_up(self, names, seconds_per_folder):
        def run(repo):
            source = NamedFiles(names, lambda: repo.job.sleep(seconds_per_folder))
            # As tags, the names say what the snapshot must restore.
            return backup(
                repo, source, BackupOptions(tags=names, scan=False), repo.job.clock.now_ns()
            )

        return run

    def saved_and_kept(self):
        return {id: names for id, names in self._saved.items() if id not in self._forgotten}

    def direct(self, function):
        """Run a function in a task that belongs to no client."""
        self.kernel.spawn(function, Process(0))

    def latency(self):
        return self.chance.uniform(0, self.schedule.latency)

    def note_request(self, client, verb, key, result):
        if verb == "delete" and key.startswith("snapshots/") and client.is_forgetting:
            self._forgotten.add(key.removeprefix("snapshots/"))
        if verb == "put" and key.startswith("locks/"):
            self._lock_owners[key] = client
        owner = self._lock_owners.pop(key, client) if verb == "delete" else client
        if owner is not client and not owner.process.is_dead:
            self._robbed.add(owner)
        seen = (
            sorted({info.key.rpartition("/")[2][:8] for info in result}) if verb == "list" else ""
        )
        absent = " (not found)" if verb in ("get", "stat") and not result else ""
        folder, _, name = key.rpartition("/")
        self.log(
            client.name, f"{verb} {folder.partition('/')[0]}/{name[:8]}{absent} {' '.join(seen)}"
        )
        self.tally["requests"] += client.role is not None

    def log(self, who, what):
        self.lines.append(f"{self.kernel.now:10.3f} {who:9} {what}")

    def _start(self, client):
        if cue := client.role.start:
            self.kernel.sleep(self.clients[cue.client].wait_for(cue))
        self.kernel.spawn(lambda: self._act(client), client.process)

    def _act(self, client):
        role = client.role
        options = {"max_unused": ["0", "0", "5%", "unlimited"][role.choice % 4]}
        operation = {
            "backup": self.backing_up(role.files, role.seconds_per_folder),
            "prune": lambda repo: prune(repo, PruneOptions(**options)),
            "forget": lambda repo: forget(repo, ForgetOptions(keep_last=1 + role.choice % 2)),
            "check": lambda repo: check(repo, CheckOptions(read_data=role.choice % 2 == 0)),
        }[role.verb]
        outcome = client.perform(operation)
        self._note_snapshot(outcome)
        self.tally[f"{role.verb} {'failed' if isinstance(outcome, Error) else 'done'}"] += 1
        if isinstance(outcome, Error) and not self._has_cause(client, outcome):
            self.faults.append(f"{client.name} fails for no good reason: {outcome}")
        is_unhindered = not client.was_interrupted and not self.schedule.loss_rate
        if is_unhindered and client in self._lock_owners.values():
            self.faults.append(f"{client.name} leaves a lock")

    def _has_cause(self, client, error):
        if isinstance(error, _ALARMS):  # Only a request that arrives late can leave damage.
            return bool(self._robbed)
        if isinstance(error, LockLostError):
            return client in self._robbed or "a prune ran at the same time" in str(error)
        return isinstance(error, LockedError) or client.was_interrupted

    def _note_snapshot(self, outcome):
        result = outcome.result if isinstance(outcome, BackupIncompleteError) else outcome
        if isinstance(result, BackupResult):
            self._saved[result.snapshot.id] = result.snapshot.tags

    def _exists(self, pid):
        return not self.processes[pid - 1].is_dead


@functools.cache
def _modules_with_threads(module_count):
    """Return the modules whose threads are simulated. `format` only keeps per-thread buffers."""
    return [
        module
        for name, module in sys.modules.items()
        if name.startswith("cloudrestic") and "format" not in name and hasattr(module, "threading")
    ]
