"""Object Lock and --as-of, on SeaweedFS."""

import os
import time
import uuid
from datetime import UTC, datetime

import pytest
import urllib3
from botocore.exceptions import ClientError

import cloudrestic
from cloudrestic import ProtectIncompleteError, StorageError, StoredSettings
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.serverless.dispatcher import dispatch
from cloudrestic.serverless.log import Log
from cloudrestic_backends import open_store
from cloudrestic_backends.lifecycle import Retention, WriteOptions
from cloudrestic_backends.testing.faulty_proxy import faulty_proxy
from cloudrestic_backends.wrappers.point_in_time import as_of
from tests.support.mock_s3 import refusal, running_mock_s3
from tests.support.repositories import PASSWORD, indexed
from tests.support.trees import describe, write

DAY = 86400


class Locked:
    def __init__(self, s3):
        self.client, self.bucket = s3.client, uuid.uuid4().hex
        self.url = f"s3:{s3.endpoint}/{self.bucket}/r"

    def versions(self):
        return self.client.list_object_versions(Bucket=self.bucket).get("Versions", [])

    def days(self):
        """Return the days for which the newest version of each key is retained."""
        found = {}
        for version in (v for v in self.versions() if v["IsLatest"]):
            head = self.client.head_object(Bucket=self.bucket, Key=version["Key"])
            until = head.get("ObjectLockRetainUntilDate")
            found[version["Key"][2:]] = (
                round((until.timestamp() - time.time()) / DAY) if until else 0
            )
        return found


@pytest.fixture
def locked(s3, cli, source, monkeypatch):
    locked = Locked(s3)
    monkeypatch.setenv("RESTIC_REPOSITORY", locked.url)
    cli("init", "--retention", "2d", "--retention-mode", "compliance")
    write(source, {"a": os.urandom(9000)})
    cli("backup", ".")
    with cloudrestic.open(locked.url, password=PASSWORD) as locked.repo:
        yield locked


def next_second():
    """Wait for the next whole second, and return it."""
    time.sleep(1.05 - time.time() % 1)
    return datetime.fromtimestamp(int(time.time()), UTC)


def test_after_every_key_is_overwritten_or_deleted_the_past_has_it_all(
    locked, cli, source, tmp_path, restic
):
    states = {locked.repo.snapshot().id: describe(source)}
    write(source, {"b": os.urandom(9000), "a": "changed"})
    states[locked.repo.backup(".").snapshot.id] = describe(source)
    assert set(locked.days().values()) == {2}
    moment = next_second().isoformat()
    for number, version in enumerate(locked.versions()):
        place = {"Bucket": locked.bucket, "Key": version["Key"]}
        if "/locks/" in version["Key"]:
            locked.client.delete_object(VersionId=version["VersionId"], **place)
            continue
        with pytest.raises(ClientError):
            locked.client.delete_object(VersionId=version["VersionId"], **place)
        if number % 3:
            locked.client.put_object(Body=b"pay up", **place)
        if number % 3 < 2:
            locked.client.delete_object(**place)
    assert cli("snapshots", code=None).code in (1, 10)
    for id, state in states.items():
        cli("--as-of", moment, "restore", id, "-t", tmp_path / id)
        assert describe(tmp_path / id) == state
    assert "--as-of" in cli("--as-of", moment, "backup", ".", code=1).err
    assert "--as-of" in cli("--as-of", "2001-01-01", "snapshots", code=10).err
    cli("-r", tmp_path / "mirror", "mirror", "--from-repo", locked.url, "--as-of", moment)
    restic.run(tmp_path / "mirror", "check", "--read-data")
    assert {s["id"] for s in restic.json_lines(tmp_path / "mirror", "snapshots")[0]} == {*states}
    cli("-r", tmp_path / "mirror", "backup", ".")  # The retention has stayed with its bucket.


def test_protect_extends_what_snapshots_need_and_tells_the_dates(locked, cli, source):
    old, unneeded = locked.repo.snapshot(), {p.id for p in indexed(locked.repo)}
    write(source, {"a": "kept"})
    locked.repo.backup(".")
    cli("settings", "--retention", "30d", "--consistency-window", "0")
    locked.repo.forget(cloudrestic.ForgetOptions(snapshots=[old]))
    write(source, {"b": "new"})
    locked.repo.backup(".")

    def days_safe(*flags):
        snapshots = cli("protect", "--json", *flags).documents[0]["snapshots"]
        ends = (datetime.fromisoformat(snapshot["safe_until"]) for snapshot in snapshots)
        return [round((end.timestamp() - time.time()) / DAY) for end in ends]

    assert (days_safe("-n"), days_safe(), days_safe("-n")) == ([2, 2], [30, 30], [30, 30])
    assert {key[-64:] for key, days in locked.days().items() if days != 30} == unneeded
    cli("settings", "--retention", "1d", "--retention-mode", "governance")
    assert (locked.repo.protect().files_extended, days_safe()) == (0, [30, 30])
    answer = dispatch({"action": "protect"}, 60, None, Log({}))
    assert len(answer["summary"]["snapshots"]) == 2 and answer["traffic"]["requests"]["other"]


