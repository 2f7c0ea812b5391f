"""Fixtures for source and target buckets, which are filled and read with the vendors' clients."""

import uuid
from collections import Counter

import pytest
from google.auth.credentials import AnonymousCredentials
from google.cloud import storage

from cloudrestic import BackupOptions, RestoreOptions
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic_backends import DeniedError
from cloudrestic_backends.azure.bucket import AzureBucket
from cloudrestic_backends.bucket import Bucket
from cloudrestic_backends.gcs.bucket import GcsBucket
from cloudrestic_backends.s3.bucket import S3Bucket

HEADERS = {"ContentType": "content_type", "ContentEncoding": "content_encoding"}


class S3Folder:
    def __init__(self, client, prefix=None, bucket="backups"):
        self.client, self.bucket = client, bucket
        self.prefix = prefix or uuid.uuid4().hex
        self.url = f"s3://{bucket}/{self.prefix}"
        self.options = {"s3.endpoint": client.meta.endpoint_url}

    def put(self, key, data=b"", **facts):
        facts.setdefault("ContentType", "application/x-test")
        self.client.put_object(Bucket=self.bucket, Key=f"{self.prefix}/{key}", Body=data, **facts)

    def delete(self, key):
        self.client.delete_object(Bucket=self.bucket, Key=f"{self.prefix}/{key}")

    def read(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=f"{self.prefix}/"
        )
        found = {}
        for key in (item["Key"] for page in pages for item in page.get("Contents", [])):
            got = self.client.get_object(Bucket=self.bucket, Key=key)
            facts = [got["Body"].read(), *map(got.get, HEADERS), got["Metadata"]]
            found[key.removeprefix(f"{self.prefix}/")] = tuple(facts)
        return found

    def uploads(self):
        page = self.client.list_multipart_uploads(Bucket=self.bucket, Prefix=f"{self.prefix}/")
        return page.get("Uploads", [])


class GcsFolder:
    def __init__(self):
        self._bucket = storage.Client("test", AnonymousCredentials()).bucket("backups")
        self.prefix = uuid.uuid4().hex
        self.url = f"gs://backups/{self.prefix}"
        self.options = {}

    def put(self, key, data=b"", **facts):
        blob = self._bucket.blob(f"{self.prefix}/{key}")
        blob.content_encoding, blob.metadata = facts.get("ContentEncoding"), facts.get("Metadata")
        blob.upload_from_string(data, facts.get("ContentType", "application/x-test"))

    def delete(self, key):
        self._bucket.blob(f"{self.prefix}/{key}").delete()

    def read(self):
        found = {}
        for blob in self._bucket.list_blobs(prefix=f"{self.prefix}/"):
            facts = [
                *(getattr(blob, name) or None for name in HEADERS.values()),
                blob.metadata or {},
            ]
            data = blob.download_as_bytes(raw_download=True) if blob.size else b""
            found[blob.name.removeprefix(f"{self.prefix}/")] = (data, *facts)
        return found


class AzureFolder:
    def __init__(self, container):
        self.container, self.prefix, self.options = container, uuid.uuid4().hex, {}
        self.url = f"azure:backups:/{self.prefix}"

    def blob(self, key):
        return self.container.get_blob_client(f"{self.prefix}/{key}")

    def put(self, key, data=b"", **facts):
        from azure.storage.blob import ContentSettings

        settings = ContentSettings(
            facts.get("ContentType", "application/x-test"), facts.get("ContentEncoding")
        )
        self.blob(key).upload_blob(
            data, overwrite=True, content_settings=settings, metadata=facts.get("Metadata")
        )

    def delete(self, key):
        self.blob(key).delete_blob()

    def read(self):
        found = {}
        for blob in self.container.list_blobs(f"{self.prefix}/", include=["metadata"]):
            key = blob.name.removeprefix(f"{self.prefix}/")
            data = self.blob(key).download_blob(decompress=False).readall() if blob.size else b""
            headers = (getattr(blob.content_settings, name) or None for name in HEADERS.values())
            found[key] = (data, *headers, blob.metadata or {})
        return found


def fill(folder, objects):
    for key, data in objects.items():
        folder.put(key, data)


def back_up(repo, folder, **options):
    return repo.backup(folder.url, BackupOptions(source_options=folder.options, **options))


def update(repo, folder, *keys, **options):
    chosen = BackupOptions(source_options=folder.options, **options)
    return repo.backup_keys(folder.url, keys, chosen)


def restore(repo, folder, snapshot="latest", **options):
    chosen = RestoreOptions(target_options=folder.options, **options)
    return repo.restore(snapshot, folder.url, chosen)


def content(repo, snapshot, path):
    ((_, node),) = repo.ls(snapshot, path)
    return b"".join(repo.cat("blob", id.hex()) for id in node.blob_ids())


def data_of(folder):
    return {key: facts[0] for key, facts in folder.read().items()}


@pytest.fixture
def new_bucket(request, monkeypatch):
    monkeypatch.setenv("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    use = request.getfixturevalue
    kinds = {
        "seaweed": lambda: S3Folder(use("s3").client),
        "moto": lambda: S3Folder(use("moto")[1]),
        "gcs": lambda: use("gcs") and GcsFolder(),
        "azure": lambda: AzureFolder(use("azure")),
    }
    return lambda kind="seaweed": kinds[kind]()


@pytest.fixture
def bucket(new_bucket):
    return new_bucket()


class Calls:
    """Records the calls to source and target buckets. Calls to the repository are left out."""

    def __init__(self):
        self.made = []
        self.before = lambda verb, *arguments: None

    def count(self, verb):
        return Counter(v for v, _ in self.made)[verb]

    def refuse(self, verbs, *keys, error=None):
        def before(verb, subject, *_):
            if verb in verbs and getattr(subject, "key", subject) in keys:
                raise error or DeniedError("cannot do it: Access Denied")

        self.before = before

    def keys(self, *verbs):
        """Return the sorted keys that these calls were about."""
        subjects = (arguments[0] for verb, arguments in self.made if verb in verbs)
        return sorted(getattr(subject, "key", subject) for subject in subjects)

    @property
    def bytes_read(self):
        return sum(arguments[2] for verb, arguments in self.made if verb == "read")


@pytest.fixture
def calls(monkeypatch):
    calls = Calls()

    def watched(verb, method):
        def call(bucket, *arguments, **options):
            calls.before(verb, *arguments)
            calls.made.append((verb, arguments))
            return method(bucket, *arguments, **options)

        return call

    for kind in (S3Bucket, GcsBucket, AzureBucket):
        monkeypatch.setattr(kind, "read_together", Bucket.read_together)
        for verb in (
            "list_items",
            "describe",
            "read",
            "write",
            "begin_parts",
            "tags_of",
            "access_of",
            "amend",
        ):
            monkeypatch.setattr(kind, verb, watched(verb, getattr(kind, verb)))
    return calls


@pytest.fixture
def time_up(monkeypatch):
    """Return a function that makes a time limit expire after `n` steps of progress."""
    note, steps = TimeLimit.note_progress, [1]

    def counting(limit, **options):
        limit.steps = getattr(limit, "steps", 0) + 1
        note(limit, **options)

    def elapsed(limit):
        return limit._up if limit.is_set and getattr(limit, "steps", 0) >= steps[0] else 0.0

    def use(count):
        steps[0] = count
        monkeypatch.setattr(TimeLimit, "note_progress", counting)
        monkeypatch.setattr(TimeLimit, "_elapsed", property(elapsed))

    return use
