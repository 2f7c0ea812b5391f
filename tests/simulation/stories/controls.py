"""Patches that switch off each safeguard of buckets and checkpoints. A story must then fail."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from cloudrestic.files.bucket import changed_keys
from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.exclusions import KeyExclusions
from cloudrestic.files.bucket.reader import ObjectReader
from cloudrestic.files.disk.absence import DiskAbsence
from cloudrestic.files.omissions import Omissions
from cloudrestic.format.coverage import GapList, KeyRules
from cloudrestic.format.snapshot import Mark
from cloudrestic.operations import series
from cloudrestic.operations.backup import bucket as backup
from cloudrestic.operations.backup import bucket_history, in_ranges
from cloudrestic.operations.backup.resumption import Resumption
from cloudrestic.operations.check import run as check
from cloudrestic.operations.prune import run as prune
from cloudrestic.operations.restore.bucket import run as restore
from cloudrestic.operations.restore.bucket import target
from cloudrestic.operations.restore.bucket.settings import ObjectSettings
from cloudrestic.operations.restore.bucket.surplus import SurplusObjects
from cloudrestic.operations.restore.disk import existing, output, restorer
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.repository.checkpoints import Checkpoints
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.runtime.time_limit import TimeLimit
from tests.simulation.controls import off
from tests.simulation.stories.places import Connection


def _gone_at_once(*, folders):
    look = BucketAbsence.is_gone

    def is_gone(absence, key, *, is_folder=False):
        return is_folder == folders or look(absence, key, is_folder=is_folder)

    return [patch.object(BucketAbsence, "is_gone", is_gone)]


def _head_alone():
    look = changed_keys.ChangedKeys._look_at

    def look_at(source, key):
        with patch.object(source._client, "peek", lambda start: []):
            return look(source, key)

    return [patch.object(changed_keys.ChangedKeys, "_look_at", look_at)]


def _by_time_and_id(snapshots):
    return sorted(snapshots, key=lambda snapshot: (snapshot.time_ns, snapshot.id), reverse=True)


def _gaps_dropped_at_bound():
    def shorten(gaps, excess):
        for key in list(gaps._gaps)[:excess]:
            del gaps._gaps[key]

    return [patch.object(GapList, "_shorten", shorten)]


def _no_sparing_of_unread():
    init = TargetRule.__init__

    def without(rule, *arguments):
        init(rule, *arguments)
        rule._unread = GapList()

    return [patch.object(TargetRule, "__init__", without)]


def _dated_by_last_run():
    def adopt(resumption, is_whole, adopt=Resumption.adopt):
        if adopted := adopt(resumption, is_whole):
            adopted.seen_ns = resumption.series.started_ns
        return adopted

    return [patch.object(Resumption, "adopt", adopt)]


def _stamps_without_ctime():
    def stamp(path, found):
        return restore.stamp_of(path, found.st_size, found.st_mtime_ns)

    return [patch.object(module, "file_stamp", stamp) for module in (existing, output, restorer)]


def _stamps_without_version():
    is_finished = restore.TargetRecord.is_finished
    return [
        patch.object(restore, "_stamp", lambda object, version: restore.stamp_of(object.key)),
        patch.object(restore.TargetRecord, "is_finished", lambda *a: is_finished(*a[:4])),
    ]


def _every_deletion_is_progress():
    note = restore.TargetRecord.note_deleted
    return [patch.object(restore.TargetRecord, "note_deleted", lambda r, n: n < 0 or note(r, n))]


def _only_packs_of_trees(repo, tidy):
    """Let a prune spare no data. It spares the trees, as a join cannot even begin without them."""
    return {pack.id for pack in load_index(repo).packs if pack.holds_trees}


class Control(NamedTuple):
    patches: Callable[[], list]
    invariant: int
    """The one that is then broken."""
    focus: str | None = None
    """The act in which that is soonest found."""
    first: int = 0
    """The seed to start from, if few stories need the safeguard."""


CONTROLS = {
    "object-second-look": Control(lambda: _gone_at_once(folders=False), 1),
    "folder-second-look": Control(lambda: _gone_at_once(folders=True), 1),
    "file-second-look": Control(lambda: [off(DiskAbsence, "_is_gone", True)], 1),
    "update-second-look": Control(_head_alone, 1),
    "update-inherits-rules": Control(
        lambda: [
            off(backup.BucketBackup, "_inherit_rules"),
            patch.object(backup, "rules_of", lambda snapshot: KeyRules()),
        ],
        1,
    ),
    "update-minds-folders": Control(lambda: [off(KeyExclusions, "by_folder", False)], 1),
    "update-on-original": Control(
        lambda: [patch.object(bucket_history, "main_line", _by_time_and_id)],
        1,
        "stray",
    ),
    "tags-reviewed": Control(lambda: [off(ObjectReader, "_review")], 1, "back_up"),
    "tags-amended": Control(lambda: [off(ObjectSettings, "_amend")], 2, "restore"),
    "ties-resolved": Control(lambda: [off(Connection, "revisions_before", ())], 6, "reach_back"),
    "past-is-no-base": Control(
        lambda: [
            patch.object(
                bucket_history, "Mark", SimpleNamespace(PAST=Mark.WITH_ACL, UPDATE=Mark.UPDATE)
            )
        ],
        6,
        "reach_back",
    ),
    "join-confirms-packs": Control(
        lambda: [
            off(in_ranges, "_expect_all_packs"),
            patch.object(prune, "survey_checkpoints", _only_packs_of_trees),
        ],
        1,
        "spread_backup",
    ),
    "join-catches-up": Control(
        lambda: [patch.object(backup.BucketBackup, "catch_up", lambda _, index, tree, *base: tree)],
        1,
        "spread_backup",
    ),
    "deletion-is-progress": Control(_every_deletion_is_progress, 5, "restore", 719),
    "gaps-carried": Control(lambda: [off(Omissions, "include")], 3),
    "gaps-widen": Control(_gaps_dropped_at_bound, 1),
    "dated-as-seen": Control(_dated_by_last_run, 1),
    "spares-unread": Control(_no_sparing_of_unread, 3),
    "spares-excluded": Control(lambda: [off(TargetRule, "_was_excluded", False)], 3),
    "own-latest": Control(
        lambda: [patch.object(target, "name_for_bucket", lambda repo, name, *_: name)],
        3,
        "stray",
    ),
    "deletion-confirmed": Control(lambda: [off(SurplusObjects, "_expect_gone")], 2, "restore"),
    "object-stamps": Control(_stamps_without_version, 2),
    "file-stamps": Control(_stamps_without_ctime, 2),
    "ending-removes": Control(
        lambda: [off(series.Series, "end"), off(check, "discard_checkpoints")], 4, "check"
    ),
    "ending-voids": Control(lambda: [off(Checkpoints, "_declare_void")], 4, "check"),
    "checkpoint-or-fail": Control(
        lambda: [off(TimeLimit, "require_checkpoint"), off(series.Series, "_salvage")], 5, "back_up"
    ),
    "setbacks-end": Control(lambda: [patch.object(series, "MOST_SETBACKS", 10**9)], 5, "restore"),
}
