"""A bucket that is backed up and restored by the workers of a Dask cluster."""

import pytest

from tests.support import buckets
from tests.support.cli import process
from tests.support.servers import running_dask

pytestmark = pytest.mark.slow

KEYS = [*(f"key-{n:03d}" for n in range(300)), *(f"d/{n % 7}/{n:03d}" for n in range(200))]
PRELOAD = """
import os, signal
from cloudrestic.files.bucket import listing
from cloudrestic.format import shards
from cloudrestic_backends.bucket import Bucket
from cloudrestic_backends.s3.bucket import S3Bucket
shards.THRESHOLD, shards.FAN_OUT, listing._MOST_HELD = 20, 4, 12

def dying_once(method, key):
    def call(bucket, subject, *more):
        if getattr(subject, "key", subject) == key and not os.path.exists(key):
            open(key, "x").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return method(bucket, subject, *more)
    return call

S3Bucket.read_together = Bucket.read_together
S3Bucket.read = dying_once(S3Bucket.read, "key-150")
S3Bucket.write = dying_once(S3Bucket.write, "key-200")
"""


def test_three_workers_give_the_tree_of_one_process_though_one_is_killed_midway(
    repo, bucket, new_bucket, small_shards, tmp_path, monkeypatch
):
    buckets.fill(bucket, {key: key.encode() for key in KEYS})
    (preload := tmp_path / "preload.py").write_text(PRELOAD)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(preload)]))
    target = new_bucket()
    with running_dask(tmp_path, 3) as (url, workers):
        split = buckets.back_up(repo, bucket, executor=url, ranges=12)
        assert sorted(worker.poll() or 0 for worker in workers) == [-9, 0, 0]
        buckets.restore(repo, target, executor=url, ranges=12)
        assert sorted(worker.poll() or 0 for worker in workers) == [-9, -9, 0]
    assert split.snapshot.tree == buckets.back_up(repo, bucket, force=True).snapshot.tree
    assert split.summary.files_new == len(KEYS)
    assert buckets.data_of(target) == buckets.data_of(bucket)
    repo.prune()
    repo.check()


def test_the_command_starts_a_local_cluster(repo, bucket, s3):
    buckets.fill(bucket, dict.fromkeys(KEYS[::20], b"x"))
    words = "backup", bucket.url, "--source-option", f"endpoint={s3.endpoint}"
    run = process("-r", repo.url, *words, "--executor", "dask", "--ranges", "3")
    assert "3 ranges" in run.out and run.err == ""
    assert repo.snapshot("latest").tree == buckets.back_up(repo, bucket, force=True).snapshot.tree
