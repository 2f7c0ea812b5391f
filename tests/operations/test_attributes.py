"""A backup keeps an object's tags, class, encryption and locks, and a restore puts them back."""

import time
from datetime import UTC, datetime, timedelta

import pytest

import cloudrestic
from cloudrestic import DiffOptions, Notice, OutOfTimeError, RestoreIncompleteError
from cloudrestic.files.bucket import nodes
from cloudrestic.operations.backup.resumption import Resumption
from cloudrestic.runtime.workers import Budget
from cloudrestic_backends import ArchivedError, DeniedError, StoreError
from cloudrestic_backends.attributes import descriptive, without
from cloudrestic_backends.s3 import bucket as s3_bucket
from cloudrestic_backends.s3.bucket import S3Bucket
from cloudrestic_backends.s3.client import S3Connection
from tests.support.attributes import (
    KMS_KEY,
    TAGS,
    attributes,
    everything,
    gcs_blob,
    move_to_class,
    put_rich,
    recorded,
    retag,
    versioned,
    where,
)
from tests.support.buckets import back_up, content, data_of, fill, restore, update
from tests.support.trees import MIB, noise

SERVERS = ["moto", "seaweed", "gcs", "azure"]
DENIED = DeniedError("cannot do it: Access Denied")


@pytest.fixture
def moto_bucket(new_bucket):
    return new_bucket("moto")


@pytest.fixture
def warnings(repo):
    found = []
    repo._progress = lambda e: (
        isinstance(e, Notice) and e.level == "warning" and found.append(e.message)
    )
    return found


def flags(folder, role):
    return [f"--{role}-option={name}={value}" for name, value in folder.options.items()]


def changes(repo, folder, **options):
    found = repo.diff("latest", folder.url, DiffOptions(target_options=folder.options, **options))
    return {change.path.decode(): change.modifier for change in found.changes}


def with_options(folder, **options):
    folder.options = folder.options | {name.replace("_", "-"): v for name, v in options.items()}
    return folder


@pytest.mark.parametrize("kind", SERVERS)
def test_a_rollback_undoes_a_bad_job_and_writes_nothing_else(
    cli, repo, new_bucket, calls, kind, restic, out
):
    bucket = new_bucket(kind)
    rich = ["untouched", "rewritten", "d/same bytes", "retagged", "untagged", "deleted", "moved"]
    for key in rich:
        put_rich(bucket, key, key.encode(), kind)
    if kind != "gcs":  # That emulator drops the class of an object that is composed of parts.
        put_rich(bucket, "large", noise(9 * MIB), kind)
    fill(bucket, {"plain": b"1", "d/plain, then tagged": b"2"})
    before = everything(bucket)
    cli("backup", bucket.url, *flags(bucket, "source"))
    moment = datetime.now(UTC).isoformat()

    fill(
        bucket, {"rewritten": b"bad", "d/same bytes": b"d/same bytes", "added": b"", "large": b"0"}
    )
    retag(bucket, "retagged", {"team": "bad"})
    retag(bucket, "untagged", {})
    retag(bucket, "d/plain, then tagged", {"expire": "now"})
    move_to_class(bucket, "moved")
    bucket.delete("deleted")
    retagged = ["d/plain, then tagged", "retagged", "untagged"]
    same_bytes = "M" if kind == "azure" else "U"
    assert changes(repo, bucket, check_tags=True) == {
        "/rewritten": "M",
        "/d/same bytes": same_bytes,
        "/added": "+",
        "/deleted": "-",
        "/large": "+" if kind == "gcs" else "M",
        "/moved": "U",
        **{f"/{key}": "U" for key in retagged},
    }
    cli("backup", bucket.url, *flags(bucket, "source"))

    calls.made.clear()
    words = "restore", "latest", "--at", moment, "--delete", "--check-tags", "--target", bucket.url
    done = cli(*words, *flags(bucket, "target"))
    assert everything(bucket) == before
    assert "warning" not in done.err and repo.snapshots()[0].short_id in done.err
    amended = {"gcs": [], "azure": sorted([*retagged, "moved"])}.get(kind, retagged)
    damaged = {"d/same bytes", "deleted", "moved", "rewritten", "large", *retagged} & before.keys()
    assert calls.keys("write", "begin_parts") == sorted(damaged.difference(amended))
    assert calls.keys("amend") == amended

    calls.made.clear()
    cli(*words, "--verify", *flags(bucket, "target"))
    assert calls.keys("write", "begin_parts", "amend") == []
    restic.run(repo.url, "check", "--read-data")
    restic.run(repo.url, "restore", repo.snapshots()[0].id, "--target", out)
    assert {key: (out / key).read_bytes() for key in before} == {k: v[0] for k, v in before.items()}


