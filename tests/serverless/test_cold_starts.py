"""A cold start after many updates reads a few bundles, and nothing depends on those."""

import gc
import json
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic.format import limits
from cloudrestic.repository.bundles import cache
from cloudrestic.repository.bundles.files import WORTH_BUNDLING
from cloudrestic.serverless import environment
from cloudrestic_backends import DeniedError
from cloudrestic_backends.local.store import LocalStore
from tests.support.invocations import direct, invoke
from tests.support.repositories import damage, files, plant_document
from tests.support.trees import stored

BUNDLES = "cloudrestic/bundles"
MANY = 3 * WORTH_BUNDLING


class Stream:
    """Sends notifications to the function, each for a new version of one of ten objects."""

    def __init__(self, repo, hooks, bucket):
        self.repo, self.hooks, self.bucket = repo, hooks, bucket
        self.sent = 0

    def update(self, *, cold=False):
        """Send one notification, and return how many snapshots, index files and bundles it read."""
        if cold:
            environment._warm.clear()
        self.sent += 1
        self.bucket.put(key := f"key{self.sent % 10}", b"version %d" % self.sent)
        self.hooks.requests.clear()
        answer = invoke(direct(self.bucket, key))
        assert (answer["status"], answer["summary"]["data_blobs"]) == ("complete", 1)
        return sum(len(self.hooks.keys("get", f)) for f in ("snapshots/", "index/", BUNDLES))

    def plant(self, count):
        """Add older snapshots and empty index files, which is faster than updates."""
        document = json.loads(self.repo.snapshot().document) | {"time": "2020-01-01T00:00:00Z"}
        return [
            (
                plant_document(self.repo, "snapshots", document),
                plant_document(self.repo, "index", {"packs": []}),
            )
            for _ in range(count)
        ]

    def bundles(self):
        return files(self.repo, BUNDLES)


@pytest.fixture
def stream(repo, hooks, s3, bucket, monkeypatch):
    monkeypatch.setattr(environment, "_warm", [])
    monkeypatch.setattr("cloudrestic.serverless.dispatcher._prepare_process", lambda: None)
    monkeypatch.setattr("cloudrestic.repository.locks.lease._SETTLE_SECONDS", 0)
    monkeypatch.setenv("RESTIC_REPOSITORY", hooks.url)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    bucket.put("first", b"1")
    invoke({"action": "backup", "source": bucket.url})
    gc.freeze()  # Each invocation collects garbage, which is slow among all of pytest's objects.
    yield Stream(repo, hooks, bucket)
    gc.unfreeze()


@pytest.fixture
def bundled(stream):
    """The files that were planted before an update bundled them."""
    planted = stream.plant(MANY)
    assert stream.update(cold=True) > 2 * MANY
    assert len(stream.bundles()) == 2
    return planted


@pytest.mark.slow
def test_a_cold_start_reads_few_files_and_maintenance_leaves_few(stream, repo, restic):
    for number in range(300):
        assert stream.update(cold=number % 23 == 0) <= 2 * (WORTH_BUNDLING + 6)
        assert len(stream.bundles()) <= 8
    assert len(files(repo, "snapshots")) == len(files(repo, "index")) == 301
    restic.run(repo.url, "check")
    invoke({"action": "forget", "keep_last": 3})
    invoke({"action": "prune"})
    assert [len(files(repo, folder)) for folder in ("snapshots", "index", BUNDLES)] == [3, 1, 0]
    assert stream.update(cold=True) == 4
    assert len(stored(repo)) == 11
    restic.run(repo.url, "check", "--read-data")


def test_a_warm_update_asks_for_no_bundle_and_decodes_only_the_new_snapshot(
    stream, hooks, bundled, monkeypatch
):
    decoded, decode = [], cloudrestic.repository.snapshots.decode_snapshot
    monkeypatch.setattr(
        "cloudrestic.repository.snapshots.decode_snapshot",
        lambda id, document: decoded.append(id) or decode(id, document),
    )
    assert stream.update(cold=True) == 4
    assert len(decoded) == MANY + 2
    assert stream.update() == 2
    assert len(decoded) == MANY + 3
    assert not [key for _, key in hooks.requests if key.startswith(BUNDLES)]


def test_a_cold_backup_of_the_whole_bucket_reads_the_bundles(stream, hooks, bucket, bundled):
    environment._warm.clear()
    hooks.requests.clear()
    invoke({"action": "backup", "source": bucket.url})
    assert len(hooks.keys("get", "snapshots/") + hooks.keys("get", "index/")) == 2


def test_the_library_uses_bundles_only_for_updates_without_a_cache(stream, hooks, bucket, bundled):
    for settings, keys, count in [
        ({"cache": False}, ["a"], 2),
        ({}, ["a"], 0),
        ({"cache": False}, None, 0),
    ]:
        with hooks.open(**settings) as opened:
            hooks.requests.clear()
            opened.backup_keys(bucket.url, keys) if keys else opened.backup(bucket.url)
        assert len(hooks.keys("get", BUNDLES)) == count


@pytest.mark.parametrize("how", ["flip", "cut", "grow", "remove"])
def test_bad_bundles_cost_one_cold_start_and_are_replaced(stream, bundled, how):
    for path in stream.bundles():
        if how == "remove":
            path.unlink()
        elif how == "grow":
            path.chmod(0o600)
            path.write_bytes(bytes(limits.BUNDLE + 1))
        else:
            damage(path, how)
    assert stream.update(cold=True) > 2 * MANY
    assert (stream.update(cold=True), len(stream.bundles())) == (4, 2)


