"""`forget` keeps the same snapshots as restic, on generated histories and policies."""

import os
import random
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from cloudrestic.operations.forget.options import PERIODS
from tests.support.histories import plant_snapshot

SEEDS = int(os.environ.get("TEST_RETENTION_SEEDS", "4"))
ZONES = [UTC, ZoneInfo("Europe/Berlin"), timezone(timedelta(hours=-9, minutes=-30))]


def plant_history(repo, chance):
    moment = datetime(chance.choice([2020, 2024]), chance.choice([1, 3, 4, 11]), 1, tzinfo=UTC)
    for _ in range(80):
        moment -= timedelta(minutes=chance.choice([1, 20, 60, 700, 1440, 9000, 44640, 200_000]))
        fields = {
            "hostname": chance.choice("aab"),
            "paths": chance.choice([["/x"], ["/x", "/y"], ["/y", "/x"]]),
            "tags": chance.choice([None, ["t"], ["t", "u"], ["v"]]),
        }
        plant_snapshot(repo, moment.astimezone(chance.choice(ZONES)).isoformat(), **fields)
    plant_snapshot(repo, "2099-01-01T00:00:00Z", hostname="a", paths=["/x"])


def make_policy(chance, is_recent):
    def span():
        units = chance.sample("ymdh", chance.randint(1, 2))
        return "".join(f"{chance.randint(1, 2 if u == 'y' else 30)}{u}" for u in units)

    counts = ["1", "2", "5", "40", *["unlimited"] * is_recent]
    rules = [
        *(f"--keep-{period}={chance.choice(counts)}" for period in ("last", *PERIODS)),
        *(f"--keep-within{suffix}={span()}" for suffix in ("", *(f"-{p}" for p in PERIODS))),
    ]
    extras = ["--keep-tag=t,u", "--keep-tag=v", "--keep-tag=", "--host=a", "--tag=t", "--path=/y"]
    grouping = chance.choice(["host,paths", "host", "", "tags", "paths,tags,host"])
    chosen = chance.sample(rules, chance.randint(1, 4)) + chance.sample(
        extras, chance.randint(0, 2)
    )
    return [*chosen, f"--group-by={grouping}"]


def by_key(groups):
    return sorted(groups, key=lambda group: repr([group["host"], group["paths"], group["tags"]]))


def kept_times(group):
    """Return the times of the kept snapshots, except those that only restic 0.16+ keeps."""
    reasons = group["reasons"]
    return [r["snapshot"]["time"] for r in reasons if any("oldest" not in m for m in r["matches"])]


def with_sorted_lists(value):
    """restic sorts the paths and tags of snapshots as a side effect of grouping them."""
    if isinstance(value, dict):
        return {
            k: sorted(v) if k in ("paths", "tags") and v else with_sorted_lists(v)
            for k, v in value.items()
        }
    return list(map(with_sorted_lists, value)) if isinstance(value, list) else value


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_same_snapshots_are_kept_for_the_same_reasons(cli, restic, repo, time_zone, seed):
    chance = random.Random(seed)
    time_zone(chance.choice(["UTC", "Europe/Berlin"]))
    plant_history(repo, chance)
    is_recent = restic.version >= (0, 19)
    for _ in range(25):
        flags = ["forget", "--dry-run", "--no-lock", *make_policy(chance, is_recent)]
        ours, theirs = cli(*flags, "--json").documents[0], restic.json_lines(repo.url, *flags)[0]
        if is_recent:
            assert with_sorted_lists(by_key(ours)) == with_sorted_lists(by_key(theirs)), flags
        else:
            assert list(map(kept_times, by_key(ours))) == list(map(kept_times, by_key(theirs))), (
                flags
            )
