"""Backups and restores of a bucket that are spread over workers."""

import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    ForgetOptions,
    InputError,
    PruneOptions,
    RestoreIncompleteError,
    RestoreOptions,
    SourceError,
)
from cloudrestic.operations.backup import in_ranges
from cloudrestic.operations.backup.in_ranges import SplitBackup
from cloudrestic.operations.restore.bucket.in_ranges import SplitRestore
from cloudrestic.operations.split.stepwise import Stepwise
from cloudrestic_backends import DeniedError
from tests.support import buckets
from tests.support.repositories import files

pytestmark = pytest.mark.usefixtures("small_shards")


def generated(seed):
    chance, pieces = random.Random(seed), ["a", "b", "-", ".", "/", "/", "0", "é", "x" * 150]
    keys = {"".join(chance.choices(pieces, k=chance.randint(1, 5))) for _ in range(150)}
    return keys | {f"flat/{n:03d}" for n in range(chance.choice([15, 90]))} | {"flat/", "flat"}


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


def one_process(repo, bucket, **options):
    return repo.backup(bucket.url, BackupOptions(force=True, host="one", **options))


def counts(summary):
    return {k: v for k, v in vars(summary).items() if k.startswith(("files", "dirs", "total"))}


@pytest.mark.parametrize("seed", range(8))
def test_any_cuts_give_the_tree_and_the_counts_of_one_process(
    repo, memory_bucket, pool, monkeypatch, seed
):
    bucket, chance = memory_bucket(keys=generated(seed)), random.Random(seed)
    cuts = sorted(chance.sample(sorted({*bucket.objects, *generated(seed + 1)}), 9))
    monkeypatch.setattr(in_ranges, "cut_into_ranges", lambda *_: cuts)
    options = BackupOptions(executor=pool, exclude=["b-*"])
    split, whole = repo.backup(bucket.url, options), one_process(repo, bucket, exclude=["b-*"])
    assert split.snapshot.tree == whole.snapshot.tree
    assert counts(split.summary) == counts(whole.summary)
    bucket.put("flat/007", "a/new", content=b"changed")
    bucket.requests.clear()
    again = repo.backup(bucket.url, options)
    assert bucket.requests["get"] == 2 and again.parent.id == split.snapshot.id
    assert again.snapshot.tree == one_process(repo, bucket, exclude=["b-*"]).snapshot.tree
    repo.check()


@pytest.mark.parametrize("seed", range(6))
def test_a_restore_in_slices_does_each_thing_once(repo, memory_bucket, pool, seed):
    bucket = memory_bucket(keys=generated(seed))
    snapshot, expected = repo.backup(bucket.url).snapshot, bucket.data()
    others, results = generated(seed + 1), []
    for name, executor in (("one", None), ("many", pool)):
        target = memory_bucket(name, others)
        options = RestoreOptions(delete=True, executor=executor, ranges=9)
        result = repo.restore(snapshot, target.url, options)
        assert target.data() == expected
        results.append((result, target.requests["put"], target.requests["delete"]))
    assert results[0] == results[1]


@pytest.mark.parametrize("delete", [True, False])
@pytest.mark.parametrize("pattern", ["*.log", "/flat/088", "é", "/*/*/b", "*0"])
@pytest.mark.parametrize("seed", range(3))
def test_what_a_pattern_restores_and_deletes_does_not_depend_on_the_cuts(
    repo, memory_bucket, pool, seed, pattern, delete
):
    folders = [f"d{n:02d}/" for n in range(20)]
    keys = generated(seed) | {folder + name for folder in folders for name in ("", "e/keep")}
    snapshot, results = repo.backup(memory_bucket(keys=keys).url).snapshot, []
    others = generated(seed + 1) | {f"{folder}x.log" for folder in folders}
    for name, executor in (("one", None), ("many", pool)):
        target = memory_bucket(name, others)
        options = RestoreOptions(delete=delete, include=[pattern], executor=executor, ranges=16)
        repo.restore(snapshot, target.url, options)
        results.append(sorted(target.objects))
    assert results[0] == results[1]