@pytest.mark.parametrize("kind", SERVERS)
def test_tags_cost_requests_only_where_there_are_some(repo, new_bucket, calls, kind):
    bucket = new_bucket(kind)
    put_rich(bucket, "rich", b"1", kind)
    fill(bucket, {"plain": b"2", "d/plain": b"3"})
    first = back_up(repo, bucket).snapshot
    assert calls.keys("tags_of", "describe") == (["rich"] if kind in ("moto", "seaweed") else [])
    calls.made.clear()
    assert back_up(repo, bucket).snapshot.tree == first.tree
    assert {verb for verb, _ in calls.made} == {"list_items"}
    assert back_up(repo, bucket, check_tags=True).snapshot.tree == first.tree
    assert update(repo, bucket, "rich", "plain").snapshot.tree == first.tree
    assert calls.count("read") == 0


@pytest.mark.parametrize("way", ["check_tags", "update"])
def test_a_change_of_tags_alone_is_saved_without_a_download(repo, moto_bucket, calls, way):
    bucket, keys = moto_bucket, ["gains", "loses", "d/"]
    fill(bucket, {"gains": b"1", "loses": b"2", "d/": b""})
    retag(bucket, "loses", TAGS)
    back_up(repo, bucket)
    for key, tags in zip(keys, [{"ä": "1"}, {}, {"a": ""}], strict=True):
        retag(bucket, key, tags)
    calls.made.clear()
    result = (
        update(repo, bucket, *keys) if way == "update" else back_up(repo, bucket, check_tags=True)
    )
    assert [recorded(repo, key)["tags"] for key in keys] == ['{"ä":"1"}', "{}", '{"a":""}']
    assert (result.summary.files_changed, calls.count("read")) == (2, 0)
    assert content(repo, "latest", "/gains") == b"1"


def test_an_object_that_is_replaced_while_its_attributes_are_read_is_read_anew(repo, bucket, calls):
    bucket.put("f", b"old")
    back_up(repo, bucket)
    time.sleep(1.1)
    move_to_class(bucket, "f")
    calls.before = lambda verb, *_: verb == "describe" and bucket.put("f", b"the new one")
    assert content(repo, back_up(repo, bucket).snapshot, "/f") == b"the new one"


@pytest.mark.parametrize("is_hidden", [False, True], ids=["counted", "hidden as on AWS"])
def test_a_role_that_may_not_read_tags_gets_one_warning(
    repo, bucket, calls, warnings, monkeypatch, is_hidden
):
    for key in "abc":
        put_rich(bucket, key, b"1", "seaweed")
    if is_hidden:
        real = s3_bucket.attributes_in
        monkeypatch.setattr(s3_bucket, "attributes_in", lambda r, s: real({**r, "TagCount": 0}, s))
        monkeypatch.setattr(S3Bucket, "hides_tags", property(lambda _: True, lambda *_: None))
    calls.refuse(["tags_of"], *"abc")
    back_up(repo, bucket)
    assert len(warnings) == 1 and "tags cannot be read" in warnings[0]
    assert "tags" not in recorded(repo, "a")
    calls.refuse([])
    restore(repo, bucket, check_tags=True)  # What is not known is not taken for no tags.
    assert attributes(bucket, "a")["tags"] == TAGS
    back_up(repo, bucket, check_tags=True)
    known = recorded(repo, "a")["tags"]
    calls.refuse(["tags_of"], *"abc")
    update(repo, bucket, "a")
    assert "team" in known and recorded(repo, "a")["tags"] == known


@pytest.mark.parametrize("kind", SERVERS)
def test_a_change_of_class_alone_is_saved_without_a_download(repo, new_bucket, calls, kind):
    bucket = new_bucket(kind)
    fill(bucket, {"listed": b"1", "announced": b"2"})
    back_up(repo, bucket)
    time.sleep(1.1 if kind in ("moto", "seaweed") else 0)  # So that the copy has another time.
    move_to_class(bucket, "listed")
    move_to_class(bucket, "announced")
    calls.made.clear()
    update(repo, bucket, "announced")
    back_up(repo, bucket)
    classes = {recorded(repo, key)["storage-class"] for key in ("listed", "announced")}
    assert classes == {{"gcs": "COLDLINE", "azure": "COLD"}.get(kind, "GLACIER_IR")}
    assert (calls.count("read"), content(repo, "latest", "/listed")) == (0, b"1")


