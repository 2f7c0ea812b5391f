"""A diff with a bucket, a dry run and `max_delete` let a user look before rolling back."""

import pytest

from cloudrestic import (
    BackupOptions,
    DiffOptions,
    InputError,
    OutOfTimeError,
    RestoreIncompleteError,
    RestoreOptions,
    StorageError,
)
from cloudrestic_backends import DeniedError
from tests.support.buckets import back_up, data_of, fill, restore
from tests.support.trees import write


@pytest.fixture
def damaged(repo, bucket):
    """A bucket of 10 objects. A rollback deletes 3, spares 1, rewrites 1 and adds 1."""
    fill(bucket, {f"d/{number}": b"old" for number in range(7)})
    back_up(repo, bucket, exclude=["*.tmp"])
    fill(bucket, {"d/0": b"new", "a": b"1", "d/b": b"2", "z/c": b"3", "x.tmp": b"4"})
    bucket.delete("d/1")
    return bucket


def target(bucket):
    return bucket.url, "--target-option", f"endpoint={bucket.options['s3.endpoint']}"


def test_a_diff_with_a_bucket_costs_only_listings(cli, repo, damaged, source, calls):
    write(source, {"of another source": "1"})
    repo.backup(".")
    lines = cli("diff", "latest", *target(damaged)).out.splitlines()
    assert lines[2:7] == ["+    /a", "M    /d/0", "-    /d/1", "+    /d/b", "+    /z/c"]
    assert lines[-1] == "Not shown: 1 object that the backup did not cover"
    assert {verb for verb, _ in calls.made} == {"list_items"}
    statistics = cli("diff", "--json", "latest", *target(damaged)).documents[-1]
    assert (
        statistics["added"]["files"],
        statistics["removed"]["bytes"],
        statistics["not_covered"],
    ) == (3, 3, 1)
    restore(repo, damaged, delete=True)
    assert (
        repo.diff("latest", damaged.url, DiffOptions(target_options=damaged.options)).changes == ()
    )


def test_a_diff_that_cannot_list_a_folder_fails(repo, damaged, calls):
    def refuse(verb, prefix, *_):
        if verb == "list_items" and prefix:
            raise DeniedError("cannot list it: Access Denied")

    calls.before = refuse
    with pytest.raises(StorageError, match="cannot compare"):
        repo.diff("latest", damaged.url, DiffOptions(target_options=damaged.options))


def test_a_dry_run_speaks_of_the_future_and_gives_the_price(cli, damaged):
    before = data_of(damaged)
    out = cli("restore", "latest", "--delete", "--dry-run", "-vv", "-t", *target(damaged)).out
    for words in [
        "would update /d/0",
        "would add    /d/1",
        f"would delete {damaged.url}/z/c",
        "would spare /x.tmp",
        "Would restore 2 ",
        "would skip 5 ",
        "would delete 3 ",
        "would spare 1 ",
        "estimated cost: <0.01 USD",
    ]:
        assert words in out
    assert data_of(damaged) == before


def test_the_price_has_the_early_deletion_of_cold_objects(repo, bucket):
    bucket.put("f", b"1")
    back_up(repo, bucket)
    bucket.put("f", bytes(1 << 20), StorageClass="GLACIER_IR")
    cost = restore(repo, bucket, dry_run=True).cost
    assert cost.parts == pytest.approx(
        {"requests": 0.005 / 1000, "early deletion": 3 * 0.004 / 1024}, rel=1e-3
    )
    assert restore(repo, bucket).cost is None


@pytest.mark.parametrize(
    ("limit", "is_allowed"), [(2, False), ("0", False), ("29.9%", False), (3, True), ("30%", True)]
)
def test_too_many_deletions_are_refused_before_any_change(repo, damaged, limit, is_allowed):
    before = data_of(damaged)
    if is_allowed:
        assert restore(repo, damaged, delete=True, max_delete=limit).items_deleted == 3
        return
    with pytest.raises(InputError, match="refusing to delete 3 of the target's 10 items"):
        restore(repo, damaged, delete=True, max_delete=limit)
    with pytest.raises(RestoreIncompleteError) as raised:
        restore(repo, damaged, delete=True, max_delete=limit, dry_run=True)
    assert (data_of(damaged), raised.value.result.items_deleted) == (before, 3)


def test_the_limit_holds_if_objects_appear_after_the_count(repo, damaged, calls):
    def flood(verb, prefix, *_):
        if (verb, prefix) == ("list_items", "") and calls.count("list_items"):
            fill(damaged, {f"late{number}": b"" for number in range(5)})

    calls.before = flood
    with pytest.raises(InputError, match="has gained items"):
        restore(repo, damaged, delete=True, max_delete=4)
    assert "late0" in data_of(damaged)


def test_the_limit_counts_the_deletions_of_earlier_runs(repo, damaged, time_up):
    time_up(1)
    with pytest.raises(OutOfTimeError):
        restore(repo, damaged, delete=True, max_delete=3, max_duration=600)
    time_up(10**6)
    damaged.put("d/one more", b"")
    with pytest.raises(InputError, match="refusing to delete 4 "):
        restore(repo, damaged, delete=True, max_delete=3, max_duration=600)


def test_the_limit_applies_on_a_disk_too(cli, repo, source, out):
    write(source, {"a": "old", "was a file": "1"})
    repo.backup(".", BackupOptions())
    write(out, {"a": "new", "was a file/x": "1", "z/y": "2"})
    assert (
        "refusing to delete 3 "
        in cli("restore", "latest", "-t", out, "--delete", "--max-delete", 2, code=1).err
    )
    assert (out / "a").read_text() == "new" and (out / "z/y").exists()
    cli("restore", "latest", "-t", out, "--delete", "--max-delete", 3)
    assert sorted(path.name for path in out.iterdir()) == ["a", "was a file"]


@pytest.mark.parametrize(
    "limit", ["", "-1", "101%", "5 %", "ten", 1.5, True, 10**5000], ids=range(8)
)
def test_a_limit_that_is_no_number_is_refused(limit):
    with pytest.raises(InputError, match="max_delete"):
        RestoreOptions(delete=True, max_delete=limit)


def test_a_diff_says_when_latest_is_of_another_source(cli, damaged, new_bucket):
    (other := new_bucket()).put("f", b"1")
    assert damaged.url in cli("diff", "latest", *target(other)).err
    assert cli("diff", "latest", *target(damaged)).err == ""
