"""The values that callers pass to the library, and those that they get back."""

import dataclasses
import json
import math
from datetime import UTC, datetime, timedelta

import pytest

import cloudrestic
from cloudrestic import (
    BackupOptions,
    CheckOptions,
    ForgetOptions,
    InputError,
    MirrorOptions,
    RestoreOptions,
    Settings,
    StoredSettings,
    ThawOptions,
    Transport,
)
from tests.support.repositories import PASSWORD
from tests.support.trees import write

OPTIONS = [
    getattr(cloudrestic, name)
    for name in cloudrestic.__all__
    if name.endswith("Options") or name == "Settings"
]
SWITCHES = [
    (kind, field.name)
    for kind in OPTIONS
    for field in dataclasses.fields(kind)
    if isinstance(field.default, bool)
]


@pytest.mark.parametrize(("kind", "name"), SWITCHES, ids=lambda v: getattr(v, "__name__", v))
def test_no_switch_takes_text_for_a_truth_value(kind, name):
    with pytest.raises(InputError, match=f"`{name}` cannot be of type str"):
        kind(**{name: "no"})


@pytest.mark.parametrize(
    "call",
    [
        lambda repo: repo.protect(dry_run="no"),
        lambda repo: repo.unlock(remove_all="no"),
        lambda repo: repo.migrate("upgrade_repo_v2", force="no"),
        lambda repo: repo.repair_index(read_all_packs="no"),
        lambda repo: repo.diff("latest", "latest", metadata="no"),
        lambda repo: list(repo.ls("latest", recursive="no")),
        lambda repo: repo.add_key("", allow_empty_password="no"),
        lambda repo: cloudrestic.init(repo.url, password=PASSWORD, exist_ok="no"),
        lambda repo: cloudrestic.caches(with_sizes="no"),
        lambda repo: Settings(transport=Transport(insecure_tls="no")),
    ],
)
def test_no_argument_takes_text_for_a_truth_value(repo, call):
    with pytest.raises(InputError, match="cannot be of type str"):
        call(repo)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda repo: Settings(retry_lock=math.nan), "`retry_lock` cannot be NaN"),
        (lambda repo: Settings(retry_lock=math.inf), "`retry_lock` cannot be infinite"),
        (lambda repo: StoredSettings(retention=math.nan), "`retention` cannot be NaN"),
        (lambda repo: ForgetOptions(keep_tag=None), "`keep_tag` takes a list, not None"),
        (lambda repo: ForgetOptions(keep_within=timedelta(999_999)), "cannot be 999999 days"),
        (lambda repo: repo.restore("latest", None), "`target` cannot be of type NoneType"),
        (lambda repo: repo.backup([".", None]), "a path cannot be of type NoneType"),
        (lambda repo: repo.check(progress=True), "`progress` must be a function"),
    ],
)
def test_a_wrong_value_is_refused_by_the_name_of_its_argument(repo, call, complaint):
    with pytest.raises(InputError, match=complaint):
        call(repo)


def test_a_check_takes_a_snapshot_in_place_of_its_id(repo, source):
    write(source, {"a": "one"})
    snapshot = repo.backup(".").snapshot
    assert CheckOptions(snapshots=[snapshot]) == CheckOptions(snapshots=[snapshot.id])


def test_switches_still_take_numbers_and_none():
    options = BackupOptions(dry_run=2, force=0, with_atime=None)
    assert [bool(v) for v in (options.dry_run, options.force, options.with_atime)] == [1, 0, 0]


@pytest.mark.parametrize(
    ("kind", "name", "plain"),
    [
        *((kind, "max_duration", 120) for kind in (BackupOptions, RestoreOptions, CheckOptions)),
        (MirrorOptions, "max_duration", 120),
        (BackupOptions, "checkpoint_interval", 120),
        (Settings, "retry_lock", 120),
        (Settings, "consistency_window", 120),
        (StoredSettings, "consistency_window", 120),
        (StoredSettings, "retention", 120),
        (Transport, "stuck_timeout", 120),
    ],
)
def test_a_timedelta_equals_its_seconds(kind, name, plain):
    assert kind(**{name: timedelta(minutes=2)}) == kind(**{name: plain})


def test_a_timedelta_keeps_its_fractions_of_a_second():
    transport = Transport(stuck_timeout=timedelta(minutes=1, milliseconds=500))
    assert transport.stuck_timeout == 60.5
    assert transport == dataclasses.replace(Transport(), stuck_timeout=60.5)


def test_periods_and_days_take_a_timedelta_that_they_can_express():
    assert ForgetOptions(keep_within=timedelta(days=7, hours=2)).keep_within == "170h"
    assert ThawOptions(days=timedelta(days=3)).days == 3
    assert cloudrestic.remove_caches(timedelta(days=3)) == []
    for make in (
        lambda: ForgetOptions(keep_within=timedelta(minutes=90)),
        lambda: ForgetOptions(keep_within=timedelta(days=-1)),
        lambda: ForgetOptions(keep_within=timedelta(0)),
        lambda: RestoreOptions(thaw_days=timedelta(hours=36)),
        lambda: BackupOptions(max_duration=timedelta(0)),
        lambda: Settings(consistency_window=timedelta(hours=1)),
    ):
        with pytest.raises(InputError):
            make()


def test_a_timedelta_of_a_day_is_24_hours_also_when_the_clocks_change(repo, source, time_zone):
    time_zone("Europe/Berlin")
    write(source, {"a": ""})
    for day, minute in ((28, 30), (29, 0)):
        moment = datetime(2026, 3, day, 11, minute, tzinfo=UTC)
        repo.backup("a", BackupOptions(time=moment))
    assert len(repo.forget(ForgetOptions(keep_within="1d", dry_run=True)).removed) == 1
    assert repo.forget(ForgetOptions(keep_within=timedelta(days=1))).removed == ()


def test_store_options_must_be_a_mapping(repo):
    with pytest.raises(InputError, match="the store options cannot be of type list"):
        cloudrestic.exists(repo.url, options=["local.connections=2"])


def test_every_result_has_a_json_form(repo, source, out, tmp_path, cli):
    write(source, {"a": "1"})
    first = repo.backup("a")
    write(source, {"a": "22", "caf\udce9": ""})
    with pytest.raises(cloudrestic.BackupIncompleteError) as raised:
        repo.backup(["a", "caf\udce9", "missing"])
    with cloudrestic.init(tmp_path / "other", password=PASSWORD) as other:
        copied = other.copy_from(repo)
    results = [
        first,
        raised.value.result,
        copied,
        repo.restore("latest", out),
        repo.check(),
        repo.diff(first.snapshot, "latest"),
        repo.stats(),
        repo.cost(),
        repo.thaw("latest"),
        repo.forget(ForgetOptions(keep_last=1, dry_run=True)),
        repo.prune(),
        repo.repair_snapshots(),
        cloudrestic.mirror(repo.url, tmp_path / "mirror"),
        *repo.list_keys(),
        *repo.find(["caf*"]),
        *cloudrestic.caches(),
        *cloudrestic.doctor(tmp_path / "empty"),
    ]
    for result in results:
        form = json.loads(json.dumps(result.as_dict(), ensure_ascii=False).encode())
        assert list(form) == [field.name for field in dataclasses.fields(result)]
    incomplete = json.loads(json.dumps(raised.value.result.as_dict()))
    assert incomplete["snapshot"] == cli("snapshots", "--json").documents[0][1]
    assert incomplete["problems"][0]["path"].endswith("missing")
    assert incomplete["summary"]["files_new"] == 2
