"""Implements the store on Google Cloud Storage. It needs permissions on objects only."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from cloudrestic_backends.base import (
    Copied,
    Location,
    MultipartStore,
    ObjectInfo,
    Store,
    Unfinished,
    Upload,
)
from cloudrestic_backends.errors import DeniedError, LocationError, NoBucketError
from cloudrestic_backends.gcs import failures
from cloudrestic_backends.gcs.resources import nanoseconds, time_in
from cloudrestic_backends.gcs.service import ANY_TYPE, FIELDS, GcsService, crc32c_of
from cloudrestic_backends.gcs.upload import (
    MAX_SOURCES,
    Composition,
    delete_parts,
    new_upload_id,
    unfinished_compositions,
)
from cloudrestic_backends.lifecycle import Retention, Version
from cloudrestic_backends.options import Options

_MIB = 1 << 20
_CLASSES = ["", "STANDARD", "NEARLINE", "COLDLINE", "ARCHIVE"]


class GcsStore(GcsService, MultipartStore):
    """A store under a prefix of a GCS bucket. An object's version is its generation."""

    max_parts = MAX_SOURCES

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.may_stripe = not options.has("connections")
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=_MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=_MIB)
        self._region = options.text("region") or "us"
        self.bulk_class = (options.text("storage-class") or "").upper()
        if self.bulk_class not in _CLASSES:
            raise LocationError(
                f"option gs.storage-class cannot be {self.bulk_class!r}",
                f"give one of {', '.join(_CLASSES[1:])}",
            )
        self.has_bulk_options = bool(self.bulk_class)
        super().__init__(location, options)

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        self._put(self._new(key), key, data, if_absent)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        return self._download(key, self._generation, offset, length).data

    def stat(self, key: str) -> ObjectInfo:
        with self._translating("read", key):
            return self._describe(self._resource(key))

    def create(self, folders: Sequence[str]) -> None:
        try:
            self.list_page(f"{folders[0]}/" if folders else "", None)
        except NoBucketError as missing:
            self._create_bucket(missing)

    def _create_bucket(self, missing: NoBucketError, **features: bool) -> None:
        missing.hint = "check its name; to have it created, set GOOGLE_PROJECT_ID"
        if self._client.project:
            # Many organizations refuse a bucket whose objects can have their own ACLs.
            self._bucket.iam_configuration.uniform_bucket_level_access_enabled = True
            with suppress(DeniedError), self._translating("create the bucket of", ""):
                self._client.create_bucket(
                    self._bucket,
                    location=self._region,
                    user_project=self._user_project,
                    **features,
                    **self._one_try,
                )
                return
            missing.hint = (
                "check its name, or create it first: these credentials may not create buckets"
            )
        raise missing

    def begin_upload(self, key: str) -> Upload:
        return Composition(self, key, new_upload_id(), partial(self._new, key))

    def can_copy_from(self, source: Store) -> bool:
        return (
            isinstance(source, GcsStore)
            and source._client.api_endpoint == self._client.api_endpoint
        )

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        assert isinstance(source, GcsStore)
        # The library bills a copy to the project of its target only.
        payer = self._user_project or source._user_project
        blob, token = self._new(key, self._client.bucket(self._bucket.name, payer)), None
        blob.content_type = ANY_TYPE  # Given any metadata, a copy takes none from its source.
        with self._translating("copy to", key):
            # A copy between locations or storage classes takes several requests.
            while token := blob.rewrite(source._blob(source_key), token, **self._one_try)[0]:
                continue
        return Copied()

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        return unfinished_compositions(self)

    def abort_upload(self, upload: Unfinished) -> None:
        delete_parts(self, upload.id)

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        return {
            "crc32c": lambda key, data: self._upload(
                self._blob(key), key, data, crc32c_of(data + b"!")
            )
        }

    def prepare_retention(self) -> None:
        """Create the bucket with object retention if it is missing.

        An existing bucket is not checked, as that needs an extra permission. If it cannot retain
        objects, the first write fails.
        """
        try:
            self.list_page("keys/", None)
        except NoBucketError as missing:
            self._bucket.versioning_enabled = True
            self._create_bucket(missing, enable_object_retention=True)

    def retention_of(self, key: str) -> Retention | None:
        blob = self._blob(key)
        with self._translating("read the retention of", key):
            blob.reload(**self._one_try)
            return retention_in(blob)

    def retain(self, key: str, retention: Retention) -> None:
        blob = self._blob(key)
        _set_retention(blob, retention)
        with self._translating("set the retention of", key):
            try:
                blob.patch(**self._one_try)
            except failures.SDK_ERRORS as error:
                if retention.mode != "compliance" or failures.status_of(error) not in (400, 403):
                    raise
                # Locking an unlocked retention needs this flag, and an extra permission.
                blob.patch(override_unlocked_retention=True, **self._one_try)

    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        start, versions = self._prefix + prefix, []
        with self._translating("list", prefix):
            page, _, cursor = self._page(start, cursor, FIELDS, versions="true")
            for each in (each for each in page if not each["name"].endswith("/")):
                end = nanoseconds(time_in(each, "timeDeleted"))
                versions.append(Version(self._describe(each), is_latest=not end, ended_ns=end))
        return versions, cursor

    def _new(self, key: str, bucket: Any = None) -> Any:
        """Return a blob to write, with its storage class and retention.

        If bulk data has its own class, all other objects are STANDARD, even if the bucket's default
        class is a cold one.
        """
        blob = (bucket or self._bucket).blob(self._prefix + key)
        if self.bulk_class:
            blob.storage_class = self.bulk_class if self._write_options.is_bulk else "STANDARD"
        if self._write_options.retention:
            _set_retention(blob, self._write_options.retention)
        return blob


def retention_in(blob: Any) -> Retention | None:
    mode, until = blob.retention.mode, blob.retention.retain_until_time
    if not (mode and until):
        return None
    return Retention("compliance" if mode == "Locked" else "governance", nanoseconds(until))


def _set_retention(blob: Any, retention: Retention) -> None:
    until = datetime.fromtimestamp(retention.until_ns // 10**9, UTC)
    blob.retention.mode = "Locked" if retention.mode == "compliance" else "Unlocked"
    blob.retention.retain_until_time = until