def test_an_archived_object_stays_and_is_archived_again_only_if_asked(
    repo, new_bucket, warnings, calls
):
    bucket, warm, cold = (new_bucket("moto") for _ in range(3))
    fill(bucket, {"f": b"1", "other": b"2"})
    back_up(repo, bucket)
    back_up(repo, bucket, exclude=["f"])
    bucket.client.copy_object(
        CopySource=where(bucket, "f"), StorageClass="GLACIER", **where(bucket, "f")
    )
    assert content(repo, back_up(repo, bucket).snapshot, "/f") == b"1"
    assert (restore(repo, bucket, verify=True).not_kept, calls.count("write")) == ({}, 0)
    assert restore(repo, warm).not_kept == {"storage-class": 1}
    assert "with_archive_class" in warnings[-1] and data_of(warm)["f"] == b"1"
    result = restore(repo, cold, with_archive_class=True, verify=True)
    assert (result.not_kept, result.files_verified) == ({}, 1)
    assert cold.client.head_object(**where(cold, "f"))["StorageClass"] == "GLACIER"


@pytest.fixture
def as_released(monkeypatch):
    """Make backups record what the first release did, until the returned function is called."""
    real, is_old = nodes.describing, [True]

    def describing(*arguments):
        node = real(*arguments)
        kept = {nodes.xattr_name(name) for name in descriptive(nodes.attributes_of(node))}
        xattrs = tuple(xattr for xattr in node.xattrs if xattr[0] in kept)
        return nodes.replace(node, xattrs=xattrs) if is_old else node

    for module in ("reader", "source"):
        monkeypatch.setattr(f"cloudrestic.files.bucket.{module}.describing", describing)
    return is_old.clear


@pytest.mark.parametrize("kind", SERVERS)
def test_an_older_snapshot_gains_the_attributes_without_a_download(
    repo, new_bucket, calls, as_released, kind
):
    bucket = new_bucket(kind)
    put_rich(bucket, "rich", b"1", kind)
    bucket.put("plain", b"2")
    back_up(repo, bucket)
    assert "storage-class" not in recorded(repo, "rich")
    as_released()
    calls.made.clear()
    upgraded = back_up(repo, bucket).snapshot
    assert (calls.count("read"), calls.count("describe")) == (0, 2 * (kind in ("moto", "seaweed")))
    calls.made.clear()
    back_up(repo, bucket)
    assert {verb for verb, _ in calls.made} == {"list_items"}
    assert upgraded.tree == back_up(repo, bucket, force=True).snapshot.tree


def test_a_rollback_to_an_older_snapshot_keeps_the_present_key(
    repo, moto_bucket, as_released, warnings
):
    put_rich(moto_bucket, "f", b"old", "moto")
    back_up(repo, moto_bucket)
    put_rich(moto_bucket, "f", b"newer", "moto")
    restore(repo, moto_bucket)
    assert (data_of(moto_bucket), attributes(moto_bucket, "f")["SSEKMSKeyId"]) == (
        {"f": b"old"},
        KMS_KEY,
    )
    assert "does not record" in warnings[0]


def test_a_key_that_a_rollback_removes_is_named_unless_the_bucket_gives_it(
    repo, moto_bucket, warnings
):
    bucket = versioned(moto_bucket)
    bucket.put("f", b"1")
    back_up(repo, bucket)
    bucket.put("f", b"1", ServerSideEncryption="aws:kms", SSEKMSKeyId=KMS_KEY)
    assert restore(repo, bucket).items_restored == 1
    assert "SSEKMSKeyId" not in attributes(bucket, "f") and "lose the encryption key" in warnings[0]
    default = {
        "ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms", "KMSMasterKeyID": KMS_KEY}
    }
    bucket.client.put_bucket_encryption(
        Bucket=bucket.bucket, ServerSideEncryptionConfiguration={"Rules": [default]}
    )
    bucket.put("f", b"1", ServerSideEncryption="aws:kms", SSEKMSKeyId=KMS_KEY)
    assert restore(repo, bucket).items_restored == 0


