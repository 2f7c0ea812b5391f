"""Patches that switch off each safeguard of locking. The simulation must then find a loss."""

from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

from cloudrestic.operations import commit
from cloudrestic.operations.prune import run as prune
from cloudrestic.operations.prune.blob_usage import BlobUsage
from cloudrestic.repository.index import swap
from cloudrestic.repository.locks.conflicts import ConflictFinder
from cloudrestic.repository.locks.expiry import Expiry
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.repository.locks.lease import Lease
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.consistency import ConsistencyWindow


class _Everything:
    def __contains__(self, item):
        return True


def off(owner, name, result=None):
    return patch.object(owner, name, lambda *arguments, **options: result)


def _no_widening():
    check = ConflictFinder.check
    return patch.object(
        ConflictFinder, "check", lambda *arguments: (check(*arguments), _Everything())[1]
    )


def _hasty(*modes):
    """Make locks of these modes look for conflicting locks after only 200 ms."""
    wait = Lease._time_to_settle

    def time_to_settle(lease):
        return 0.2 if lease.mode in modes else wait(lease)

    return [patch.object(Lease, "_time_to_settle", time_to_settle), _no_widening()]


def _restic():
    """Lock as restic does: wait 200 ms, prune under an exclusive lock, and confirm nothing."""
    lock = Session.lock
    return [
        patch.object(ConsistencyWindow, "seconds", 0),
        patch.object(Session, "maintaining", lambda repo, *_, **__: lock(repo, Mode.EXCLUSIVE)),
        _no_widening(),
        off(LockFiles, "exists", True),
        off(Expiry, "is_dead", False),
        off(swap, "condemn", []),
        off(commit, "_confirm_index"),
        off(BlobWriter, "confirm_reuse", True),
    ]


def _blind_to_newer_snapshots():
    look = BlobUsage.packs_of_newer_snapshots
    return [
        patch.object(BlobUsage, "packs_of_newer_snapshots", lambda usage: look(usage) and set())
    ]


class Control(NamedTuple):
    patches: Callable[[], list]
    plot: str
    """The kind of schedule that finds the loss soonest."""


CONTROLS = {
    "restic": Control(_restic, "crossing"),
    "deleter-waits": Control(lambda: _hasty(Mode.EXCLUSIVE), "crossing"),
    "deleter-waits-again": Control(lambda: [off(Lease, "_outwait_last_holder")], "crossing"),
    "deleter-holds-on": Control(lambda: [off(Lease, "hold_left", 0.0)], "late_look"),
    "writer-looks-again": Control(lambda: _hasty(Mode.SHARED), "crossing"),
    "writer-confirms-index": Control(lambda: [off(commit, "_confirm_index")], "late_look"),
    "writer-confirms-packs": Control(
        lambda: [off(BlobWriter, "confirm_reuse", True)], "sleeping_backup"
    ),
    "writer-confirms-write": Control(lambda: [off(commit, "_confirm_write")], "sleeping_backup"),
    "lease-lapses": Control(lambda: [off(Lease, "_is_overdue", False)], "sleeping_prune"),
    "renewal-overlaps": Control(lambda: [off(Lease, "_overlap", 0.0)], "waking_backup"),
    "store-clock": Control(lambda: [off(Expiry, "_age_in_store", 10**18)], "fast_clock"),
    "newer-snapshots": Control(_blind_to_newer_snapshots, "crossing"),
    "deleter-confirms": Control(lambda: [off(prune, "_confirm_verdict")], "two_sleepers"),
    "condemned-packs": Control(lambda: [off(swap, "condemn", [])], "sleeping_prune"),
}
