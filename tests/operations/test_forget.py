"""Removing snapshots by ID and by retention policy."""

import json
import re

import pytest

from cloudrestic import (
    ForgetIncompleteError,
    ForgetOptions,
    InputError,
    SnapshotFilter,
    StorageError,
    TagOptions,
)
from cloudrestic_backends import DeniedError
from tests.support.histories import contents, leave_garbage, plant_snapshot
from tests.support.repositories import damage, files, plant_lock


def kept(repo, times, **rules):
    ids = {plant_snapshot(repo, time): time for time in times}
    [group] = repo.forget(ForgetOptions(dry_run=True, **rules)).groups
    return [ids[s.id] for s in group.keep]


def test_a_day_is_that_of_the_snapshots_own_clock(repo):
    times = ["2024-03-02T00:30:00+02:00", "2024-03-01T22:00:00Z", "2024-03-01T21:00:00Z"]
    assert kept(repo, [*times, "2024-02-01T00:00:00Z"], keep_daily=2) == times[:2]


def test_weeks_are_iso_weeks(repo):
    times = ["2025-01-01T12:00:00Z", "2024-12-30T12:00:00Z", "2024-12-29T12:00:00Z"]
    assert kept(repo, times, keep_weekly=2) == [times[0], times[2]]


@pytest.mark.parametrize(("count", "expected"), [(1, [0]), (2, [0, 2]), ("unlimited", [0, 2])])
def test_the_oldest_is_kept_while_slots_remain(repo, count, expected):
    times = [f"2024-05-0{day}T12:00:00Z" for day in (3, 2, 1)]
    assert kept(repo, times, keep_monthly=count) == [times[n] for n in expected]


def test_a_snapshot_from_the_future_does_not_shift_the_span(repo):
    times = ["2099-01-01T00:00:00Z", "2024-05-20T00:00:00Z", "2024-05-14T00:00:00Z"]
    assert kept(repo, [*times, "2024-05-13T00:00:00Z"], keep_within="7d") == times


def test_a_day_that_a_month_lacks_rolls_forward(repo):
    times = ["2023-03-31T12:00:00Z", "2023-03-03T12:00:01Z", "2023-03-03T12:00:00Z"]
    assert kept(repo, times, keep_within="1m") == times[:2]


def test_a_span_keeps_the_time_of_day_across_daylight_saving(repo, time_zone):
    time_zone("Europe/Berlin")
    times = ["2024-04-01T12:00:00+02:00", "2024-03-30T12:30:00+01:00", "2024-03-30T11:30:00+01:00"]
    assert kept(repo, times, keep_within="2d") == times[:2]


def test_the_years_0_and_9999_and_a_vast_span_are_no_trouble(repo):
    times = ["9999-12-31T23:59:59-12:00", "2024-01-01T00:00:00Z", "0000-01-01T00:00:00+14:00"]
    assert kept(repo, times, keep_within_weekly="9999999y", keep_yearly=1) == times


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--keep-tag", "typo"], "refusing to remove every snapshot"),
        (["--keep-tag", "typo", "--unsafe-allow-remove-all"], "refusing to remove every snapshot"),
        (["--keep-within", "2w"], "not a span"),
        (["--keep-within", "7"], "not a span"),
        (["--keep-within", "1d1d"], "not a span"),
        (["--keep-within", "-1d"], "not a span"),
        (["--keep-last", "-2"], "neither a number"),
        (["--keep-last", "0"], "no policy"),
        (["--keep-within", "0d"], "no policy"),
        (["--keep-last", "1", "--keep-daily", ""], "--keep-daily"),
        ([], "no policy"),
        (["--unsafe-allow-remove-all"], "needs a filter"),
        (["-l", "1", "--no-lock"], "without a lock"),
        (["-l", "1", "-g", "hots"], "cannot group"),
        (["-l", "1", "--prune", "--max-unused", "100%"], "max-unused"),
        (["-l", "1", "--prune", "--repack-smaller-than", "1G"], "above the size"),
    ],
)
def test_a_policy_that_is_doubtful_removes_nothing(cli, repo, flags, words):
    plant_snapshot(repo, "2024-01-01T00:00:00Z", tags=["typo"], hostname="a")
    for day in "234":
        plant_snapshot(repo, f"2024-01-0{day}T00:00:00Z", hostname="a" if day == "2" else "b")
    before = contents(repo)
    assert words in cli("forget", *flags, code=1).err
    assert contents(repo) == before


