"""cloudrestic reads restic's own test repositories."""

import pytest

from tests.support.repositories import unpack_fixture
from tests.support.trees import describe, listing

EXPECTED = {
    "repo-layout-default": (0, 3),
    "repo-layout-s3legacy": (0, 3),
    "copy-unstable-json": (0, 1),
    "repo-restore-permissions-test": (0, 1),
    "repo-same-timestamps": (0, 3),
    "repo-mixed": (0, 1),
    "repo-duplicates": (0, 1),
    "repo-unreferenced-data": (0, 1),
    "repo-data-missing": (1, 1),
    "repo-index-missing-blob": (1, 1),
}


@pytest.fixture(autouse=True)
def password(cli, monkeypatch):
    monkeypatch.setenv("RESTIC_PASSWORD", "geheim")


@pytest.mark.parametrize("name", EXPECTED)
def test_each_opens_and_checks_and_restores_as_it_should(cli, tmp_path, out, name):
    url = unpack_fixture(name, tmp_path / "fixture")
    code, snapshots = EXPECTED[name]
    assert len(cli("-r", url, "snapshots", "--json").documents[0]) == snapshots
    cli("-r", url, "check", code=code)
    cli("-r", url, "check", "--read-data", code=code)
    cli("-r", url, "restore", "latest", "-t", out, code=code)


@pytest.mark.parametrize("name", ["repo-layout-default", "repo-restore-permissions-test"])
def test_we_restore_what_restic_restores(cli, restic, tmp_path, name):
    url = unpack_fixture(name, tmp_path / "fixture")
    cli("-r", url, "restore", "latest", "-t", tmp_path / "ours")
    restic.run(url, "restore", "latest", "-t", tmp_path / "theirs")
    assert describe(tmp_path / "ours") == describe(tmp_path / "theirs") != {}


def test_s3legacy_is_found_on_s3_despite_folder_markers(cli, s3, tmp_path):
    s3.upload(unpack_fixture("repo-layout-s3legacy", tmp_path / "fixture"), "legacy")
    for marker in ("key/", "keys/", "locks/", "data/00/"):
        s3.client.put_object(Bucket="backups", Key=f"legacy/{marker}", Body=b"")
    cli("-r", s3.url("legacy"), "check", "--read-data")
    cli("-r", s3.url("legacy"), "-o", "s3.layout=s3legacy", "snapshots")
    cli("-r", s3.url("legacy"), "-o", "s3.layout=default", "snapshots", code=1)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_is_pruned_or_else_refused_and_repaired(cli, restic, tmp_path, name):
    url = unpack_fixture(name, tmp_path / "fixture")
    if EXPECTED[name][0]:
        before = listing(url / "data"), listing(url / "index")
        assert "refusing to prune" in cli("-r", url, "prune", code=1).err
        assert (listing(url / "data"), listing(url / "index")) == before
        cli("-r", url, "repair", "index")
        cli("-r", url, "repair", "snapshots", "--forget")
        cli("-r", url, "check", "--read-data")
    cli("-r", url, "restore", "latest", "-t", tmp_path / "before")
    cli("-r", url, "prune", "--max-unused", "0")
    summary = cli("-r", url, "check", "--read-data", "--json").documents[-1]
    assert not summary["suggest_prune"] and not summary["suggest_repair_index"]
    cli("-r", url, "restore", "latest", "-t", tmp_path / "after")
    assert describe(tmp_path / "after") == describe(tmp_path / "before")
    assert len(cli("-r", url, "snapshots", "--json").documents[0]) == EXPECTED[name][1]
    if "s3legacy" not in name or restic.version < (0, 17):
        restic.run(url, "check", "--read-data")
