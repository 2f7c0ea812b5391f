"""Archive storage classes, on moto. moto thaws at once, so a pending thaw is simulated."""

import os
import shutil
import uuid
from contextlib import contextmanager

import pytest
import requests.adapters

import cloudrestic
from cloudrestic import ArchivedError, BackupOptions, InputError, PruneOptions, ThawOptions
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.runtime.clock import Clock
from cloudrestic_backends.lifecycle import Availability
from cloudrestic_backends.s3.store import S3Store
from cloudrestic_backends.testing.faulty_proxy import faulty_proxy
from tests.support.repositories import PASSWORD, indexed
from tests.support.trees import describe, write

DEEP = {"s3.storage-class": "DEEP_ARCHIVE", "s3.data-tags": "kind=data pack,b=c"}
NO_CACHE = cloudrestic.Settings(cache=False)


class Cold:
    def __init__(self, moto, proxy):
        self.client, self.proxy, self.prefix = moto[1], proxy, uuid.uuid4().hex
        self.url = f"s3:http://{proxy.address}/backups/{self.prefix}"
        self.repo = cloudrestic.init(self.url, password=PASSWORD, options=DEEP, settings=NO_CACHE)

    def classes(self):
        listing = self.client.list_objects_v2(Bucket="backups", Prefix=self.prefix)["Contents"]
        return {item["Key"].rpartition("/")[2]: item["StorageClass"] for item in listing}

    def packs(self, type="data"):
        return {pack.id for pack in indexed(self.repo) if pack.blobs[0].type == type}

    def requested(self):
        paths = (e.path for e in self.proxy.seen if e.path.endswith("?restore"))
        return {path.removesuffix("?restore").rpartition("/")[2] for path in paths}

    def key(self, pack):
        return {"Bucket": "backups", "Key": f"{self.prefix}/data/{pack[:2]}/{pack}"}


@pytest.fixture
def cold(moto, source, cli, monkeypatch):
    """Save two snapshots to archive storage. `mine` holds the packs of the folder `b`."""
    with faulty_proxy(moto[0], share=0) as proxy:
        cold = Cold(moto, proxy)
        write(source, {"a/one": os.urandom(9000), "a/two": os.urandom(9000)})
        cold.repo.backup(".")
        before = cold.packs()
        write(source, {"b/three": "three"})
        cold.repo.backup(".")
        cold.mine = cold.packs() - before
        monkeypatch.setenv("RESTIC_REPOSITORY", cold.url)
        yield cold


def test_only_data_packs_are_archived_and_tagged_and_all_else_works(cold, cli, source):
    assert {id for id, name in cold.classes().items() if name != "STANDARD"} == cold.packs()
    first = cold.repo.snapshots()[0].id
    write(source, {"a/new": "new", "a/copy": (source / "a/one").read_bytes()})
    lines = [
        "backup .",
        "snapshots",
        "ls latest",
        "find one",
        f"diff {first} latest",
        "stats",
        "check",
        f"forget {first}",
        "prune",
        "check",
    ]
    for line in lines:
        cli("--no-cache", *(f"-o{name}={value}" for name, value in DEEP.items()), *line.split())
    assert not cold.requested()
    for type, tags in (("data", {"kind": "data pack", "b": "c"}), ("tree", {})):
        key = cold.key(min(cold.packs(type)))
        if tags:  # Or moto will not tell them.
            cold.client.restore_object(RestoreRequest={"Days": 1}, **key)
        found = cold.client.get_object_tagging(**key)["TagSet"]
        assert {tag["Key"]: tag["Value"] for tag in found} == tags


def test_a_restore_names_the_thaw_which_requests_only_that_folders_packs(cold, cli, source, out):
    error = cli("restore", "latest", "-t", out, "-i", "/b", code=1).err
    command = error.split("`")[1].split()[1:]
    assert ("DEEP_ARCHIVE" in error, out.exists()) == (True, False)
    assert command == ["thaw", cold.repo.snapshot().short_id, "--include=/b"]
    assert "not ready" in cli(*command, "--status").out
    assert "estimated cost" in cli(*command, "--dry-run").out
    assert not cold.requested()
    said = cli(*command, "--tier", "bulk", "--days", "3").out
    assert said.index("estimated cost") < said.index("requested 1 pack")
    assert cold.requested() == cold.mine
    assert cli(*command, "--status", "--json").documents[0]["ready"]
    cli("restore", "latest", "-t", out, "-i", "/b")
    assert describe(out / "b") == describe(source / "b")
    cli("restore", "latest", "-t", out, code=1)