@pytest.mark.parametrize(
    ("origin", "kind", "lost", "kept"),
    [
        ("moto", "gcs", "encryption expires redirect tags", {"storage_class": "NEARLINE"}),
        ("moto", "azure", "encryption expires redirect", {"tier": "Cool", "tags": TAGS}),
        ("gcs", "seaweed", "custom-time", {"StorageClass": "STANDARD_IA"}),
        ("azure", "moto", "", {"StorageClass": "STANDARD_IA", "tags": TAGS}),
    ],
)
def test_across_clouds_the_summary_counts_what_is_not_kept(
    cli, repo, new_bucket, origin, kind, lost, kept
):
    source, target = new_bucket(origin), new_bucket(kind)
    put_rich(source, "rich", b"1", origin)
    source.put("plain", b"2")
    back_up(repo, source)
    words = "restore", "latest", "--verify", "--target", target.url, *flags(target, "target")
    summary = cli(*words, "--json").documents[-1]
    assert summary.get("not_kept", {}) == dict.fromkeys(lost.split(), 1)
    assert attributes(target, "rich").items() >= kept.items()
    again = cli(*words)
    assert "skipped 2 files" in again.out
    assert ("encryption of 1 object" in again.out, "may be weaker" in again.err) == (
        origin == "moto",
    ) * 2


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        (
            "moto",
            {"storage_class": "onezone_ia"},
            {"StorageClass": "ONEZONE_IA", "SSEKMSKeyId": KMS_KEY},
        ),
        ("moto", {"sse": "AES256"}, {"ServerSideEncryption": "AES256", "SSEKMSKeyId": None}),
        ("moto", {"sse": "none"}, {"ServerSideEncryption": None}),
        ("moto", {"sse_kms_key_id": f"{KMS_KEY}2"}, {"SSEKMSKeyId": f"{KMS_KEY}2"}),
        ("gcs", {"storage_class": "ARCHIVE"}, {"storage_class": "ARCHIVE"}),
        ("azure", {"storage_class": "hot"}, {"tier": "Hot"}),
    ],
)
def test_options_override_the_objects_that_are_written(repo, new_bucket, kind, options, expected):
    bucket = new_bucket(kind)
    for key in ("untouched", "deleted"):
        put_rich(bucket, key, b"1", kind)
    before = attributes(bucket, "untouched")
    back_up(repo, bucket)
    bucket.delete("deleted")
    assert restore(repo, with_options(bucket, **options), verify=True).items_restored == 1
    assert {name: attributes(bucket, "deleted").get(name) for name in expected} == expected
    assert attributes(bucket, "untouched") == before


@pytest.mark.parametrize("size", [1, 9 * MIB])
@pytest.mark.parametrize(
    ("name", "error"), [("tags", DENIED), ("storage-class", StoreError("cannot: no"))]
)
def test_an_attribute_that_is_refused_costs_no_object(
    repo, new_bucket, calls, warnings, name, error, size
):
    source, target = new_bucket("moto"), new_bucket("moto")
    put_rich(source, "f", data := noise(size), "moto")
    back_up(repo, source)

    def refuse(verb, *arguments):
        if verb in ("write", "begin_parts", "amend") and name in arguments[-1]:
            raise error

    calls.before = refuse
    assert restore(repo, target).not_kept == {name: 1}
    lost = {"tags": ["tags"], "storage-class": ["StorageClass"]}[name]
    assert without(attributes(target, "f"), lost) == without(attributes(source, "f"), lost)
    assert data_of(target) == {"f": data} and f"refuses {name}" in warnings[0]
    if name == "tags":
        with pytest.raises(RestoreIncompleteError):
            restore(repo, target, check_tags=True)


def test_an_object_whose_key_is_refused_is_not_written_without_it(repo, new_bucket, monkeypatch):
    source, target = new_bucket("moto"), new_bucket("seaweed")  # That one has no KMS.
    put_rich(source, "f", b"1", "moto")
    source.put("plain", b"2")
    back_up(repo, source)
    monkeypatch.setattr(s3_bucket, "_TRIES_TO_ENCRYPT", 0)
    with pytest.raises(RestoreIncompleteError) as raised:
        restore(repo, target)
    assert "set sse" in raised.value.result.problems[0].message
    assert data_of(target) == {"plain": b"2"}


