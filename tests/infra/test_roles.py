"""The IAM roles in the SAM template allow what each function needs, and no more."""

import pytest

from tests.support.iam import ACCOUNT, FUNCTIONS, REGION, SECRET, Template, listed, needed

PREFIXES = {"SourcePrefix": "in/", "RepositoryPrefix": "repo/"}
TARGETS = {
    "RestoreBucket": "restores",
    "RestorePrefix": "out/",
    "MirrorBucket": "mirrors",
    "MirrorPrefix": "out/",
}
STACK = Template(**PREFIXES, **TARGETS)
WRITES = ["PutObject", "CreateMultipartUpload", "UploadPart", "AbortMultipartUpload"]
both = pytest.mark.parametrize("function", FUNCTIONS)


def may(function, operation, path, stack=STACK, **params):
    bucket, _, key = path.partition("/")
    rights = needed("s3", operation, {"Bucket": bucket, "Key": key, "Prefix": key, **params})
    return all(stack.allows(function, *right) for right in rights)


@both
def test_both_read_and_add_to_the_repository(function):
    for operation in ["ListObjectsV2", "GetObject", "HeadObject", *WRITES]:
        assert may(function, operation, "repository/repo/data/00/0011")
    for key in ["locks/0011", "cloudrestic/checkpoints/0011", "cloudrestic/bundles/index/0011"]:
        assert may(function, "DeleteObject", f"repository/repo/{key}")


@pytest.mark.parametrize("key", ["snapshots/0011", "index/0011", "data/00/0011"])
def test_only_maintenance_deletes_backups(key):
    assert not may("backup", "DeleteObject", f"repository/repo/{key}")
    assert may("maintenance", "DeleteObject", f"repository/repo/{key}")


def test_only_maintenance_sees_abandoned_uploads():
    assert not may("backup", "ListMultipartUploads", "repository/repo/")
    assert may("maintenance", "ListMultipartUploads", "repository/repo/")


@both
@pytest.mark.parametrize("key", ["config", "keys/0011", "cloudrestic/settings"])
def test_nobody_deletes_what_opens_the_repository(function, key):
    assert not may(function, "DeleteObject", f"repository/repo/{key}")


def test_keys_stay_even_if_the_repository_is_named_as_a_target():
    stack = Template(RestoreBucket="repository")
    assert not may("maintenance", "DeleteObject", "repository/keys/0011", stack)
    assert not may("maintenance", "DeleteObject", "repository/config", stack)


@both
def test_nobody_removes_versions_or_changes_the_bucket(function):
    assert not may(function, "DeleteObject", "repository/repo/locks/0011", VersionId="1")
    for action in ["PutBucketVersioning", "PutLifecycleConfiguration", "PutBucketPolicy"]:
        assert not STACK.allows(function, f"s3:{action}", "arn:aws:s3:::repository")


def test_one_forbidden_key_spoils_a_batch():
    objects = [{"Key": "repo/locks/0011"}, {"Key": "repo/index/0011"}]
    assert may("backup", "DeleteObjects", "repository", Delete={"Objects": objects[:1]})
    assert not may("backup", "DeleteObjects", "repository", Delete={"Objects": objects})


@both
def test_nothing_beside_the_repository_is_touched(function):
    for operation in ["GetObject", "PutObject", "DeleteObject"]:
        assert not may(function, operation, "repository/repo2/locks/0011")


@both
def test_the_repository_refuses_plain_http(function):
    config = "arn:aws:s3:::repository/repo/config"
    assert not STACK.allows(function, "s3:GetObject", config, {"aws:SecureTransport": "false"})


def test_backup_only_reads_the_source_and_only_under_its_prefix():
    for operation in ["ListObjectsV2", "GetObject", "HeadObject"]:
        assert may("backup", operation, "source/in/a")
    for operation in [*WRITES, "DeleteObject"]:
        assert not may("backup", operation, "source/in/a")
    assert not may("backup", "GetObject", "source/inner/a")


def test_maintenance_has_no_access_to_the_source():
    for operation in ["ListObjectsV2", "DeleteObject", *WRITES]:
        assert not may("maintenance", operation, "source/in/a")
    assert not STACK.allows("maintenance", "s3:GetObject", "arn:aws:s3:::source/in/a")


@pytest.mark.parametrize("bucket", ["restores", "mirrors"])
def test_targets_are_open_to_maintenance_alone_and_only_when_named(bucket):
    for operation in ["ListObjectsV2", "HeadObject", "DeleteObject", *WRITES]:
        assert may("maintenance", operation, f"{bucket}/out/a")
        assert not may("backup", operation, f"{bucket}/out/a")
        assert not may("maintenance", operation, f"{bucket}/out/a", Template())
    assert not may("maintenance", "PutObject", f"{bucket}/other")