def test_all_that_pass_a_filter_can_be_removed_on_request(repo):
    plant_snapshot(repo, "2024-01-01T00:00:00Z", hostname="old")
    stays = plant_snapshot(repo, "2024-01-01T00:00:00Z")
    repo.forget(ForgetOptions(unsafe_allow_remove_all=True, filter=SnapshotFilter(hosts=["old"])))
    assert repo.file_ids("snapshot") == [stays]


def test_named_snapshots_go_whatever_the_rules_and_even_if_damaged(cli, repo):
    first, second, _ = (plant_snapshot(repo, f"202{n}-01-01T00:00:00Z") for n in "123")
    assert cli("forget", "latest", "--keep-last", "9", "--json").out == ""
    damage(next(path for path in files(repo, "snapshots") if path.name == first))
    assert "no snapshot has an ID" in cli("forget", first[:8], "ffffffffff").err
    assert repo.file_ids("snapshot") == [second]


def test_a_refused_delete_stops_no_other_and_gives_exit_3(cli, repo, hooks):
    ids = [plant_snapshot(repo, f"202{n}-01-01T00:00:00Z") for n in "123"]
    hooks.refuse("delete", f"snapshots/{ids[1]}", DeniedError("it is retained"))
    with pytest.raises(ForgetIncompleteError) as raised:
        hooks.repo.forget(ForgetOptions(keep_last=1))
    assert raised.value.result.removed == (ids[0],)
    assert "it is retained" in cli("-r", hooks.url, "forget", "-l", "1", "--prune", code=3).err
    assert repo.file_ids("snapshot") == sorted(ids[1:])


def test_a_dry_run_needs_no_exclusive_lock_and_plans_the_prune_too(cli, repo, source):
    leave_garbage(repo, source)
    repo.prune()
    (source / "kept/a").unlink()
    repo.backup(".")
    before, lock = contents(repo), plant_lock(repo)
    dry = cli("forget", "-l", "1", "--prune", "--dry-run").out
    assert contents(repo) == before
    assert "would remove 1 snapshot" in dry and "last snapshot" in dry
    cli("forget", "-l", "1", code=11)
    lock.unlink()
    real = cli("forget", "-l", "1", "--prune").out
    plan = dry[dry.index("to repack") :]
    assert plan in real and re.search(r"total prune: +[1-9]", plan)
    assert sum(contents(repo).values()) < sum(before.values()) - 99_000


def test_tags_are_added_removed_and_set_and_unknown_fields_stay(cli, repo):
    old = plant_snapshot(repo, "2024-01-01T00:00:00.5+01:00", tags=["a"], label={"x": [1.50]})
    other = plant_snapshot(repo, "2023-01-01T00:00:00Z", hostname="other")
    changed, summary = cli("tag", "--add", "b,a", "--add", "c", "-H", "h", "--json").documents
    assert (changed["old_snapshot_id"], summary["changed_snapshots"]) == (old, 1)
    assert repo.snapshot(changed["new_snapshot_id"]).tags == ("a", "b", "c")
    assert "no snapshots were modified" in cli("tag", "--add", "a", "latest").out
    [new] = repo.tag(TagOptions(remove=["a,c"])).values()
    assert (new.tags, new.original) == (("b",), old)
    cli("tag", "--set", "", new.id)
    document = json.loads(repo.snapshot().document)
    assert "tags" not in document and document["label"] == {"x": [1.5]}
    assert document["time"] == "2024-01-01T00:00:00.5+01:00"
    assert len(repo.snapshots()) == 2 and repo.snapshot(other)


def test_a_snapshot_is_not_removed_unless_its_tagged_copy_was_saved(repo, hooks):
    id = plant_snapshot(repo, "2024-01-01T00:00:00Z")
    hooks.refuse("put", "snapshots/")
    with pytest.raises(StorageError):
        hooks.repo.tag(TagOptions(add=["x"]))
    assert repo.file_ids("snapshot") == [id]


@pytest.mark.parametrize(
    "make",
    [
        lambda: TagOptions(),
        lambda: TagOptions(set=["a"], add=["b"]),
        lambda: TagOptions(add="a"),
        lambda: ForgetOptions(snapshots="latest"),
        lambda: ForgetOptions(keep_last="3"),
        lambda: ForgetOptions(keep_last=True),
        lambda: ForgetOptions(keep_within=7),
        lambda: ForgetOptions(keep_tag="a"),
    ],
)
def test_options_that_make_no_sense_are_refused(make):
    with pytest.raises(InputError):
        make()
