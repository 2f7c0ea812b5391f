"""Sends the S3 requests that thaw objects, set their retention and list their versions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from botocore.exceptions import ClientError

from cloudrestic_backends.errors import (
    DeniedError,
    NoBucketError,
    NotFoundError,
    StoreError,
)
from cloudrestic_backends.lifecycle import Availability, Retention, Tier, Version
from cloudrestic_backends.s3 import failures, lifecycle_fields
from cloudrestic_backends.s3.responses import describe, version_markers, versions_in
from cloudrestic_backends.s3.service import S3Service


class S3Lifecycle(S3Service):
    """The `Lifecycle` methods of the S3 store."""

    archive_classes = lifecycle_fields.MAY_ARCHIVE
    auto_archive_classes = lifecycle_fields.AUTO_ARCHIVE

    def availability(self, key: str) -> Availability:
        with self._translating("read", key):
            return lifecycle_fields.availability_in(self._head(key))

    def thaw(self, key: str, tier: Tier, days: int) -> None:
        request: Any = {"Days": days, "GlacierJobParameters": {"Tier": tier.title()}}
        with self._translating("thaw", key):
            try:
                self._client.restore_object(RestoreRequest=request, **self._object(key))
            except ClientError as error:
                if failures.code_of(error) == "RestoreAlreadyInProgress":
                    return
                if not self._head(key).get("ArchiveStatus"):
                    raise
                del request["Days"]  # Intelligent-Tiering restores permanently, and rejects Days.
                self._client.restore_object(RestoreRequest=request, **self._object(key))

    def keeps_versions(self, deleted_key: str) -> bool:
        return self._facts.keeps_versions  # Asking the bucket would need another permission.

    def prepare_retention(self) -> None:
        try:
            with self._translating("ask for the Object Lock of", ""):
                answer = self._client.get_object_lock_configuration(Bucket=self._address.bucket)
        except NoBucketError:
            return self._create_bucket(ObjectLockEnabledForBucket=True)
        except DeniedError:
            return None  # If Object Lock is off, the first write fails.
        except NotFoundError:
            pass
        else:
            if answer.get("ObjectLockConfiguration", {}).get("ObjectLockEnabled") == "Enabled":
                return None
        raise StoreError(
            f"the bucket {self._address.bucket} has no Object Lock",
            "switch on its versioning and Object Lock, or let `cloudrestic init` create a new"
            " bucket",
        )

    def retention_of(self, key: str) -> Retention | None:
        with self._translating("read the retention of", key):
            try:
                answer = self._client.get_object_retention(**self._object(key))
            except ClientError as error:
                if "ObjectLockConfiguration" in failures.code_of(error):
                    return None
                raise
            return lifecycle_fields.retention_in(answer.get("Retention", {}))

    def retain(self, key: str, retention: Retention) -> None:
        fields: Any = lifecycle_fields.retention_fields(retention)
        with self._translating("set the retention of", key):
            self._client.put_object_retention(Retention=fields, **self._object(key))

    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        root = self._address.prefix
        request: dict[str, Any] = {"Bucket": self._address.bucket, "Prefix": root + prefix}
        request |= version_markers(cursor)
        with self._translating("list the versions of", prefix):
            page: Mapping[str, Any] = self._client.list_object_versions(**request)
            versions = [
                Version(
                    replace(
                        describe(v["Key"].removeprefix(root), v.get("Size", 0), v),
                        version=v["VersionId"],
                    ),
                    is_deletion=is_deletion,
                    is_latest=v.get("IsLatest", False),
                )
                for v, is_deletion in versions_in(page, root + prefix)
                if not v["Key"].endswith("/")
            ]
            is_last = not page["IsTruncated"]
        markers = page.get("NextKeyMarker"), page.get("NextVersionIdMarker")
        return versions, None if is_last else markers