def test_a_customer_key_is_needed_again_or_given_up_explicitly(repo, strict):
    service = strict("aws", "encrypted")
    plain, keyed, target = service.folder(), service.folder(), service.folder()
    with_options(keyed, sse_customer_key="A" * 43 + "=")
    plain.put("f", b"1")
    restore(repo, keyed, back_up(repo, plain).snapshot)
    back_up(repo, keyed)
    with pytest.raises(RestoreIncompleteError):
        restore(repo, target)
    assert data_of(target) == {}
    assert restore(repo, with_options(target, sse="none")).not_kept == {"encryption": 1}


def test_an_attribute_that_the_server_ignores_is_counted_and_fails_a_verification(repo, new_bucket):
    source = new_bucket("moto")
    for key in "ab":
        source.put(key, b"1", WebsiteRedirectLocation="/x")
    back_up(repo, source)
    assert restore(repo, new_bucket("seaweed")).not_kept == {"redirect": 2}
    with pytest.raises(RestoreIncompleteError) as raised:
        restore(repo, new_bucket("seaweed"), verify=True)
    assert "has another redirect" in raised.value.result.problems[0].message
    restore(repo, new_bucket("seaweed"), verify=True, exclude_xattr=["user.cloudrestic.redirect"])


def test_tags_that_changed_since_the_backup_stay_unless_they_are_checked(repo, bucket, calls):
    put_rich(bucket, "f", b"1", "seaweed")
    back_up(repo, bucket)
    retag(bucket, "f", {"newer": "1"})
    assert (restore(repo, bucket).items_skipped, changes(repo, bucket)) == (1, {})
    assert restore(repo, bucket, check_tags=True, dry_run=True).items_amended == 1
    assert attributes(bucket, "f")["tags"] == {"newer": "1"}
    result = restore(repo, bucket, check_tags=True, overwrite="if-changed")
    assert (result.items_amended, result.bytes_restored, calls.count("write")) == (1, 0, 0)
    assert attributes(bucket, "f")["tags"] == TAGS


def grants(bucket, key):
    return sorted(
        g["Permission"] for g in bucket.client.get_object_acl(**where(bucket, key))["Grants"]
    )


def test_acls_are_saved_and_put_back_only_if_asked(repo, moto_bucket, new_bucket, calls):
    bucket, other = moto_bucket, new_bucket("moto")
    bucket.put("public", b"1", ACL="public-read")
    bucket.put("private", b"2")
    back_up(repo, bucket)
    assert "acl" not in recorded(repo, "public")
    calls.made.clear()
    back_up(repo, bucket, with_acl=True)
    assert calls.count("read") == 0
    bucket.put("new", b"3", ACL="public-read")
    assert "AllUsers" in recorded(repo, "new", update(repo, bucket, "new").snapshot)["acl"]
    bucket.client.put_object_acl(ACL="public-read-write", **where(bucket, "private"))
    bucket.delete("public")
    assert changes(repo, bucket, with_acl=True) == {"/private": "U", "/public": "-"}
    assert restore(repo, bucket, with_acl=True).items_amended == 1
    assert (grants(bucket, "private"), grants(bucket, "public")) == (
        ["FULL_CONTROL"],
        ["FULL_CONTROL", "READ"],
    )
    assert (restore(repo, other).not_kept, grants(other, "public")) == (
        {"acl": 2},
        ["FULL_CONTROL"],
    )
    assert "acl" not in recorded(repo, "public", back_up(repo, bucket).snapshot)


@pytest.mark.parametrize("kind", ["moto", "seaweed"])
def test_a_retention_and_a_hold_are_set_only_if_asked(repo, new_bucket, kind):
    source, target = (versioned(new_bucket(kind), with_lock=True) for _ in range(2))
    until = (datetime.now(UTC) + timedelta(days=1)).replace(microsecond=0)
    locks = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": until}
    locks["ObjectLockLegalHoldStatus"] = "ON"
    source.put("f", b"1", ChecksumAlgorithm="SHA256", **locks)
    back_up(repo, source, with_acl=True)
    assert restore(repo, target, with_acl=True).not_kept == {"holds": 1, "retention": 1}
    assert "ObjectLockMode" not in target.client.head_object(**where(target, "f"))
    assert restore(repo, target, with_retention=True).items_amended == 1
    assert target.client.head_object(**where(target, "f")).items() >= locks.items()
    with pytest.raises(RestoreIncompleteError):  # This bucket has no Object Lock.
        restore(repo, new_bucket("seaweed"), with_retention=True)


