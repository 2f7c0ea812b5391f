"""The table of docs/guides/attributes.md: what an attribute becomes in another kind of bucket."""

import pytest

from cloudrestic.operations.restore.bucket.mapping import Target

KMS = {"encryption": "aws:kms", "encryption-key": "arn:key"}
HOLD = {"holds": "legal", "retention": "compliance 2040-01-01T00:00:00+00:00"}


def mapped(origin, service, recorded, overrides=(), **asked):
    target = Target(service, dict(overrides), service != "gs", 2 * 10**18, **asked)
    untagged = {} if origin == "gs" else {"tags": "{}"}
    wanted = target.wanted({"service": origin, **untagged, **recorded}, lambda name: True)
    return {name: v for name, v in wanted.planned.items() if v != "{}"}, " ".join(
        sorted(wanted.lost)
    )


@pytest.mark.parametrize(
    ("origin", "recorded", "service", "planned", "lost"),
    [
        ("aws", "ONEZONE_IA", "s3", "ONEZONE_IA", ""),
        ("aws", "ONEZONE_IA", "gs", "NEARLINE", ""),
        ("gs", "COLDLINE", "aws", "GLACIER_IR", ""),
        ("azure", "COLD", "gs", "COLDLINE", ""),
        ("azure", "HOT", "aws", None, ""),
        ("aws", "INTELLIGENT_TIERING", "azure", None, "storage-class"),
        ("aws", "DEEP_ARCHIVE", "aws", None, "storage-class"),
        ("gs", "ARCHIVE", "gs", None, "storage-class"),
    ],
)
def test_a_class_maps_to_its_like(origin, recorded, service, planned, lost):
    expected = {"storage-class": planned} if planned else {}
    assert mapped(origin, service, {"storage-class": recorded}) == (expected, lost)


def test_an_archive_class_maps_if_it_is_asked_for():
    found = mapped("azure", "aws", {"storage-class": "ARCHIVE"}, with_archive_class=True)
    assert found == ({"storage-class": "GLACIER"}, "")


@pytest.mark.parametrize(
    ("origin", "recorded", "service", "is_sent", "lost"),
    [
        ("aws", KMS, "aws", True, ""),
        ("aws", KMS, "s3", False, "encryption"),
        ("aws", KMS, "gs", False, "encryption"),
        ("aws", {"encryption": "AES256"}, "aws", False, ""),  # The bucket's default may be a key.
        ("aws", {"encryption": "AES256"}, "azure", False, ""),
        ("aws", {"encryption": "AES256"}, "s3", False, "encryption"),
        ("s3", {"encryption": "AES256"}, "s3", True, ""),
        ("azure", {"encryption": "scope", "encryption-key": "k"}, "azure", True, ""),
    ],
)
def test_encryption_is_kept_or_counted(origin, recorded, service, is_sent, lost):
    assert mapped(origin, service, recorded) == (recorded if is_sent else {}, lost)


def test_only_a_weaker_override_counts_as_a_loss():
    other_key = {"encryption": "kms", "encryption-key": "k"}
    assert mapped("aws", "gs", KMS, other_key) == (other_key, "")
    assert mapped("aws", "aws", KMS, {"encryption": "AES256"})[1] == "encryption"


def test_locks_map_between_s3_and_gcs_if_they_are_asked_for_and_still_last():
    assert mapped("aws", "aws", HOLD) == ({}, "holds retention")
    assert mapped("aws", "gs", HOLD, with_retention=True) == (HOLD | {"holds": "temporary"}, "")
    assert mapped("aws", "azure", HOLD, with_retention=True) == ({}, "holds retention")
    expired = {"retention": "compliance 2020-01-01T00:00:00+00:00"}
    assert mapped("aws", "aws", expired, with_retention=True) == ({}, "")


def test_azure_gets_the_tags_that_it_can_hold():
    assert mapped("aws", "azure", {"tags": '{"a":"b","c":"ä"}'}) == ({"tags": '{"a":"b"}'}, "tags")


@pytest.mark.parametrize("name", ["tags", "acl", "retention", "custom-time"])
@pytest.mark.parametrize(
    "text", ["[", "[" * 10**5, '{"a":1}', '{"\\ud800":""}', "compliance 0001-01-01"], ids=range(5)
)
def test_a_value_that_no_backup_writes_is_counted_as_lost(name, text):
    service = "gs" if name == "custom-time" else "aws"
    assert mapped(service, service, {name: text}, with_acl=True, with_retention=True) == ({}, name)
