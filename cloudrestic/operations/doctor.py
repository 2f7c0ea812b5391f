"""Tests whether a storage location works as a repository needs it to.

The tests write scratch files, which no client mistakes for part of a repository.
"""

import hashlib
import math
import os
import re
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal

from cloudrestic.format.limits import WINDOW_SECONDS
from cloudrestic.operations.results import Result
from cloudrestic.repository.site import Site
from cloudrestic.repository.storage.layout import CONFIG_KEY, FileType, Layout, detect_layouts
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.job import Job
from cloudrestic_backends import (
    ConflictError,
    DeniedError,
    NoBucketError,
    NotFoundError,
    StoreError,
)

_LAG_TIMEOUT = 30 * SECOND
_LAG_ROUNDS = 3
_SLOW_MILLISECONDS = 100
_SKEW_SECONDS = 120
_NO_BUCKET_HINT = (
    "check its name, or create it: `cloudrestic init` does so for a new repository, and"
    " `cloudrestic mirror` for a copy of an existing one"
)
_VERSIONS_HINT = (
    "if it has no lifecycle rule that deletes old versions, add one, or `prune` frees nothing; on"
    ' B2 that is "Keep only the last version"'
)
_UNFIT_HINT = "do not use this store"

Verdict = Literal["ok", "warning", "failed"]
_Outcome = tuple[Verdict, str, str]


@dataclass(frozen=True)
class Finding(Result):
    """The outcome of one test that `doctor` ran on a location.

    Attributes:
        topic: What was tested, such as `write`, `clock` or `listing lag`.
        verdict: The outcome: `ok`, `warning` or `failed`.
        message: What the test observed.
        advice: What to do about it. It is empty if there is no advice.
    """

    topic: str
    verdict: Verdict
    message: str
    advice: str = ""


def examine(site: Site, job: Job, report: Callable[[Finding], object]) -> list[Finding]:
    """Run the tests, pass each finding to `report` as it is made, and return all findings."""
    findings = []
    doctor = _Doctor(site, job)
    try:
        for finding in doctor.findings():
            findings.append(finding)
            report(finding)
    finally:
        leftovers = doctor.clean_up()
    if leftovers:
        message = f"could not remove {', '.join(leftovers)}"
        findings.append(Finding("clean-up", "warning", message, "they are harmless; delete them"))
        report(findings[-1])
    return findings