def test_restore_with_thaw_waits_without_a_lock(cold, cli, source, out, monkeypatch):
    real, pauses = S3Store.availability, []

    def availability(store, key):
        found = real(store, key)
        return Availability("thawing") if found.state == "ready" and len(pauses) < 3 else found

    def wait(clock, seconds, interrupt, real=Clock.wait):
        if seconds >= 15 and seconds != 300:
            pauses.append(cold.repo.file_ids("lock"))
            return False
        return real(clock, seconds, interrupt)

    monkeypatch.setattr(S3Store, "availability", availability)
    monkeypatch.setattr(Clock, "wait", wait)
    assert cold.repo.thaw("latest").packs_thawing == len(cold.packs())
    assert "still thawing" in cli("restore", "latest", "-t", out, code=1).err
    cli("restore", "latest", "-t", out, "--thaw")
    assert (describe(out), pauses) == (describe(source), [[]] * 3)


def test_a_thawed_pack_gets_more_days_only_if_it_needs_them(cold):
    first = cold.repo.thaw("latest:b", ThawOptions(days=2)).ready_until_ns
    cold.proxy.seen.clear()
    cold.repo.thaw("latest:b", ThawOptions(days=1))
    assert not cold.requested()
    assert cold.repo.thaw("latest:b", ThawOptions(days=9)).ready_until_ns > first


def test_trees_that_a_lifecycle_rule_has_caught_are_thawed_first(cold, cli, source, out):
    for pack in cold.packs("tree"):
        cold.client.copy_object(CopySource=cold.key(pack), StorageClass="GLACIER", **cold.key(pack))
    cold.proxy.seen.clear()
    assert "thaw" in cli("--no-cache", "ls", "latest", code=1).err
    assert sum("/data/" in exchange.path for exchange in cold.proxy.seen) == 1
    assert cold.repo.thaw("latest", ThawOptions(wait=True)).ready
    cold.repo.restore("latest", out)
    assert describe(out) == describe(source)


def test_archived_is_not_damaged_and_not_verified_either(cold, cli, tmp_path, restic):
    with pytest.raises(ArchivedError, match="no damage was found"):
        cold.repo.check(cloudrestic.CheckOptions(read_data=True))
    mirror = ["-r", tmp_path / "mirror", "mirror", "--from-repo", cold.url]
    assert "thaw --all" in cli(*mirror, code=1).err
    cli("thaw", "--all")
    cli("check", "--read-data")
    cli(*mirror)
    restic.run(tmp_path / "mirror", "check", "--read-data")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("thaw", "name a snapshot"),
        ("thaw --all -i x", "one snapshot"),
        ("thaw latest --tier expedited", "no expedited tier"),
        ("thaw latest --days 0", "1 to 3650"),
        ("snapshots -o s3.data-tags=x", "KEY=VALUE"),
    ],
)
def test_a_mistake_requests_nothing(cold, cli, line, complaint):
    assert complaint in cli(*line.split(), code=1).err
    assert not cold.requested()


def test_prune_spares_young_packs_and_repacks_archived_ones_only_when_told(
    cold, source, out, monkeypatch
):
    shutil.rmtree("b")
    os.unlink("a/two")
    cold.repo.backup(".")
    cold.repo.forget(cloudrestic.ForgetOptions(keep_last=1))
    packs = cold.packs()
    cold.repo.prune(PruneOptions(max_unused=0, repack_archived=True))
    assert cold.packs() == packs
    early = cold.repo.prune(PruneOptions(dry_run=True, delete_young=True)).cost
    assert early.parts["early deletion"] > 0 > early.monthly
    monkeypatch.setattr("cloudrestic.operations.prune.cold.ColdPacks._age", lambda *_: 181)
    cold.repo.prune(PruneOptions(max_unused=0))
    assert (cold.packs(), cold.requested()) == (packs - cold.mine, set())
    for _ in range(2):
        cold.repo.prune(PruneOptions(max_unused=0, repack_archived=True))
    assert cold.requested() == packs - cold.mine
    assert [cold.classes()[id] for id in cold.packs() - packs] == ["DEEP_ARCHIVE"]
    cold.repo.restore("latest", out, cloudrestic.RestoreOptions(thaw=True))
    assert describe(out) == describe(source)


@contextmanager
def empty_index(repo):
    yield BlobIndex()


def test_prune_keeps_a_second_copy_rather_than_read_an_archived_one(cold, source, monkeypatch):
    monkeypatch.setattr("cloudrestic.operations.backup.steps.borrowed_index", empty_index)
    with cloudrestic.open(cold.url, password=PASSWORD) as warm:
        write(source, {"a/waste": os.urandom(90_000)})
        waste = warm.backup("a", BackupOptions(force=True)).snapshot
        warm.forget(cloudrestic.ForgetOptions(snapshots=[waste]))
        packs = cold.packs()
        warm.prune(PruneOptions(max_unused=0))
    assert (cold.packs(), cold.requested()) == (packs, set())