def test_patterns_and_the_limit_on_deletions_hold_for_all_slices(repo, memory_bucket, pool):
    keys = [f"d/{n:03d}.{'jpg' if n < 3 else 'txt'}" for n in range(90)]
    snapshot = repo.backup(memory_bucket(keys=["d/", *keys]).url).snapshot
    target = memory_bucket("target", [f"d/{n:03d}.old.jpg" for n in range(0, 90, 10)])
    restore = partial(RestoreOptions, executor=pool, ranges=6, delete=True, include=["*.jpg"])
    with pytest.raises(InputError, match="refusing to delete 9"):
        repo.restore(snapshot, target.url, restore(max_delete=8))
    assert len(target.objects) == 9
    repo.restore(snapshot, target.url, restore(max_delete=9))
    assert sorted(target.objects) == ["d/", *keys[:3]]


def test_what_a_worker_cannot_do_is_in_the_result(repo, memory_bucket, pool):
    def deny(verb, key):
        if key == "050" and verb in ("get", "put"):
            raise DeniedError("cannot do it: Access Denied")

    bucket, target = memory_bucket(keys=[f"{n:03d}" for n in range(99)]), memory_bucket("target")
    whole = one_process(repo, bucket).snapshot
    bucket.before = target.before = deny
    with pytest.raises(BackupIncompleteError, match="1 item") as raised:
        repo.backup(bucket.url, BackupOptions(executor=pool, ranges=4))
    assert [gap.path for gap in raised.value.result.snapshot.unread] == [b"/050"]
    with pytest.raises(RestoreIncompleteError) as raised:
        repo.restore(whole, target.url, RestoreOptions(executor=pool, ranges=4))
    assert (raised.value.result.problem_count, len(target.objects)) == (1, 98)


def test_a_bucket_without_order_is_split_too_and_an_empty_one_is_refused(repo, memory_bucket, pool):
    bucket, options = (
        memory_bucket(keys=generated(1), order="by hash"),
        BackupOptions(executor=pool, ranges=4),
    )
    bucket.lists_in_order = False
    assert repo.backup(bucket.url, options).snapshot.tree == one_process(repo, bucket).snapshot.tree
    with pytest.raises(SourceError):
        repo.backup(memory_bucket("empty").url, options)


@pytest.mark.parametrize(
    "more", [{"dry_run": True}, {"max_duration": 60}, {"source_credentials": 1}]
)
def test_options_that_cannot_be_spread_are_refused(repo, source, more):
    with pytest.raises(InputError):
        repo.backup("s3://bucket", BackupOptions(executor="dask", **more))
    with pytest.raises(InputError, match="only for a bucket"):
        repo.backup(source, BackupOptions(executor="dask"))


class Steps:
    def __init__(self, repo, bucket):
        self._repo = repo
        self._steps = Stepwise(SplitBackup(bucket.url, BackupOptions(ranges=4)), "0" * 32)
        self.ranges = list(range(repo._run(self._steps.plan)))

    def work(self, numbers):
        for number in numbers:
            self._repo._run(partial(self._steps.work, number=number))

    def join(self):
        return self._repo._run(partial(self._steps.join, describe=lambda r: {"id": r.snapshot.id}))


@pytest.fixture
def hundred(memory_bucket):
    return memory_bucket(keys=[f"{n:03d}" for n in range(100)])


def test_a_join_waits_for_every_range_and_saves_once(repo, hundred):
    steps = Steps(repo, hundred)
    steps.work([0, 2, 3, 3])
    assert steps.join() == [1] and not repo.snapshots()
    steps.work([1])
    ending = steps.join()
    steps.work([1])
    assert steps.join() == ending and [s.id for s in repo.snapshots()] == [ending.answer["id"]]
    assert len(files(repo, "cloudrestic/checkpoints")) == 1