def test_on_gcs_an_acl_and_a_retention_come_back(repo, new_bucket):
    source, target = new_bucket("gcs"), new_bucket("gcs")
    blob, until = gcs_blob(source, "f"), datetime(2040, 1, 1, tzinfo=UTC)
    blob.retention.mode, blob.retention.retain_until_time = "Unlocked", until
    blob.upload_from_string(b"1", predefined_acl="publicRead")
    back_up(repo, source, with_acl=True)
    assert restore(repo, target, with_acl=True, with_retention=True, verify=True).not_kept == {}
    (copy := gcs_blob(target, "f")).reload(projection="full")
    assert (copy.retention.retain_until_time, copy._properties["acl"][0]["entity"]) == (
        until,
        "allUsers",
    )


def test_on_gcs_holds_and_a_key_are_read_and_sent(monkeypatch):
    """The emulator drops both, so this looks at the library's blob."""
    from google.cloud.storage import Blob

    from cloudrestic_backends import Transport
    from cloudrestic_backends.bucket import open_bucket
    from cloudrestic_backends.gcs.attributes import attributes_in, describe_as
    from cloudrestic_backends.gcs.resources import resource_of

    blob, key, sent = Blob("f", None), "projects/p/locations/l/keyRings/r/cryptoKeys/k", []
    blob._set_properties({"kmsKeyName": f"{key}/cryptoKeyVersions/3", "temporaryHold": True})
    found = attributes_in(resource_of(blob))
    assert describe_as(Blob("g", None), found)._properties == {"kmsKeyName": key}
    monkeypatch.setattr(Blob, "patch", lambda blob, **_: sent.append(blob._properties))
    open_bucket("gs://bucket", {}, Transport()).amend("g", {"holds": found["holds"]})
    assert sent == [{"temporaryHold": True}]


def test_on_azure_a_listing_without_tags_keeps_those_that_are_known(
    repo, new_bucket, monkeypatch, warnings
):
    from cloudrestic_backends.azure.service import AzureService

    bucket, real = new_bucket("azure"), AzureService._page
    put_rich(bucket, "f", b"1", "azure")
    first = back_up(repo, bucket).snapshot

    def page(store, *arguments, **options):
        if "tags" in store._listed:
            raise DENIED
        return real(store, *arguments, **options)

    monkeypatch.setattr(AzureService, "_page", page)
    assert (
        back_up(repo, bucket).snapshot.tree
        == back_up(repo, bucket, force=True).snapshot.tree
        == first.tree
    )


def test_an_archived_object_of_another_version_is_replaced(repo, bucket, calls):
    bucket.put("f", b"1")
    back_up(repo, bucket)
    bucket.put("f", b"2")
    calls.refuse(["read"], "f", error=ArchivedError("cannot read it: it is archived"))
    assert (restore(repo, bucket).items_restored, data_of(bucket)) == (1, {"f": b"1"})


def test_on_azure_a_blob_that_was_archived_since_is_rehydrated(repo, new_bucket):
    (bucket := new_bucket("azure")).put("f", b"1")
    back_up(repo, bucket)
    bucket.blob("f").set_standard_blob_tier("Archive")
    assert (restore(repo, bucket).items_amended, data_of(bucket)) == (1, {"f": b"1"})


@pytest.fixture
def without_classes(repo, new_bucket, calls, monkeypatch):
    """A target that refuses the class of the 30 objects in the latest snapshot."""
    source = new_bucket("moto")
    for number in range(30):
        source.put(f"{number:02}", b"1", StorageClass="ONEZONE_IA")
    back_up(repo, source)

    def refuse(verb, *arguments):
        if verb == "write" and "storage-class" in arguments[-1]:
            raise StoreError("cannot write it: InvalidStorageClass")

    calls.before = refuse
    monkeypatch.setattr(cloudrestic.Settings, "budget", Budget(1))
    return with_options(new_bucket("moto"), connections="1")


def test_the_last_run_counts_what_earlier_runs_could_not_keep(
    repo, without_classes, time_up, calls
):
    time_up(8)
    with pytest.raises(OutOfTimeError):
        restore(repo, without_classes, max_duration=600)
    assert 0 < calls.count("write") < 8
    time_up(10**6)
    result = restore(repo, without_classes, max_duration=600)
    assert (result.not_kept, calls.count("write")) == ({"storage-class": 30}, 30)


