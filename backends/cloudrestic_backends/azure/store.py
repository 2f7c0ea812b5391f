"""Implements the store on Azure Blob Storage. It needs permissions on one container only."""

import base64
import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from azure.storage.blob import RehydratePriority, StandardBlobTier

from cloudrestic_backends.azure import failures
from cloudrestic_backends.azure.service import ARCHIVE, AzureService, stands_for_folder
from cloudrestic_backends.azure.upload import BlockUpload, new_upload_id
from cloudrestic_backends.base import Location, MultipartStore, ObjectInfo, Upload
from cloudrestic_backends.errors import DeniedError, LocationError, NoBucketError, NotFoundError
from cloudrestic_backends.lifecycle import Availability, Tier
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore

_MIB = 1 << 20
TIERS = ("HOT", "COOL", "COLD", ARCHIVE)


class AzureStore(AzureService, MultipartStore, PagedStore):
    """A store under a prefix of an Azure container. An object's version is its ETag.

    As in restic, the access tier applies to every file, except that only bulk data is archived.
    """

    class_option = "access-tier"
    archive_classes = (ARCHIVE,)
    lists_versions = False
    max_parts = 50_000

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.may_stripe = not options.has("connections")
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=_MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=_MIB)
        self.bulk_class = (options.text("access-tier") or "").upper()
        if self.bulk_class not in ("", *TIERS):
            raise LocationError(
                f"option azure.access-tier cannot be {options.text('access-tier')!r}",
                f"give one of {', '.join(map(str.title, TIERS))}",
            )
        self.has_bulk_options = self.bulk_class == ARCHIVE
        super().__init__(location, options)

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        self._upload(key, data, overwrite=not if_absent, **self._tier())

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        return self._download(key, offset, length)[0]

    def stat(self, key: str) -> ObjectInfo:
        properties = self._properties(key)
        if properties.size is None or properties.etag is None:
            listed = self._page(key, None, deep=True, size=1)[0]
            if not listed or listed[0].name != self._prefix + key:
                raise NotFoundError(f"cannot read {self.url}/{key}: it is not listed")
            properties = listed[0]
        return self._describe(key, properties)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        blobs, cursor = self._page(prefix, cursor, deep=True)
        files = (b for b in blobs if not (b.name.endswith("/") or stands_for_folder(b)))
        return Page([self._describe(b.name.removeprefix(self._prefix), b) for b in files], cursor)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._blob("delete", key) as blob:
                blob.delete_blob()

    def create(self, folders: Sequence[str]) -> None:
        try:
            self._page("", None, deep=True, size=1)
        except NoBucketError as missing:
            try:
                self._create_container()
            except DeniedError:
                missing.hint = "check its name, or create it first: these credentials may not"
                raise missing from None

    def begin_upload(self, key: str) -> Upload:
        return BlockUpload(self, key, new_upload_id(), self._tier())

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        def put(key: str, data: bytes) -> None:
            md5 = hashlib.md5(data + b"!", usedforsecurity=False).digest()
            headers = {"Content-MD5": base64.b64encode(md5).decode()}
            self._upload(key, data, overwrite=True, validate_content=False, headers=headers)

        return {"md5": put}

    def availability(self, key: str) -> Availability:
        properties = self._properties(key)
        if (properties.blob_tier or "").upper() != ARCHIVE:
            return Availability("ready")
        return Availability("thawing" if properties.archive_status else "archived")

    def thaw(self, key: str, tier: Tier, days: int) -> None:
        """Move a blob to the Hot tier. It stays there, as Azure makes no temporary copies."""
        priority = RehydratePriority.HIGH if tier == "expedited" else RehydratePriority.STANDARD
        with self._blob("thaw", key) as blob:
            try:
                blob.set_standard_blob_tier(StandardBlobTier.HOT, rehydrate_priority=priority)
            except failures.SDK_ERRORS as error:
                if failures.code_of(error) != "BlobBeingRehydrated":
                    raise

    def keeps_versions(self, deleted_key: str) -> bool:
        return self._facts.keeps_versions

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise LocationError(
            f"cloudrestic cannot use retention or earlier versions in {self.url}",
            "these work only with S3 and GCS buckets",
        )

    prepare_retention = retention_of = retain = list_versions = _refuse

    def _tier(self) -> dict[str, Any]:
        """Return the argument that gives a new blob its access tier."""
        if self._write_options.retention:
            self._refuse()
        is_set = self.bulk_class and (self.bulk_class != ARCHIVE or self._write_options.is_bulk)
        return {"standard_blob_tier": StandardBlobTier(self.bulk_class.title())} if is_set else {}

    def _create_container(self) -> None:
        with self._translating("create the container of", ""):
            try:
                self._container.create_container()
            except failures.SDK_ERRORS as error:
                if failures.code_of(error) != "ContainerAlreadyExists":
                    raise
