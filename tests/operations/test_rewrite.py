"""The parts of rewrite, diff, find and stats that cannot be compared with restic 0.14."""

import json
import shutil
from datetime import UTC, datetime

import pytest

import cloudrestic
from cloudrestic import FindOptions, RewriteOptions, StatsOptions
from cloudrestic.format.ids import BlobType
from cloudrestic.format.tree import encode_tree
from tests.support.histories import contents
from tests.support.repositories import crafting, packs, plant
from tests.support.trees import stored, write


@pytest.fixture
def twins(repo):
    """One tree under two paths, with a field that we do not know."""
    with crafting(repo) as craft:
        files = craft.file(b"keep", b"12"), craft.file(b"secret", b"345")
        tree = encode_tree(files).replace(b'"type"', b'"future":1,"type"')
        inner = craft.blob(BlobType.TREE, tree)
        craft.root = craft.tree(*(craft.dir(name, subtree=inner) for name in (b"a", b"b")))
    return repo.snapshot()


def test_a_path_is_left_out_where_it_is_named_and_all_else_stays(repo, twins, restic):
    (new,) = repo.rewrite(RewriteOptions(exclude=["/b/secret"])).values()
    assert stored(repo, new) == ["a", "a/keep", "a/secret", "b", "b/keep"]
    assert json.loads(repo.cat("tree", f"{new.id}:/b"))["nodes"][0]["future"] == 1
    assert (new.tags, new.original, new.summary.total_bytes_processed) == (
        ("rewrite",),
        twins.id,
        7,
    )
    assert len(repo.snapshots()) == 2
    restic.run(repo.url, "check", "--read-data")


def test_forget_and_a_prune_remove_the_data(repo, twins):
    when = datetime(2020, 1, 2, tzinfo=UTC)
    options = RewriteOptions(include=["keep"], forget=True, new_host="h", new_time=when)
    repo.rewrite(options)
    (only,) = repo.snapshots()
    assert (stored(repo), only.tags) == (["a", "a/keep", "b", "b/keep"], ())
    assert (only.hostname, only.time) == ("h", when)
    repo.prune(cloudrestic.PruneOptions(max_unused=0))
    assert [type for type, _ in repo.blob_ids()].count("data") == 1


@pytest.mark.parametrize("flags", ["-e secret -n --forget", "-i typo --forget"])
def test_a_dry_run_and_a_pattern_that_leaves_nothing_change_nothing(cli, repo, twins, flags):
    before = contents(repo)
    cli("rewrite", *flags.split())
    assert contents(repo) == before


@pytest.mark.parametrize("fault", ["a mistyped ID", "a damaged snapshot file"])
def test_a_snapshot_that_cannot_be_rewritten_fails_the_command(cli, repo, twins, fault):
    names = [twins.id, "deadbeef"] if fault == "a mistyped ID" else []
    culprit = names[1] if names else plant(repo, "snapshots", b"not a snapshot").name[:8]
    before = contents(repo)
    assert culprit in cli("rewrite", *names, "-e", "secret", "--forget", code=1).err
    assert contents(repo) == before


def test_named_snapshots_are_rewritten_oldest_first(repo, source):
    write(source, {"keep": "1", "secret": "2"})
    ids = [repo.backup(".").snapshot.id for _ in range(2)]
    assert list(repo.rewrite(RewriteOptions(exclude=["secret"], snapshots=ids[::-1]))) == ids


def test_the_original_stays_if_the_copy_cannot_be_saved(hooks, twins):
    hooks.refuse("put", "snapshots")
    with pytest.raises(cloudrestic.StorageError):
        hooks.repo.rewrite(RewriteOptions(exclude=["secret"], forget=True))
    assert hooks.repo.snapshots() == [twins]


def test_each_mode_of_stats(repo, twins):
    def counted(mode):
        stats = repo.stats(StatsOptions(mode=mode))
        return stats.total_size, stats.total_file_count, stats.total_blob_count

    assert counted("restore-size") == (10, 6, 0)
    assert counted("files-by-contents") == (5, 3, 0)
    assert counted("blobs-per-file") == (5, 2, 2)
    assert counted("raw-data")[1:] == (0, 4)


def test_a_directory_that_becomes_a_file_shows_what_it_held(cli, repo, source):
    write(source, {"x/inner\x1b": "1"})
    first = repo.backup(".").snapshot
    shutil.rmtree("x")
    write(source, {"x": "2"})
    repo.backup(".")
    lines = cli("diff", first.id, "latest").out.splitlines()
    assert lines[2:4] == ["T    /x", '-    "/x/inner\\x1b"']


def test_find_goes_on_past_damage_and_then_fails(cli, repo, source):
    write(source, {"lost/f": "1"})
    repo.backup("lost")
    for pack in packs(repo, "tree"):
        pack.unlink()
    write(source, {"sound/f": "2"})
    repo.backup("sound")
    (group,) = cli("--json", "--no-cache", "find", "f", code=1).documents[0]
    assert [match["path"] for match in group["matches"]] == ["/sound/f"]
    (match,) = repo.find(["F"], FindOptions(ignore_case=True, snapshots=["latest"]))
    assert match.node.size == 1