def test_protect_reads_each_tree_once_and_dates_a_snapshot_by_its_deepest_blob(
    locked, cli, source, monkeypatch
):
    old = locked.repo.snapshot()
    cli("settings", "--retention", "30d", "--consistency-window", "0")
    cli("protect")
    cli("settings", "--retention", "5d")
    write(source, {"z": (content := os.urandom(9000))})
    cli("backup", ".")
    cli("settings", "--retention", "30d")
    cli("forget", "latest")
    (source / "z").unlink()
    write(source, {"x/y/z": content})
    cli("backup", ".")  # All its trees are new, and only the data of z is retained for 5 days.
    for key in (key for key in locked.days() if key.startswith("index/")):
        until = datetime.fromtimestamp(time.time() + 31 * DAY, UTC)
        retention = {"Mode": "COMPLIANCE", "RetainUntilDate": until}
        locked.client.put_object_retention(
            Bucket=locked.bucket, Key=f"r/{key}", Retention=retention
        )
    read, references = [], BlobReader.references
    monkeypatch.setattr(
        BlobReader, "references", lambda reader, id: read.append(id) or references(reader, id)
    )
    first, second = locked.repo.protect(dry_run=True).snapshots
    assert first.snapshot.id == old.id
    assert [round((p.until_ns / 1e9 - time.time()) / DAY) for p in (first, second)] == [30, 5]
    assert len(read) == len(set(read)) == 4


def test_a_snapshot_that_has_lost_a_pack_is_not_called_safe(locked, source):
    (lost,) = (p.id for p in indexed(locked.repo) if p.blobs[0].type == "data")
    write(source, {"a": "other"})
    locked.repo.backup(".")
    locked.client.delete_object(Bucket=locked.bucket, Key=f"r/data/{lost[:2]}/{lost}")
    with pytest.raises(ProtectIncompleteError) as raised:
        locked.repo.protect()
    assert [bool(p.until_ns) for p in raised.value.result.snapshots] == [False, True]


def test_a_backup_deletes_only_locks_and_checkpoints_which_alone_are_not_retained(
    locked, s3, source
):
    write(source, {f"{n}": os.urandom(600_000) for n in range(12)})
    with faulty_proxy(s3.endpoint.removeprefix("http://"), share=0) as proxy:
        fleeting = ("/locks/", "/checkpoints/")
        proxy.refuses = lambda method, path: (
            (method == "DELETE" or "?delete" in path) and not any(f in path for f in fleeting)
        )
        events, options = [], {"s3.multipart-threshold": "5M"}
        url = f"s3:http://{proxy.address}/{locked.bucket}/r"
        with cloudrestic.open(
            url, password=PASSWORD, options=options, progress=events.append
        ) as repo:
            with pytest.raises(cloudrestic.OutOfTimeError):
                repo.backup(".", cloudrestic.BackupOptions(max_duration=0.001))
            assert [key.split("/")[1] for key, days in locked.days().items() if not days] == [
                "checkpoints"
            ]
            repo.backup(".")
    assert not [e for e in events if getattr(e, "level", "") == "warning"]
    assert set(locked.days().values()) == {2}


def test_forget_and_prune_work_and_leave_the_past_whole(locked, cli, source, out):
    before, moment = describe(source), next_second()
    write(source, {"a": "other"})
    cli("backup", ".")
    cli("forget", "--keep-last", "1", "--prune")
    cli("check", "--read-data")
    assert set(locked.days().values()) == {2}
    cli("--as-of", moment.isoformat(), "restore", "latest", "-t", out)
    assert describe(out) == before


def test_a_store_that_cannot_retain_says_so_before_anything_is_made(
    cli, repo, s3, s3_url, tmp_path
):
    assert "no Object Lock" in cli("-r", s3_url, "init", "--retention", "1d", code=1).err
    assert not cloudrestic.exists(s3_url)
    assert "S3 and GCS" in cli("settings", "--retention", "1d", code=1).err
    assert "no retention" in cli("protect", code=1).err
    assert "no earlier versions" in cli("snapshots", "--as-of", "2020-01-01", code=1).err
    assert "12h, 30d" in cli("settings", "--retention", "3m", code=1).err