def test_a_prune_between_the_steps_spares_what_the_workers_stored_and_reused(repo, hundred):
    parent = repo.backup(hundred.url).snapshot
    hundred.put("007", "077", content=b"new")
    steps = Steps(repo, hundred)
    steps.work(steps.ranges)
    repo.forget(ForgetOptions(snapshots=[parent]))
    repo.prune(PruneOptions(max_unused=0))
    assert buckets.content(repo, steps.join().answer["id"], "/050") == b"050"
    repo.check()


def test_a_join_sends_back_the_ranges_whose_packs_are_gone(repo, hundred, monkeypatch):
    steps = Steps(repo, hundred)
    steps.work([0, 1])
    with monkeypatch.context() as patch:
        patch.setattr("cloudrestic.operations.prune.run.survey_checkpoints", lambda *a, **k: set())
        repo.prune(PruneOptions(max_unused=0))
    steps.work([2, 3])
    assert steps.join() == [0, 1] and not repo.snapshots()
    steps.work([0, 1])
    assert repo.snapshot(steps.join().answer["id"]).tree == one_process(repo, hundred).snapshot.tree


def test_a_join_undoes_no_update_and_mends_a_folder_that_appeared(repo, hundred, monkeypatch):
    repo.backup(hundred.url)
    monkeypatch.setattr(in_ranges, "cut_into_ranges", lambda *_: ["050-"])
    steps = Steps(repo, hundred)
    steps.work([0])
    hundred.put("010", "050/new", content=b"new")
    repo.backup_keys(hundred.url, ["010"])
    steps.work([1])
    assert repo.snapshot(steps.join().answer["id"]).tree == one_process(repo, hundred).snapshot.tree


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seaweed", "moto", "gcs", "azure"])
def test_real_servers_list_ranges_and_huge_folders(repo, new_bucket, pool, kind, monkeypatch):
    bucket, target = new_bucket(kind), new_bucket(kind)
    count = 30 if kind == "azure" else 1200
    keys = ["img/a", "img-0500/b", *(f"img-{n:04d}.jpg" for n in range(count))]
    list(pool.map(lambda key: bucket.put(key, b"x"), keys))
    whole = buckets.back_up(repo, bucket).snapshot
    monkeypatch.setattr(in_ranges, "cut_into_ranges", lambda *_: ["img-0500-", "img-1100"])
    split = buckets.back_up(repo, bucket, executor=pool)
    assert split.snapshot.tree == whole.tree and split.summary.files_unmodified == len(keys)
    buckets.restore(repo, target, executor=pool, ranges=3, include=["*00*", "a"])
    assert sorted(buckets.data_of(target)) == sorted(k for k in keys if "00" in k or k == "img/a")


def test_objects_that_appear_after_the_plan_do_not_pass_the_limit_on_deletions(repo, hundred):
    snapshot = repo.backup(hundred.url).snapshot
    options = RestoreOptions(delete=True, max_delete=5, ranges=4)
    steps = Stepwise(SplitRestore(snapshot.id, hundred.url, options), "0" * 32)
    ranges = repo._run(steps.plan)
    hundred.put(*(f"{n:03d}-new" for n in range(0, 100, 7)))
    for number in range(ranges):
        with pytest.raises(InputError, match="has gained items"):
            repo._run(partial(steps.work, number=number))
    assert hundred.requests["delete"] <= 5


def test_a_folder_that_cannot_be_listed_does_not_stop_the_plan(repo, memory_bucket, pool):
    bucket = memory_bucket(keys=[f"{folder}/{n:03d}" for folder in "abc" for n in range(60)])

    def deny(verb, key):
        if key.startswith("b"):
            raise DeniedError("cannot list it: Access Denied")

    bucket.before, options = deny, partial(BackupOptions, executor=pool, ranges=4)
    assert repo.backup(bucket.url, options(exclude=["/b"])).summary.total_files_processed == 120
    with pytest.raises(BackupIncompleteError) as raised:
        repo.backup(bucket.url, options())
    assert [gap.path for gap in raised.value.result.snapshot.unread] == [b"/b"]