class _Doctor:
    """Runs the tests on one store, and tracks the scratch files that must be removed."""

    def __init__(self, site: Site, job: Job) -> None:
        self._site = site
        self._job = job
        self._store = reliable(site.store, job, site.settings.transport, reached=False)
        self._scheme = site.scheme
        self._layout = Layout.DEFAULT
        self._has_repository = False
        self._scratch: set[str] = set()
        self._sample = ""
        """The key of a scratch file that exists."""
        self._written = b""
        self._new_folders: list[str] = []

    def findings(self) -> Iterator[Finding]:
        """Run the tests in order. Stop early if a test fails that the later ones depend on."""
        required = {
            "list": self._list,
            "layout": self._repository,
            "write": self._write,
            "read": self._read,
        }
        others = {
            "latency": self._latency,
            "clock": self._clock,
            "checksums": self._checksums,
            "conditional write": self._conditional_write,
            "listing lag": self._listing_lag,
            "delete": self._delete,
        }
        if self._store.lifecycle:
            others["old versions"] = self._old_versions
        for topic, probe in (required | others).items():
            self._job.check()
            try:
                yield Finding(topic, *probe())
            except StoreError as error:
                hint = _NO_BUCKET_HINT if isinstance(error, NoBucketError) else ""
                yield Finding(topic, "failed", str(error), hint or error.hint)
                if topic in required:
                    return

    def clean_up(self) -> list[str]:
        """Remove the scratch files and new folders. Return the keys of the files that remain."""
        for key in sorted(self._scratch):
            with suppress(StoreError):
                with suppress(NotFoundError):
                    self._store.stat(key)
                    self._store.delete([key])
                self._scratch.remove(key)
        for folder in self._new_folders:
            with suppress(OSError):
                os.rmdir(folder)
        return sorted(self._scratch)

    def _new_scratch(self) -> tuple[str, bytes]:
        data = os.urandom(1024)
        name = hashlib.sha256(data).hexdigest()
        if self._store.takes_any_key:  # Put it beside the locks, where lag matters most.
            key = f"{self._layout.folder(FileType.LOCK)}/doctor-{name[:16]}"
        else:
            # In a repository, a lock that cannot be read would stop other clients, while a pack
            # that no index names is harmless. Elsewhere such a pack would stop `init`, and an
            # append-only server deletes nothing but locks.
            key = self._layout.key(FileType.PACK if self._has_repository else FileType.LOCK, name)
        self._scratch.add(key)
        return key, data

    def _list(self) -> _Outcome:
        self._layout = self._site.forced_layout or detect_layouts(self._store)[0]
        next(self._store.list(f"{self._layout.folder(FileType.LOCK)}/"), None)
        return "ok", f"{self._store.url} answers", ""

    def _repository(self) -> _Outcome:
        try:
            self._store.get(CONFIG_KEY, 0, 1)
        except NotFoundError:
            return "ok", "there is no repository yet", ""
        self._has_repository = True
        if self._layout is Layout.S3LEGACY:
            return (
                "warning",
                "s3legacy, which restic 0.18 and later cannot open",
                "run `cloudrestic migrate s3_layout`",
            )
        return "ok", "a repository in the default layout", ""

    def _write(self) -> _Outcome:
        self._sample, data = self._new_scratch()
        if self._store.directory:
            folder = os.path.dirname(os.path.join(self._store.directory, self._sample))
            while not os.path.lexists(folder):
                self._new_folders.append(folder)
                folder = os.path.dirname(folder)
        self._store.put(self._sample, data)
        self._written = data
        return "ok", "allowed", ""

    def _read(self) -> _Outcome:
        self._until(lambda: self._exists(self._sample))
        data = self._written
        if (self._store.get(self._sample), self._store.get(self._sample, 5, 9)) != (
            data,
            data[5:14],
        ):
            raise StoreError("the data read back differs from what was written", _UNFIT_HINT)
        return "ok", "allowed, whole and in ranges", ""

    def _latency(self) -> _Outcome:
        def timed() -> float:
            start = time.perf_counter()
            self._store.stat(self._sample)
            return 1000 * (time.perf_counter() - start)

        milliseconds = statistics.median(timed() for _ in range(5))
        message = f"{milliseconds:.0f} ms a request"
        if milliseconds > _SLOW_MILLISECONDS and self._store.connections < 10:
            advice = f"set the store option {self._scheme}.connections=10, and `pack_size` to 8 MiB"
            return "warning", message, advice
        return "ok", message, ""

    def _clock(self) -> _Outcome:
        key, data = self._new_scratch()
        before = self._job.clock.now_ns()
        self._store.put(key, data)
        after = self._job.clock.now_ns()
        self._until(lambda: self._exists(key))
        stored = self._store.stat(key).modified_ns
        if not stored:
            return "ok", "the store reports no times, so unlocking uses only the local clock", ""
        ahead = (min(max(stored, before), after) - stored) / SECOND
        if abs(ahead) <= _SKEW_SECONDS:
            return "ok", f"within {abs(ahead) + 0.5:.0f} s of the store's", ""
        how = f"{abs(ahead) / 60:.0f} minutes {'ahead of' if ahead > 0 else 'behind'} the store's"
        return "warning", how, "set the clock: other clients judge our locks by it"

    def _checksums(self) -> _Outcome:
        store, verified = self._site.store, []
        for name, put_corrupted in store.corrupt_uploads().items():
            key, data = self._new_scratch()
            try:
                put_corrupted(key, data)
            except StoreError as error:
                # A lasting refusal of the checksum that all uploads carry can have no other cause.
                # Any other refusal counts only if it names the checksum.
                reason = str(error).rpartition(key[-12:])[2]
                is_plain = name == store.checksum and type(error) is StoreError
                if is_plain or re.search("digest|checksum|match", reason, re.IGNORECASE):
                    verified.append(name)
        if store.checksum is None:
            return "ok", "this kind of store has no checksums; sizes are verified instead", ""
        if store.checksum in verified:
            return "ok", f"the server refuses an upload whose {store.checksum} is wrong", ""
        advice = (
            f"set the store option {self._scheme}.checksum={verified[0]}"
            if verified
            else "run `cloudrestic check --read-data` often"
        )
        return (
            "warning",
            f"the server did not refuse an upload with a wrong {store.checksum}",
            advice,
        )

    def _conditional_write(self) -> _Outcome:
        if not self._store.takes_any_key:
            return "ok", "not in this protocol, and not needed for backups", ""
        try:
            self._store.put(self._sample, self._written, if_absent=True)
        except ConflictError:
            return "ok", "an existing file is kept", ""
        return "warning", "ignored or not offered", "no action is needed: backups do not use it"

    def _listing_lag(self) -> _Outcome:
        lag = 0.0
        for _ in range(_LAG_ROUNDS):
            key, data = self._new_scratch()
            self._store.put(key, data)
            lag = max(lag, self._until(partial(self._is_listed, key)))
        if not lag:
            return "ok", f"none in {_LAG_ROUNDS} writes", ""
        advice = _window_advice(lag)
        return "warning", f"a new file took {lag:.1f} s to be listed", advice

    def _delete(self) -> _Outcome:
        try:
            self._store.delete([self._sample])
            if not (self._store.takes_any_key or self._has_repository):
                self._store.delete([self._layout.key(FileType.PACK, self._sample[-64:])])
        except DeniedError as error:
            if self._store.takes_any_key:
                raise StoreError(
                    str(error), "allow deleting in locks/, or locks pile up"
                ) from error
            return "warning", "refused, as by an append-only server", "prune from elsewhere"
        if lag := self._until(lambda: not self._is_listed(self._sample)):
            return "warning", f"a deleted file stayed listed for {lag:.1f} s", _window_advice(lag)
        return "ok", "allowed", ""

    def _old_versions(self) -> _Outcome:
        lifecycle = self._store.lifecycle
        assert lifecycle
        if self._store.retrying(partial(lifecycle.keeps_versions, self._sample)):
            return "warning", "the bucket keeps what is deleted, and charges for it", _VERSIONS_HINT
        return "ok", "none are kept", ""

    def _exists(self, key: str) -> bool:
        with suppress(NotFoundError):
            return bool(self._store.stat(key))
        return False

    def _is_listed(self, key: str) -> bool:
        return any(info.key == key for info in self._store.list(key.rpartition("/")[0] + "/"))

    def _until(self, condition: Callable[[], bool]) -> float:
        """Wait until `condition` holds. Return the seconds waited, or 0 if it held at once."""
        clock = self._job.clock
        start, waited = clock.now_ns(), 0
        while not condition():
            if waited > _LAG_TIMEOUT:
                raise StoreError("a change is still not visible after 30 s", _UNFIT_HINT)
            self._job.sleep(0.2)
            self._job.check()
            waited = clock.now_ns() - start
        return waited / SECOND


def _window_advice(lag: float) -> str:
    """Suggest a consistency window well above the lag, as a few trials miss the worst case."""
    seconds = min(max(math.ceil(4 * lag), 10), WINDOW_SECONDS)
    return f"allow for it with `cloudrestic settings --consistency-window {seconds}s`"
