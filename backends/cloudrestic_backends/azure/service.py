"""Provides the base class of the Azure store: its connection and its single requests."""

import posixpath
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from cloudrestic_backends.azure import failures
from cloudrestic_backends.azure.account import find_account
from cloudrestic_backends.azure.address import parse_address
from cloudrestic_backends.azure.client import connect
from cloudrestic_backends.base import Location, ObjectInfo, Place
from cloudrestic_backends.bucket import as_folder
from cloudrestic_backends.errors import LocationError, StoreError
from cloudrestic_backends.lifecycle import Lifecycle
from cloudrestic_backends.network.ranges import cut_short
from cloudrestic_backends.options import Options

ARCHIVE = "ARCHIVE"

PAGE = 5000
_UNADDRESSABLE = re.compile(r"\\|(\A|/)\.\.?(/|\Z)")
"""A request for such a name would reach another blob."""
_UNFIT = re.compile(r"\.(/|\Z)|[\x00-\x1f\ufffe\uffff]")
"""Azure forbids control characters. It may drop a final dot, and so write over another blob."""


@dataclass
class _ServiceFacts:
    """What has been found out about the account so far. All views of a store share it."""

    keeps_versions: bool = False
    has_real_folders: bool | None = None


class AzureService(Lifecycle):
    """The connection to one container, and the requests that the store and the bucket share."""

    provider = "azure"
    counts_traffic = True
    checksum = "md5"
    _default_connections = 5
    _listed: Sequence[str] = ("metadata",)
    """What a listing shows of a blob beyond its properties."""

    def __init__(self, location: Location, options: Options) -> None:
        address = parse_address(location.address)
        account = find_account(address.account, options)
        self._prefix = self._prefix_of(address.path)
        if _UNADDRESSABLE.search(self._prefix) or _UNFIT.search(self._prefix):
            raise LocationError(
                "Azure cannot have a prefix with a backslash, a control character, or a name that"
                " ends in a dot",
                "choose another prefix",
            )
        # Two accounts can each have a container of this name.
        container = f"{address.container}@{account.name}"
        self.url = f"azure://{container}/{self._prefix}".removesuffix("/")
        self.place = Place(account.endpoint, container, self._prefix)
        self.connections = options.connections(self._default_connections)
        self._facts = _ServiceFacts()
        self._cleanup = ExitStack()
        self._container = connect(
            account, address.container, options, location, self.connections, self._cleanup
        )

    def close(self) -> None:
        self._cleanup.close()

    def _prefix_of(self, path: str) -> str:
        return as_folder(posixpath.normpath("/" + path.strip("/")).strip("/"))

    @contextmanager
    def _blob(self, verb: str, key: str) -> Iterator[Any]:
        """Yield the client of one blob, and translate the exceptions of its requests."""
        name = self._prefix + key
        if not name or _UNADDRESSABLE.search(name) or (verb == "write" and _UNFIT.search(name)):
            raise StoreError(
                f"cannot {verb} {self.url}/{key}: on Azure a name cannot be empty, have a"
                " backslash or a control character, or end in a dot",
                "exclude it, or restore it to another target",
            )
        with self._translating(verb, key):
            yield self._container.get_blob_client(name)

    def _properties(self, key: str) -> Any:
        with self._blob("read", key) as blob:
            return blob.get_blob_properties()

    def _download(self, key: str, offset: int, length: int | None) -> tuple[bytes, Any]:
        """Return a range as it is stored, and the blob's properties unless it ends before that."""
        with self._blob("read", key) as blob:
            try:
                download = blob.download_blob(offset, length, decompress=False)
            except failures.SDK_ERRORS as error:
                if failures.status_of(error) == 416:
                    return b"", None
                raise
            data = download.readall() if download.size > 0 else b""
        if len(data) != max(download.size, 0):
            raise cut_short(f"{self.url}/{key}")
        return data, download.properties

    def _upload(self, key: str, data: bytes, **request: Any) -> Any:
        with self._blob("write", key) as blob:
            answer = blob.upload_blob(data, **{"validate_content": True} | request)
            version_in(answer["etag"])  # Otherwise any reply with status 201 would count.
        self._facts.keeps_versions = bool(answer.get("version_id"))
        return answer

    def _page(
        self, prefix: str, cursor: Hashable | None, *, deep: bool, size: int = PAGE
    ) -> tuple[Sequence[Any], Hashable | None]:
        """Return one page of blobs, and of folders unless `deep`, and the cursor of the next."""
        start = self._prefix + prefix
        list_ = self._container.list_blobs if deep else self._container.walk_blobs
        with self._translating("list", prefix):
            pages = list_(start or None, list(self._listed), results_per_page=size).by_page(cursor)
            entries = [entry for entry in next(pages) if entry.name.startswith(start)]
            return entries, pages.continuation_token or None

    def _describe(self, key: str, blob: Any) -> ObjectInfo:
        tier = (blob.blob_tier or "").upper()
        modified_ns = int(blob.last_modified.timestamp()) * 10**9 if blob.last_modified else 0
        storage_class = tier if tier in ("COOL", "COLD", ARCHIVE) else ""
        return ObjectInfo(key, blob.size, modified_ns, version_in(blob.etag), storage_class)

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except failures.SDK_ERRORS as cause:
            raise failures.translate(cause, f"{verb} {self.url}/{key}".rstrip("/")) from cause


def version_in(etag: str) -> str:
    return etag.strip('"')


def stands_for_folder(blob: Any) -> bool:
    """Return whether a blob is a directory of a hierarchical namespace, or imitates one."""
    marks = {name.lower(): value for name, value in (blob.metadata or {}).items()}
    return not blob.size and marks.get("hdi_isfolder") == "true"
