"""Lists the objects and the unfinished uploads of an S3 bucket."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any
from urllib.parse import unquote_plus

from cloudrestic_backends.base import Location, ObjectInfo, Unfinished
from cloudrestic_backends.bucket import After
from cloudrestic_backends.errors import NotFoundError
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore, follow
from cloudrestic_backends.s3.responses import describe
from cloudrestic_backends.s3.service import S3Service

_UPLOAD_MARKERS = ("KeyMarker", "UploadIdMarker")


class S3Listing(S3Service, PagedStore):
    """The methods of the S3 store that list."""

    def __init__(self, location: Location, options: Options) -> None:
        self._list_v1 = options.flag("list-objects-v1")
        self.listing_hint = (
            f"try the store option s3.list-objects-v1={str(not self._list_v1).lower()}"
        )
        super().__init__(location, options)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        root = self._address.prefix
        with self._translating("list", prefix):
            page, cursor = self._page(prefix, cursor)
            objects = [
                describe(item["Key"].removeprefix(root), item["Size"], item)
                for item in page.get("Contents", [])
                if item["Key"].startswith(root + prefix) and not item["Key"].endswith("/")
            ]
        return Page(objects, cursor)

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        root = self._address.prefix
        request: dict[str, Any] = {"Bucket": self._address.bucket, "Prefix": root + prefix}
        cursor: dict[str, Any] = {}
        cursors = []
        while True:
            with self._translating("list the uploads to", prefix):
                page: Mapping[str, Any] = self._client.list_multipart_uploads(**request, **cursor)
                uploads = [(item["Key"], item["UploadId"]) for item in page.get("Uploads", [])]
            for key, id in uploads:
                if key.startswith(root + prefix) and key != root:
                    yield Unfinished(key.removeprefix(root), id)
            if not page.get("IsTruncated", page.get("NextKeyMarker")):
                return
            cursor = {name: v for name in _UPLOAD_MARKERS if (v := page.get(f"Next{name}"))}
            if cursor in cursors:
                raise self.stuck_listing(prefix)
            cursors.append(cursor)

    def _as_listed(self, key: str) -> ObjectInfo:
        """Describe an object from a listing, for a server whose headers leave something out."""
        whole = self._address.prefix + key

        def page_at(cursor: Hashable | None) -> Page:
            page, cursor = self._page(key, cursor, Delimiter="/", MaxKeys=10)
            items = page.get("Contents", [])
            own = [describe(key, item["Size"], item) for item in items if item["Key"] == whole]
            return Page(own, None if items else cursor)  # The key comes first, after empty pages.

        with self._translating("read", key):
            for info in follow(page_at, lambda: self.stuck_listing(key)):
                return info
        raise NotFoundError(f"cannot read {self.url}/{key}: it is not listed")

    def _page(
        self, prefix: str, cursor: Hashable | None, **request: Any
    ) -> tuple[Mapping[str, Any], Hashable | None]:
        """Return one page of a listing, and the cursor of the next page.

        A directory bucket lists only whole folders, so the page may have keys without the prefix.
        """
        if self._address.is_directory_bucket:
            prefix = prefix[: prefix.rfind("/") + 1]
        request |= {"Bucket": self._address.bucket, "Prefix": self._address.prefix + prefix}
        if isinstance(cursor, After):
            request["Marker" if self._list_v1 else "StartAfter"] = self._address.prefix + cursor.key
        elif cursor is not None:
            request["Marker" if self._list_v1 else "ContinuationToken"] = cursor
        page = self._list(request)
        items = page.get("Contents", [])
        if not items and "IsTruncated" not in page and "Name" not in page:
            raise KeyError("ListBucketResult")
        if "EncodingType" not in page and self._encodes_unasked(page):
            for holder, field in _listed_names(page):
                holder[field] = unquote_plus(holder[field])
        token = page.get("NextContinuationToken") or page.get("NextMarker")
        if not page.get("IsTruncated", token):
            return page, None
        if token := token or (items[-1]["Key"] if items and self._list_v1 else None):
            return page, token
        raise self.stuck_listing(prefix)

    def _list(self, request: Mapping[str, Any]) -> Mapping[str, Any]:
        method = "list_objects" if self._list_v1 else "list_objects_v2"
        return self._connection.call(method, request)

    def _encodes_unasked(self, page: Mapping[str, Any]) -> bool:
        """Return whether the service percent-encodes listed keys without saying so.

        The test lists the decoded form of a name. If that returns the encoded name, which does not
        start with the requested prefix, then the service encodes.
        """
        if self._address.is_directory_bucket:
            return False
        names = (holder[field] for holder, field in _listed_names(page))
        if self._facts.encodes_unasked is None and (
            name := next((name for name in names if not name.startswith(unquote_plus(name))), None)
        ):
            request = {"Bucket": self._address.bucket, "Prefix": unquote_plus(name), "MaxKeys": 10}
            proof = self._list(request)
            keys = (item["Key"] for item in proof.get("Contents", []))
            self._facts.encodes_unasked = any(key.startswith(name) for key in keys)
        return bool(self._facts.encodes_unasked)


def _listed_names(page: Any) -> Iterator[tuple[dict[str, str], str]]:
    """Yield the mapping and the field name of each key or prefix in a listing."""
    yield from ((item, "Key") for item in page.get("Contents", []))
    yield from ((folder, "Prefix") for folder in page.get("CommonPrefixes", []))
    if "NextMarker" in page:
        yield page, "NextMarker"