def test_a_server_that_ignores_the_retention_is_found_out():
    def intercept(request):
        if "object-lock" in request.query:
            return refusal(403, "AccessDenied")
        return "retention" in request.query and refusal(404, "NoSuchObjectLockConfiguration")

    with running_mock_s3() as mock, cloudrestic.init(mock.url, password=PASSWORD) as repo:
        mock.intercept = intercept
        with pytest.raises(StorageError, match="did not retain"):
            repo.store_settings(StoredSettings(retention=DAY))
        assert repo.stored_settings().retention == 0


def test_a_mirror_keeps_to_the_retention_of_its_destination(locked, cli, source, tmp_path):
    cli("-r", tmp_path / "origin", "mirror", "--from-repo", locked.url)
    write(source, {"b": "new"})
    with cloudrestic.open(tmp_path / "origin", password=PASSWORD) as origin:
        origin.backup(".")
        origin.add_key("another password")
    before = locked.days()
    cloudrestic.mirror(tmp_path / "origin", locked.url, password=PASSWORD)
    assert len(locked.days()) == len(before) + 5 and set(locked.days().values()) == {2}


def test_a_mirror_does_not_pass_the_retention_to_a_bucket_of_the_same_name(locked, moto):
    url = f"s3:http://{moto[0]}/{locked.bucket}/r"
    cloudrestic.mirror(locked.url, url, password=PASSWORD)
    with cloudrestic.open(url, password=PASSWORD) as copy:
        assert copy.stored_settings().retention == 0


@pytest.mark.parametrize("folder", ["index", "snapshots", "keys"])
def test_protect_sees_past_the_cache_what_was_overwritten(locked, cli, folder):
    added = locked.repo.add_key("another password")
    wanted = f"r/keys/{added}" if folder == "keys" else f"r/{folder}/"
    (version,) = (v for v in locked.versions() if v["Key"].startswith(wanted))
    cli("ls", "latest")
    locked.client.put_object(Bucket=locked.bucket, Key=version["Key"], Body=bytes(version["Size"]))
    assert "is damaged" in cli("protect", code=1).err


def test_protect_fails_for_what_is_not_safe_and_extends_what_cannot_change_its_mode(
    locked, cli, source
):
    cli("forget", locked.repo.snapshot().id)
    assert "no snapshot" in cli("protect", code=1).err
    cli("settings", "--retention", "0")
    write(source, {"a": "other"})
    cli("backup", ".")
    cli("settings", "--retention", "3d", "--retention-mode", "governance")
    assert "not safe" in cli("protect", "--dry-run", code=1).out
    cli("protect")
    cli("settings", "--retention", "9d", "--retention-mode", "compliance")
    assert "so the old mode was kept" in cli("protect").err
    (protection,) = locked.repo.protect(dry_run=True).snapshots
    assert round((protection.until_ns / 1e9 - time.time()) / DAY) == 9


def test_a_past_without_versions_is_warned_of_and_none_can_be_changed(locked, cli, s3_url):
    cli("-r", s3_url, "init")
    moment = next_second().isoformat()
    assert "no versions" in cli("-r", s3_url, "--as-of", moment, "snapshots").err
    assert not cli("--as-of", moment, "snapshots").err
    for words in (["backup", "."], ["forget", "--keep-last", "1"]):
        error = cli("--as-of", moment, *words, code=1).err
        assert "--as-of" in error and "--no-lock" not in error


def test_gcs_retains_and_shows_its_past(gcs):
    name, until = uuid.uuid4().hex, (int(time.time()) + DAY) * 10**9
    urllib3.request(
        "POST", f"http://{gcs}/storage/v1/b", json={"name": name, "versioning": {"enabled": True}}
    )
    rewritten = {f"{number}": b"second" for number in range(40)}
    with open_store(f"gs://{name}/r") as store:
        store.with_write_options(WriteOptions(retention=Retention("governance", until))).put(
            "kept", b"1"
        )
        assert store.retention_of("kept") == ("governance", until)
        store.retain("kept", Retention("governance", until + 10**9))
        assert store.retention_of("kept").until_ns == until + 10**9
        for key in [*"abc", *rewritten]:
            store.put(key, b"old")
        for key, content in rewritten.items():
            store.put(key, content)
        store.delete(["c"])
        assert store.retention_of("a") is None
        past = as_of(store, int(next_second().timestamp()) * 10**9)
        for key in "acd":
            store.put(key, b"new")
        store.delete(["b"])
        found = {info.key: past.get(info.key) for info in past.list()}
    assert found == {"a": b"old", "b": b"old", "kept": b"1"} | rewritten