@pytest.mark.parametrize("verb", ["mirror", "copy"])
def test_a_move_into_an_archive_keeps_the_trees_out_of_it(repo, moto, source, cli, verb):
    write(source, {"f": "1"})
    repo.backup(".")
    url = f"s3:http://{moto[0]}/backups/{uuid.uuid4().hex}"
    if verb == "mirror":
        with pytest.raises(InputError, match="only the index identifies"):
            cloudrestic.mirror(repo.url, url, destination_options=DEEP)
        cloudrestic.mirror(repo.url, url, destination_options=DEEP, password=PASSWORD)
    with cloudrestic.init(url, password=PASSWORD, options=DEEP, exist_ok=True) as there:
        there.copy_from(repo)
        there.check()
        assert there.thaw(None, ThawOptions(dry_run=True)).packs_archived == 1


@pytest.mark.parametrize("size", [1, 3 << 20])
def test_gcs_gives_the_class_to_data_packs_alone(gcs, source, out, size):
    url = f"gs://backups/{uuid.uuid4().hex}"
    write(source, {"f": os.urandom(size)})
    options = {"gs.storage-class": "coldline", "gs.multipart-threshold": "1M"}
    sent, send = [], requests.adapters.HTTPAdapter.send

    def noting(adapter, request, *arguments, **settings):
        body = request.body.getvalue() if hasattr(request.body, "getvalue") else request.body
        if b"COLDLINE" in (body.encode() if isinstance(body, str) else body or b"")[:2000]:
            sent.append(request.url + ascii(body[:2000]))
        return send(adapter, request, *arguments, **settings)

    with (
        pytest.MonkeyPatch.context() as patch,
        cloudrestic.init(url, password=PASSWORD, options=options) as repo,
    ):
        patch.setattr(requests.adapters.HTTPAdapter, "send", noting)
        repo.backup(".")
        data = [pack.id for pack in indexed(repo) if pack.blobs[0].type == "data"]
        sent = [text for text in sent if "/compose" in text or "cloudrestic/uploads" not in text]
        assert len(sent) == len(data) and all(id in "".join(sent) for id in data)
        repo.restore("latest", out)
    assert describe(out) == describe(source)


@pytest.mark.parametrize("overwrite", ["always", "if-changed", "never"])
def test_a_restore_needs_no_pack_for_what_the_target_has(cold, cli, source, out, overwrite):
    shutil.copytree(source, out)
    words = ["restore", "latest", "-t", out, "--overwrite", overwrite]
    cli(*words)
    shutil.rmtree(out / "b")
    assert "only what the target lacks" in cli(*words, code=1).err
    cli(*words, "--thaw")
    assert (cold.requested(), describe(out)) == (cold.mine, describe(source))


def test_prune_says_what_it_holds_back_and_repacks_what_is_not_yet_archived(cold, cli):
    os.unlink("a/two")
    cli("backup", ".")
    cli("forget", "--keep-last", "1")
    said = cli("prune", "--max-unused", "0", "--delete-young").out
    assert "not repacking 1 cold pack with unused data; see --repack-archived" in said
    (wasteful,) = cold.packs() - cold.mine
    key = cold.key(wasteful)
    cold.client.restore_object(RestoreRequest={"Days": 1}, **key)
    body = cold.client.get_object(**key)["Body"].read()
    cold.client.put_object(Body=body, StorageClass="INTELLIGENT_TIERING", **key)
    assert "s3.storage-class=INTELLIGENT_TIERING" in cli("prune", "--max-unused", "0").err
    assert wasteful not in cold.packs()


def test_a_mirror_on_the_server_into_an_archive_lets_no_damage_through(cold, cli):
    cli("thaw", "--all")
    (pack,) = cold.mine
    size = cold.client.head_object(**cold.key(pack))["ContentLength"]
    cold.client.put_object(Body=bytes(size), **cold.key(pack))
    url = f"{cold.url}-copy"
    with pytest.raises(cloudrestic.MirrorIncompleteError):
        cloudrestic.mirror(cold.url, url, destination_options=DEEP, password=PASSWORD)
    listing = cold.client.list_objects_v2(Bucket="backups", Prefix=f"{cold.prefix}-copy/data")
    copied = {item["Key"][-64:] for item in listing["Contents"]}
    assert copied & cold.packs() == cold.packs() - cold.mine


def test_serve_refuses_a_class(cold):
    options = cloudrestic.ServeOptions(no_auth=True, listen="127.0.0.1:0")
    with (
        pytest.raises(InputError, match="cannot tell"),
        cloudrestic.serve(cold.url, options, store_options=DEEP),
    ):
        pytest.fail("it serves")