def test_a_copy_takes_rights_at_both_ends():
    assert may("maintenance", "CopyObject", "mirrors/out/a", CopySource="repository/repo/config")
    assert not may("maintenance", "CopyObject", "mirrors/out/a", CopySource="source/in/a")


@both
def test_only_the_named_password_can_be_read(function):
    parameter = f"arn:aws:ssm:{REGION}:{ACCOUNT}:parameter/password"
    in_ssm = Template(PasswordSecretArn=parameter)
    [from_secret] = needed("secretsmanager", "GetSecretValue", {"SecretId": SECRET})
    [from_ssm] = needed("ssm", "GetParameter", {"Name": parameter})
    assert STACK.allows(function, *from_secret) and not STACK.allows(function, *from_ssm)
    assert in_ssm.allows(function, *from_ssm) and not in_ssm.allows(function, *from_secret)


@pytest.mark.parametrize(
    ("purpose", "readers", "writers"),
    [
        ("Source", {"backup"}, set()),
        ("Password", {*FUNCTIONS}, set()),
        ("Repository", {*FUNCTIONS}, {*FUNCTIONS}),
        ("Restore", {"maintenance"}, {"maintenance"}),
        ("Mirror", {"maintenance"}, {"maintenance"}),
    ],
)
def test_a_kms_key_serves_those_who_need_it(purpose, readers, writers):
    key = f"arn:aws:kms:{REGION}:{ACCOUNT}:key/1"
    stack = Template(**{f"{purpose}KmsKeyArn": key})
    assert {f for f in FUNCTIONS if stack.allows(f, "kms:Decrypt", key)} == readers
    assert {f for f in FUNCTIONS if stack.allows(f, "kms:GenerateDataKey", key)} == writers


@both
def test_no_right_is_granted_by_a_bare_wildcard(function):
    for statement in STACK.statements(function):
        if statement["Effect"] == "Allow":
            assert "*" not in "".join(listed(statement["Action"]))
            assert "*" not in listed(statement["Resource"])


@pytest.mark.parametrize("call", [("s3", "PutBucketPolicy"), ("sts", "AssumeRole")])
def test_an_unknown_call_is_not_waved_through(call):
    with pytest.raises(NotImplementedError):
        needed(*call, {"Bucket": "repository"})


def test_with_object_lock_both_can_retain_and_neither_can_lift_it():
    stack, pack = Template(ObjectLock="true"), "repository/data/00/0011"
    assert may("backup", "PutObject", pack, stack, ObjectLockMode="GOVERNANCE")
    assert not may("backup", "PutObject", pack, Template(), ObjectLockMode="GOVERNANCE")
    assert all(may("maintenance", f"{verb}ObjectRetention", pack, stack) for verb in ("Get", "Put"))
    for function in FUNCTIONS:
        assert not stack.allows(function, "s3:BypassGovernanceRetention", f"arn:aws:s3:::{pack}")


def test_backup_reads_tags_and_old_versions_and_acls_only_if_asked():
    for operation in ["GetObjectTagging", "GetObject", "ListObjectVersions", "GetBucketVersioning"]:
        assert may("backup", operation, "source/in/a")
        assert may("backup", operation, "source/in/a", VersionId="1")
    assert not may("backup", "PutObjectTagging", "source/in/a")
    assert not may("backup", "GetObjectAcl", "source/in/a")
    assert may("backup", "GetObjectAcl", "source/in/a", Template(WithAcl="true"))


def test_a_restore_sets_tags_and_acls_and_locks_only_if_asked():
    key, with_acl = "restores/out/a", Template(WithAcl="true", **TARGETS)
    assert may("maintenance", "PutObject", key, Tagging="a=b")
    assert all(may("maintenance", f"{v}ObjectTagging", key) for v in ("Get", "Put", "Delete"))
    for operation in ["PutObjectAcl", "PutObjectRetention", "PutObjectLegalHold"]:
        assert (
            may("maintenance", operation, key),
            may("maintenance", operation, key, with_acl),
        ) == (False, True)


@pytest.mark.parametrize("with_acl", ["true", "false"])
def test_changes_that_no_listing_shows_are_delivered(with_acl):
    kinds = Template(WithAcl=with_acl).properties("ChangeRule")["EventPattern"]["detail-type"]
    assert {"Object Tags Added", "Object Tags Deleted", "Object Storage Class Changed"} < {*kinds}
    assert ("Object ACL Updated" in kinds) == (with_acl == "true")