def test_a_bundle_does_not_hide_a_lost_index_file(stream, repo, restic):
    (first,) = files(repo, "index")
    stream.plant(MANY)
    stream.update(cold=True)
    first.unlink()
    environment._warm.clear()
    stream.bucket.put("twin", b"1")  # The lost file listed this content.
    assert invoke(direct(stream.bucket, "twin"))["summary"]["data_blobs"] == 1
    assert restic.run(repo.url, "dump", "latest", "/twin").stdout == b"1"


@pytest.mark.parametrize("which", [0, 1], ids=["snapshot", "index"])
def test_a_bundle_does_not_hide_a_truncated_file(stream, bundled, which):
    damage(bundled[0][which], "cut")
    with pytest.raises(cloudrestic.DamageError, match="does not match its name"):
        stream.update(cold=True)


def test_a_bundle_does_not_bring_back_a_forgotten_snapshot(stream, repo):
    stream.update()
    stream.plant(MANY)
    forgotten = repo.snapshot()
    invoke(direct(stream.bucket, "first"))
    assert stream.bundles()
    repo.forget(cloudrestic.ForgetOptions(snapshots=[forgotten.id]))
    parent = repo.snapshot()
    stream.update(cold=True)
    assert repo.snapshot().parent == parent.id


@pytest.mark.parametrize("action", ["check", "prune"])
def test_maintenance_reads_the_files_themselves(stream, bundled, action):
    damage(bundled[0][1])
    stream.update(cold=True)
    with pytest.raises(cloudrestic.Error, match=r"damage|error"):
        invoke({"action": action})


@pytest.mark.parametrize("verb", ["list", "get", "put", "delete"])
def test_a_refused_request_for_a_bundle_is_only_a_warning(stream, hooks, bundled, verb, capsys):
    hooks.refuse(verb, BUNDLES, DeniedError("it is denied"))
    stream.plant(MANY)
    stream.update(cold=True)
    assert "it is denied" in capsys.readouterr().out


def test_bundles_that_cannot_be_deleted_are_not_read_and_a_prune_removes_them(stream, hooks, repo):
    hooks.refuse("delete", BUNDLES)
    for _ in range(8):
        stream.plant(WORTH_BUNDLING)
        stream.update()
    assert len(stream.bundles()) == 16
    assert stream.update(cold=True) == 4
    repo.prune()
    assert [path.parent.name for path in stream.bundles()] == ["snapshot"]


def test_a_reader_follows_bundles_that_are_merged_under_it(stream, hooks, repo, bucket, bundled):
    stream.plant(MANY)

    def merge():
        with hooks.open(cache=False) as other:
            other.backup_keys(bucket.url, ["first"])

    hooks.once("get", BUNDLES, merge)
    assert stream.update(cold=True) < 2 * MANY + 20  # The other client read the new files.


def test_a_writer_leaves_the_bundles_to_one_that_was_faster(stream, hooks, bucket, bundled):
    stream.plant(MANY)

    def before(verb, key):
        if verb == "get" and key.startswith(BUNDLES) and hooks.keys("put", "snapshots/"):
            hooks.before = lambda verb, key: None
            with hooks.open(cache=False) as other:
                other.backup_keys(bucket.url, ["first"])

    hooks.before = before
    stream.update(cold=True)
    assert stream.update(cold=True) < 10
    assert len(stream.bundles()) == 2


def test_bundles_keep_to_their_size_and_number(stream, monkeypatch):
    monkeypatch.setattr(cache, "ROOM", 8000)
    monkeypatch.setattr(limits, "BUNDLES", 3)
    stream.plant(MANY)
    for _ in range(2):
        stream.update(cold=True)
        assert len(files(stream.repo, f"{BUNDLES}/snapshot")) == 3
        assert max(path.stat().st_size for path in stream.bundles()) < 8100


def test_a_store_that_cannot_hold_bundles_is_not_asked(stream, hooks, monkeypatch):
    monkeypatch.setattr(LocalStore, "takes_any_key", False)
    stream.plant(MANY)
    stream.update(cold=True)
    invoke({"action": "prune"})
    assert not [key for _, key in hooks.requests if key.startswith(BUNDLES)]


def test_a_prune_keeps_the_copies_of_the_files_that_stay(stream, repo, bundled):
    for snapshot, _ in bundled[:WORTH_BUNDLING]:
        snapshot.unlink()
    size = stream.bundles()[1].stat().st_size
    repo.prune(cloudrestic.PruneOptions(dry_run=True))
    assert len(stream.bundles()) == 2
    repo.prune()
    (bundle,) = stream.bundles()
    assert bundle.stat().st_size < size * 0.8
    assert stream.update(cold=True) == 3


def test_a_prune_with_no_pack_to_delete_joins_the_index_files(stream, repo, restic):
    for _ in range(25):
        stream.update()
    packs = files(repo, "data")
    invoke({"action": "prune", "max_repack_size": 0})
    assert (len(files(repo, "index")), files(repo, "data")) == (1, packs)
    restic.run(repo.url, "check")


def test_a_mirror_leaves_the_bundles_out(stream, repo, bundled, tmp_path):
    invoke({"action": "mirror", "destination": str(tmp_path / "mirror")})
    assert len(list(Path(tmp_path, "mirror/snapshots").iterdir())) == MANY + 2
    assert not Path(tmp_path, "mirror", BUNDLES).exists()
