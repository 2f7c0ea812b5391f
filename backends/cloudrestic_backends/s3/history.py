"""Lists the old versions and the delete markers of an S3 bucket that is the source of a backup."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cloudrestic_backends.bucket import Item
from cloudrestic_backends.errors import NotFoundError
from cloudrestic_backends.history import HistoryPage, ObjectVersion, VersionedBucket
from cloudrestic_backends.s3.responses import describe, item_of, version_markers, versions_in
from cloudrestic_backends.s3.service import S3Service


class S3History(S3Service, VersionedBucket):
    """The `VersionedBucket` methods of the S3 bucket."""

    def has_versioning(self) -> bool:
        with self._translating("ask for the versioning of", ""):
            return bool(
                self._client.get_bucket_versioning(Bucket=self._address.bucket).get("Status")
            )

    def version_lifetime(self) -> int | None:
        rules: Sequence[Mapping[str, Any]] = ()
        with suppress(NotFoundError), self._translating("ask for the lifecycle rules of", ""):
            answer = self._client.get_bucket_lifecycle_configuration(Bucket=self._address.bucket)
            rules = answer.get("Rules", ())
        ours, days = self._address.prefix, []
        for rule in rules:
            filter, expiry = rule.get("Filter", rule), rule.get("NoncurrentVersionExpiration")
            theirs = filter.get("And", filter).get("Prefix", "")
            overlaps = ours.startswith(theirs) or theirs.startswith(ours)
            if expiry and overlaps and rule.get("Status") == "Enabled":
                days.append(expiry.get("NoncurrentDays", 0))
        return min(days, default=None)

    def list_history(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> HistoryPage:
        request: dict[str, Any] = {} if deep else {"Delimiter": "/"}
        return self._history_page(prefix, request | version_markers(cursor))

    def revisions_before(self, item: Item, count: int) -> Sequence[str]:
        markers = version_markers((self._address.prefix + item.key, item.revision))
        page = self._history_page(item.key, markers | {"MaxKeys": count})
        return [v.item.revision for v in page.versions if v.item.key == item.key]

    def _history_page(self, prefix: str, request: Mapping[str, Any]) -> HistoryPage:
        root = self._address.prefix
        start, versions = root + prefix, []
        with self._translating("list the versions of", prefix):
            page: Mapping[str, Any] = self._client.list_object_versions(
                Bucket=self._address.bucket, Prefix=start, **request
            )
            for v, is_deletion in versions_in(page, start):
                info = describe(v["Key"].removeprefix(root), v.get("Size", 0), v)
                if not info.modified_ns:
                    raise KeyError("LastModified")
                item = replace(item_of(info), revision=v["VersionId"])
                is_latest = v.get("IsLatest", False)
                versions.append(ObjectVersion(item, info.modified_ns, is_deletion, is_latest))
            prefixes = (folder["Prefix"] for folder in page.get("CommonPrefixes", []))
            folders = [name.removeprefix(root) for name in prefixes if name.startswith(start)]
            if not page["IsTruncated"]:
                return HistoryPage(versions, folders, None)
            last_key = page["NextKeyMarker"]
        cursor = last_key, page.get("NextVersionIdMarker")
        return HistoryPage(versions, folders, cursor, last_key.removeprefix(root))
