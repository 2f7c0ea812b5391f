"""Paging through a listing, on services that get it wrong too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cloudrestic_backends.errors import StoreError

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_MAX_IDLE_PAGES = 10_000  # Pages of nothing but delete markers are empty, and legal.


def list_pages(
    client: "S3Client", bucket: str, prefix: str, *, v1: bool
) -> Iterator[Sequence[Mapping[str, Any]]]:
    """Every page, or an error: a listing never ends early or goes round in circles quietly."""
    request: dict[str, Any] = {"Bucket": bucket, "Prefix": prefix}
    tokens = set()
    idle_pages = 0
    last_key: str | None = None
    while True:
        page: Mapping[str, Any]
        page = client.list_objects(**request) if v1 else client.list_objects_v2(**request)
        items = page.get("Contents", [])
        if "IsTruncated" not in page and "Name" not in page and not items:
            raise StoreError(
                f"cannot list the bucket {bucket}: the answer is not an S3 listing",
                "check the endpoint and its port",
            )
        yield items
        if not page.get("IsTruncated"):
            return
        previous_key, last_key = last_key, items[-1].get("Key") if items else last_key
        idle_pages = idle_pages + 1 if last_key == previous_key else 0
        token = (page.get("NextMarker") or last_key) if v1 else page.get("NextContinuationToken")
        if not token or token in tokens or idle_pages > _MAX_IDLE_PAGES:
            raise StoreError(
                f"cannot list the bucket {bucket}: the server's pages do not advance",
                f"try -o s3.list-objects-v1={str(not v1).lower()}",
            )
        tokens.add(token)
        request["Marker" if v1 else "ContinuationToken"] = token
