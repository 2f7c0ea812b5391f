"""`selftest` proves a location inside a scratch prefix, and leaves nothing behind."""

from pathlib import Path

import pytest

from cloudrestic_backends import open_store
from cloudrestic_backends.local.store import LocalStore
from cloudrestic_backends.testing._checks import StoreChecks
from tests.support.servers import AZURE_KEY, running_rclone
from tests.support.trees import describe, listing


@pytest.fixture
def quick(monkeypatch):
    name = "test_more_than_a_page_is_written_by_threads_listed_and_deleted"
    monkeypatch.delattr(StoreChecks, name)


def failures(run):
    return [(d["topic"], d["message"]) for d in run.documents if d["verdict"] == "failed"]


def test_it_needs_no_password_and_leaves_a_repository_as_it_was(cli, repo, quick, monkeypatch):
    monkeypatch.delenv("RESTIC_PASSWORD")
    before = describe(Path(repo.url))
    lines = cli("selftest").out.splitlines()
    assert [line.split()[:2] for line in lines[-5:]] == [
        ["ok", topic] for topic in ("init", "backup", "prune", "mirror", "clean-up")
    ]
    assert describe(Path(repo.url)) == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["azure", "rest"])
def test_it_passes_on_real_servers_and_shows_no_secret(cli, new_place, quick, kind):
    place = new_place(kind)
    report = cli(*place.flags, "selftest").out
    assert ("bucket restore" in report) == (kind == "azure")
    assert not [
        secret for secret in ("p%40ss", "p@ss", "testsecret", AZURE_KEY) if secret in report
    ]
    assert list(open_store(*place).list()) == []


def test_a_store_that_breaks_its_contract_fails_and_is_cleaned(cli, tmp_path, quick, monkeypatch):
    get = LocalStore.get

    def ignores_late_offsets(store, key, offset=0, length=None):
        return get(store, key, offset if offset < 99 else 0, length)

    monkeypatch.setattr(LocalStore, "get", ignores_late_offsets)
    before = listing(tmp_path)
    found = failures(cli("-r", tmp_path / "new/place", "selftest", "--json", code=1))
    assert any("a range is short only where the object ends" in message for _, message in found)
    assert listing(tmp_path) == before


def test_it_writes_nothing_lasting_where_it_may_not_delete(cli, tmp_path):
    with running_rclone(tmp_path, "--append-only") as address:
        found = failures(cli("-r", f"rest:http://{address}/r", "selftest", "--json", code=1))
    assert [topic for topic, _ in found] == ["may clean up"]
    assert not [path for path in (tmp_path / "data").rglob("*") if path.is_file()]


def test_it_creates_no_bucket_and_archives_nothing(cli, s3):
    found = failures(cli("-r", f"s3:{s3.endpoint}/missing", "selftest", "--json", code=1))
    assert [topic for topic, _ in found] == ["list"]
    assert "missing" not in [bucket["Name"] for bucket in s3.client.list_buckets()["Buckets"]]
    run = cli("-r", s3.url("x"), "-os3.storage-class=GLACIER", "selftest", code=1)
    assert "leave out s3.storage-class" in run.err