def test_a_rerun_stops_rewriting_for_a_class_that_is_refused(repo, without_classes, monkeypatch):
    monkeypatch.setattr("cloudrestic.operations.restore.bucket.run._COMPARED_TOGETHER", 1)
    restore(repo, without_classes)
    result = restore(repo, without_classes)
    assert result.not_kept == {"storage-class": 30} and result.items_restored < 15


@pytest.mark.parametrize("kind", ["moto", "gcs", "azure"])
@pytest.mark.parametrize(
    "patterns",
    [
        {"include_xattr": ["user.cloudrestic.tags"]},
        {"exclude_xattr": ["*"]},
        {"exclude_xattr": ["*.meta.a"]},
    ],
    ids=["only tags", "none", "all but one"],
)
def test_an_attribute_that_the_patterns_leave_out_stays_as_the_target_has_it(
    repo, new_bucket, calls, kind, patterns
):
    bucket = new_bucket(kind)
    for key in ("untouched", "rewritten"):
        put_rich(bucket, key, b"old", kind)
    before = everything(bucket)
    back_up(repo, bucket)
    put_rich(bucket, "rewritten", b"newer", kind)
    assert restore(repo, bucket, verify=True, **patterns).not_kept == {}
    assert (everything(bucket), calls.keys("write")) == (before, ["rewritten"])


@pytest.mark.parametrize(
    ("flag", "request_"), [("check_tags", "tags_of"), ("with_acl", "access_of")]
)
def test_a_comparison_that_was_asked_for_and_is_refused_is_no_success(
    repo, moto_bucket, calls, flag, request_
):
    fill(moto_bucket, {"denied": b"1", "allowed": b"2"})
    back_up(repo, moto_bucket, with_acl=True)
    calls.refuse([request_], "denied")
    with pytest.raises(RestoreIncompleteError) as raised:
        restore(repo, moto_bucket, **{flag: True})
    assert [problem.path for problem in raised.value.result.problems] == [b"/denied"]
    with pytest.raises(cloudrestic.StorageError):
        changes(repo, moto_bucket, **{flag: True})


def test_tags_that_are_denied_on_some_keys_are_still_set_on_the_others(repo, new_bucket, calls):
    source, target = new_bucket(), with_options(new_bucket(), connections="1")
    for number in range(14):
        source.put(f"{number:02}", b"1", Tagging="a=b")
    back_up(repo, source)

    def refuse(verb, key, *arguments):
        if verb == "write" and key < "10" and "tags" in arguments[-1]:
            raise DENIED

    calls.before = refuse
    assert restore(repo, target).not_kept == {"tags": 10}


def test_tags_that_the_backup_could_not_read_are_counted_when_the_object_is_written(
    repo, bucket, calls
):
    for key in ("untouched", "deleted"):
        bucket.put(key, b"1", Tagging="a=b")
    calls.refuse(["tags_of"], "untouched", "deleted")
    back_up(repo, bucket)
    bucket.delete("deleted")
    assert restore(repo, bucket).not_kept == {"tags": 1}


def test_on_aws_a_few_objects_prove_the_right_to_tags_and_aes256_is_left_to_the_bucket(
    repo, moto_bucket, calls, monkeypatch
):
    monkeypatch.setattr(
        S3Connection, "is_on_aws", property(lambda _: True, lambda *_: None), raising=False
    )
    bucket = with_options(moto_bucket, connections="1")
    for key in "abc":
        bucket.put(key, b"1", ServerSideEncryption="AES256")
    back_up(repo, bucket)
    assert (calls.keys("tags_of"), recorded(repo, "c")["tags"]) == (["a"], "{}")
    bucket.delete("c")
    assert (restore(repo, bucket).not_kept, calls.keys("write")) == ({}, ["c"])
    assert "ServerSideEncryption" not in attributes(bucket, "c")


def test_an_object_whose_content_is_in_a_checkpoint_is_asked_for_its_tags_again(
    repo, new_bucket, calls, monkeypatch
):
    bucket = new_bucket("moto")
    bucket.put("a", b"content", Tagging="k=old")
    ((_, read_earlier),) = repo.ls(back_up(repo, bucket, host="earlier").snapshot)
    retag(bucket, "a", {"k": "new"})
    calls.made.clear()
    monkeypatch.setattr(Resumption, "take_file", lambda resumption, location: read_earlier)
    ((_, node),) = repo.ls(back_up(repo, bucket, check_tags=True).snapshot)
    assert (nodes.attributes_of(node)["tags"], calls.count("read")) == ('{"k":"new"}', 0)
