"""Gives objects every attribute that a server supports, and reads them with vendors' clients."""

import uuid
from datetime import UTC, datetime

from cloudrestic.files.bucket.nodes import attributes_of
from tests.support.buckets import AzureFolder, GcsFolder, S3Folder

KMS_KEY = "arn:aws:kms:us-east-1:123456789012:key/one"
TAGS = {"team": "a b", "path": "x/y=z+1"}
_OF_S3 = (
    *("ContentType", "CacheControl", "Metadata", "StorageClass", "ExpiresString"),
    *("WebsiteRedirectLocation", "ServerSideEncryption", "SSEKMSKeyId", "BucketKeyEnabled"),
)


def where(folder, key):
    return {"Bucket": folder.bucket, "Key": f"{folder.prefix}/{key}"}


def versioned(folder, *, with_lock=False):
    """Return a folder in a new bucket of the same S3 server, which keeps versions."""
    client, name = folder.client, f"v{uuid.uuid4().hex}"
    client.create_bucket(Bucket=name, ObjectLockEnabledForBucket=with_lock)
    client.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    return S3Folder(client, bucket=name)


def put_rich(folder, key, data, kind):
    """Write an object with all that this kind of server can keep."""
    if kind == "gcs":
        blob = gcs_blob(folder, key)
        blob.storage_class, blob.custom_time = "NEARLINE", datetime(2020, 1, 2, 3, tzinfo=UTC)
        blob.metadata, blob.cache_control = {"a": "b"}, "no-cache"
        blob.upload_from_string(data, "text/rich")
    elif kind == "azure":
        from azure.storage.blob import ContentSettings, StandardBlobTier

        described = {"metadata": {"a": "b"}, "content_settings": ContentSettings("text/rich")}
        folder.blob(key).upload_blob(
            data, overwrite=True, tags=TAGS, standard_blob_tier=StandardBlobTier.COOL, **described
        )
    else:
        facts = {"Metadata": {"a": "b"}, "CacheControl": "no-cache", "StorageClass": "STANDARD_IA"}
        facts |= {"Expires": datetime(2031, 1, 1, tzinfo=UTC), "ServerSideEncryption": "AES256"}
        if kind == "moto":
            facts |= {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": KMS_KEY}
            facts |= {
                "BucketKeyEnabled": len(data) < 100
            }  # moto drops that from an upload in parts.
            facts |= {"WebsiteRedirectLocation": "/elsewhere"}
        folder.put(key, data, ContentType="text/rich", **facts)
        retag(folder, key, TAGS)


def gcs_blob(folder, key):
    return folder._bucket.blob(f"{folder.prefix}/{key}")


def retag(folder, key, tags):
    if isinstance(folder, AzureFolder):
        folder.blob(key).set_blob_tags(tags)
    elif isinstance(folder, GcsFolder):  # It has no tags, and its metadata serves as such.
        (blob := gcs_blob(folder, key)).metadata = tags or {"a": "gone"}
        blob.patch()
    elif tags:
        tag_set = [{"Key": name, "Value": value} for name, value in tags.items()]
        folder.client.put_object_tagging(Tagging={"TagSet": tag_set}, **where(folder, key))
    else:
        folder.client.delete_object_tagging(**where(folder, key))


def move_to_class(folder, key):
    """Move an object to the coldest class that can still be read."""
    if isinstance(folder, AzureFolder):
        folder.blob(key).set_standard_blob_tier("Cold")
    elif isinstance(folder, GcsFolder):
        blob = folder._bucket.get_blob(f"{folder.prefix}/{key}")
        data, copy = blob.download_as_bytes(), gcs_blob(folder, key)
        copy.storage_class = "COLDLINE"  # The emulator's rewrite ignores the class.
        copy.upload_from_string(data, blob.content_type)
    else:
        place = where(folder, key)
        facts = {"MetadataDirective": "REPLACE", "ContentType": "application/x-test"}
        folder.client.copy_object(CopySource=place, StorageClass="GLACIER_IR", **facts, **place)


def everything(folder):
    """Return each object's content and attributes."""
    return {key: (facts[0], attributes(folder, key)) for key, facts in folder.read().items()}


def attributes(folder, key):
    if isinstance(folder, AzureFolder):
        blob = folder.blob(key).get_blob_properties()
        found = {"tier": blob.blob_tier, "tags": folder.blob(key).get_blob_tags()}
        return found | {"metadata": blob.metadata, "type": blob.content_settings.content_type}
    if isinstance(folder, GcsFolder):
        blob = folder._bucket.get_blob(f"{folder.prefix}/{key}")
        names = "storage_class", "custom_time", "metadata", "cache_control", "content_type"
        return {name: getattr(blob, name) for name in names}
    head = folder.client.head_object(**where(folder, key))
    tags = folder.client.get_object_tagging(**where(folder, key))["TagSet"]
    found = {name: head[name] for name in _OF_S3 if head.get(name) not in (None, False, "STANDARD")}
    return found | {"tags": {tag["Key"]: tag["Value"] for tag in tags}}


def recorded(repo, key, snapshot="latest"):
    """Return the attributes that a snapshot has for a key."""
    return attributes_of(next(iter(repo.ls(snapshot, f"/{key}")))[1])
