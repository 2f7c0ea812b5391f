"""The local cache of repository files."""

import hashlib
import os
import shutil
import time
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import DamageError
from cloudrestic.repository.index import index_files
from tests.support.repositories import damage, files, reopen
from tests.support.trees import describe, stored, write


@pytest.fixture
def cache(repo, source):
    write(source, {"d/secret-name": "secret content", "e/f": "f"})
    repo.backup(".")
    return Path(os.environ["XDG_CACHE_HOME"], "restic", repo.id)


def cached(cache):
    return [path for path in cache.glob("*/*/*") if path.is_file()]


def test_the_cache_has_restics_layout_and_only_sealed_copies(repo, cache):
    assert (cache / "version").read_bytes() == b"1"
    assert (cache.parent / "CACHEDIR.TAG").read_text().startswith("Signature: 8a477f59")
    assert sorted(path.parts[-3] for path in cached(cache)) == ["data", "index", "snapshots"]
    originals = {path.name: path.read_bytes() for path in files(repo, "")}
    assert all(path.read_bytes() == originals[path.name] for path in cached(cache))


def test_a_warm_cache_saves_every_download_but_those_of_data(hooks, cache):
    shutil.rmtree(cache / "data")
    assert len(stored(hooks.repo)) == 4
    assert len([key for key in hooks.keys("get", "") if key != "cloudrestic/settings"]) == 1
    assert len(stored(hooks.repo)) == 4
    assert len([key for key in hooks.keys("get", "") if key != "cloudrestic/settings"]) == 1


def test_without_a_cache_neighbouring_trees_share_a_download(hooks, cache):
    stored(hooks.open(cache=False))
    assert len(hooks.keys("get", "data/")) == 1


@pytest.mark.parametrize("how", ["flip", "cut"])
def test_a_damaged_cache_is_replaced(repo, cache, source, out, how):
    for path in cached(cache):
        damage(path, how, 0.1)
    repo.restore("latest", out)
    assert describe(out) == describe(source)


def test_the_cache_hides_neither_a_lost_snapshot_nor_a_cut_index(repo, cache):
    files(repo, "snapshots")[0].unlink()
    assert repo.snapshots() == []
    assert not list(cache.glob("snapshots/*/*"))
    damage(files(repo, "index")[0], "cut")
    with pytest.raises(DamageError):
        repo.backup(".")


def test_a_cache_that_cannot_be_used_is_done_without(repo, cache, caplog):
    (cache / "version").write_text("2")
    assert len(stored(reopen(repo))) == len(stored(reopen(repo, cache_dir="/dev/null/x"))) == 4
    assert caplog.text.count("working without a cache") == 2


def test_a_backup_leaves_the_cache_out(repo, cache, source):
    inside = reopen(repo, cache_dir=source / "d" / "cache")
    inside.backup(".")
    assert stored(inside) == ["d", "d/secret-name", "e", "e/f"]


def test_only_idle_caches_are_cleaned_up(cache):
    write(cache.parent, {f"{'a' * 64}/version": "1", "other/file": ""})
    for name in ("a" * 64, "other"):
        os.utime(cache.parent / name, (0, time.time() - 31 * 86400))
    assert len(cloudrestic.remove_caches()) == 1
    assert set(os.listdir(cache.parent)) == {"CACHEDIR.TAG", "other", cache.name}


@pytest.fixture
def digests(repo, source, cache):
    """Return the paths of the cached digests of two index files."""
    for folder in "gh":
        write(source, {f"{folder}/{n}": f"{folder}{n}" for n in range(500)})
        repo.backup(".")
    repo.backup(".")
    return sorted(cache.glob("cloudrestic-index/*/*"))


def test_a_large_index_is_parsed_once_and_kept_sealed(repo, source, digests, out, monkeypatch):
    parsed, decode = [], index_files.decode_index
    monkeypatch.setattr(
        index_files, "decode_index", lambda d, **o: parsed.append(len(d)) or decode(d, **o)
    )
    repo.restore("latest", out)
    assert describe(out) == describe(source)
    assert (len(digests), len(parsed)) == (2, len(files(repo, "index")) - 2)
    assert not any(hashlib.sha256(b"g0").digest() in path.read_bytes() for path in digests)


@pytest.mark.parametrize("how", ["flip", "cut", "swap"])
def test_a_digest_that_is_not_the_files_own_is_not_used(repo, source, digests, out, how):
    shutil.copy(*digests) if how == "swap" else damage(digests[0], how)
    repo.restore("latest", out)
    assert describe(out) == describe(source)


def test_a_digest_neither_hides_a_cut_index_nor_outlives_its_file(repo, digests):
    (index,) = (path for path in files(repo, "index") if path.name == digests[0].name)
    damage(index, "cut")
    with pytest.raises(DamageError):
        repo.backup(".")
    repo.repair_index()
    repo.backup(".")
    assert not digests[0].exists()
