"""Copies files from the source of a mirror to its destination."""

import itertools
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NoReturn

from cloudrestic.errors import DamageError, OutOfTimeError, StorageError
from cloudrestic.operations.mirror.endpoints import Endpoint
from cloudrestic.operations.mirror.options import MirrorOptions
from cloudrestic.operations.mirror.tasks import (
    FileStatus,
    MirroredFile,
    Route,
    copy_file,
    verify_file,
)
from cloudrestic.operations.thaw.options import ThawOptions
from cloudrestic.repository.index.inventory import list_files
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.storage.prices import Bill, Prices
from cloudrestic.repository.storage.transfer import can_copy_on_server
from cloudrestic.runtime.executors import Dispatcher
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic.runtime.time_limit import AGAIN


class FileCopier:
    """Copies and verifies repository files in parallel, and counts them."""

    def __init__(
        self,
        source: Endpoint,
        destination: Endpoint,
        options: MirrorOptions,
        executor: Executor | None,
    ) -> None:
        self.counts: Counter[str] = Counter()
        """The counts for the `MirrorResult`, by field name."""
        self._source = source
        self._destination = destination
        self._options = options
        self._executor = executor
        self._job = source.job
        self._mutex = threading.Lock()
        self._handled: dict[FileType, set[str]] = {type: set() for type in FileType}
        self._route: Route = "stream"
        if can_copy_on_server(source.storage, destination.storage):
            self._route = "server" if destination.site.settings.extra_verify else "server, unread"
        lifecycles = (end.storage.store.lifecycle for end in (source, destination))
        self._providers = [lifecycle.provider if lifecycle else "" for lifecycle in lifecycles]
        self.bill: Bill | None = None
        if options.dry_run and any(self._providers):
            self.bill = Bill(Prices(source.site.settings.prices), max(self._providers))

    def copy_missing(self, type: FileType, sizes: Mapping[str, int]) -> set[str]:
        """Copy the files that the destination lacks. Return those that vanished from the source.

        Afterwards the destination has every other file, except those that are reported as damaged.
        """
        sizes = {id: size for id, size in sizes.items() if id not in self._handled[type]}
        existing = self._destination.list(type) if sizes else {}
        data = self._source.data_packs
        files = [
            MirroredFile(type, id, size, id in existing, id in data)
            for id, size in sorted(sizes.items())
        ]
        wanted = [file for file in files if existing.get(file.id) != file.size]
        self.counts["files_skipped"] += len(files) - len(wanted)
        if self._options.dry_run:
            for file in wanted:
                self._count(file, "would copy")
                self._price(file)
            outcomes = {}
        else:
            outcomes = self._copy(wanted)
        failed = {id for id, outcome in outcomes.items() if "copied" not in outcome.state}
        if self._options.verify and not self._options.dry_run:
            failed |= self._verify([file for file in files if file.id not in failed])
        vanished = {id for id, outcome in outcomes.items() if outcome.state == "vanished"}
        self._handled[type] |= sizes.keys() - vanished
        return vanished

    def _copy(self, files: Sequence[MirroredFile]) -> dict[str, FileStatus]:
        outcomes: dict[str, FileStatus] = {}
        meter = Meter(self._job, "mirror", len(files), sum(file.size for file in files))
        source, destination = self._source.handle(), self._destination.handle()

        def take(file: MirroredFile, outcome: FileStatus) -> None:
            outcomes[file.id] = outcome
            meter.advance(file.size)
            self._note(file, outcome)

        self._destination.require_lock()
        with self._dispatcher() as dispatcher:
            for file in itertools.takewhile(lambda _: not self._job.limit.is_up, files):
                # Only packs are copied on the server. The other files are small, and reading them
                # is the surest way to verify them.
                route = self._route if file.type is FileType.PACK else "stream"
                task = partial(copy_file, source, destination, file, route)
                dispatcher.submit(task, file.size, partial(take, file))
                if route == "server" and file is files[0]:
                    dispatcher.wait()  # Learn from the first file what the service can do.
        if len(outcomes) < len(files):
            self._stop(len(files) - len(outcomes))
        self._confirm([file for file in files if "copied" in outcomes[file.id].state])
        return outcomes

    def _stop(self, left: int) -> NoReturn:
        """Raise because the time is up.

        The copied files stay, and the destination is consistent.
        """
        if self._job.problems:
            raise DamageError(self._job.problems[0].message, "check and repair the source")
        copied = plural(self.counts["files_copied"], "file")
        raise OutOfTimeError(f"the time is up after {copied}; at least {left} remain", AGAIN)

    def _note(self, file: MirroredFile, outcome: FileStatus) -> None:
        if outcome.state == "damaged":
            self._job.problem(f"not copied: {outcome.message}")
        elif outcome.state != "vanished":
            self._count(file, outcome.state)
            self._job.limit.note_progress()
        if outcome.better_route and outcome.better_route != self._route:
            self._route = outcome.better_route
            self._job.info(
                "the service will not copy with these credentials, so the data passes through here"
                if self._route == "stream"
                else "the service reports no SHA-256 of its copies, so each pack is read to verify"
                " it; `extra_verify=False` saves that traffic"
            )

    def _count(self, file: MirroredFile, verb: str) -> None:
        self._job.detail(f"{verb}: {file.type} {file.id} ({byte_size(file.size)})")
        with self._mutex:
            self.counts["files_copied"] += 1
            self.counts["bytes_copied"] += file.size
            self.counts["files_copied_on_server"] += verb == "copied on server"

    def _price(self, file: MirroredFile) -> None:
        if self.bill and (provider := self._providers[0]):
            info = self._source.storage.nonstandard_packs.get(file.id)
            storage_class = info.storage_class if info else ""
            self.bill.at(provider).thaw(
                storage_class, file.size, ThawOptions.tier, ThawOptions.days
            )
            tells_digest = self._destination.storage.store.checksum == "sha256"
            leaves = self._route == "stream" or (self._route == "server" and not tells_digest)
            self.bill.at(provider).read(storage_class, file.size, leaves=leaves)
        if self.bill and (lifecycle := self._destination.storage.store.lifecycle):
            self.bill.at(lifecycle.provider).write(lifecycle.bulk_class * file.is_data, file.size)

    def _confirm(self, files: Sequence[MirroredFile]) -> None:
        """Check that the copies exist. A worker may have written to its own disk at that path."""
        if files:
            storage, type = self._destination.storage, files[0].type
            existing = list_files(storage, type, [file.id for file in files], self._job)
            if lacking := [file for file in files if existing.get(file.id) != file.size]:
                raise StorageError(
                    f"{storage.url(type, lacking[0].id)} was written, but is missing or incomplete",
                    "check that all workers reach the same store, and run the command again",
                )

    def _verify(self, files: Sequence[MirroredFile]) -> set[str]:
        """Verify the destination's files and copy damaged ones again. Return those that fail."""
        faults = self._faults(files)
        self.counts["files_verified"] += len(files)
        for fault in faults.values():
            self._job.warn(f"{fault}; copying it again")
        again = [file._replace(replaces=True) for file in faults]
        outcomes = self._copy(again)
        if again:
            self._destination.window.wait()
        for fault in self._faults([f for f in again if "copied" in outcomes[f.id].state]).values():
            raise StorageError(fault, "the store alters what it is sent: run `cloudrestic doctor`")
        return {id for id, outcome in outcomes.items() if "copied" not in outcome.state}

    def _faults(self, files: Sequence[MirroredFile]) -> dict[MirroredFile, str]:
        faults = {}
        meter = Meter(self._job, "verify", len(files), sum(file.size for file in files))
        destination = self._destination.handle()

        def take(file: MirroredFile, fault: str | None) -> None:
            meter.advance(file.size)
            if fault:
                faults[file] = fault

        with self._dispatcher() as dispatcher:
            for file in files:
                task = partial(verify_file, destination, file)
                dispatcher.submit(task, file.size, partial(take, file))
        return faults

    def _dispatcher(self) -> Dispatcher:
        threads = max(end.storage.store.transfers for end in (self._source, self._destination))
        budget = self._source.site.settings.budget.for_transfers(threads)
        return Dispatcher(self._job, self._executor, threads, budget.packs)
