"""The contract for other people's objects, which are backed up and restored.

Unlike a store's, their keys may be any text, they carry metadata, and they change under our hands.
"""

import pkgutil
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cloudrestic_backends.base import Location, Place, Transport, Upload
from cloudrestic_backends.errors import LocationError, StoreError
from cloudrestic_backends.registry import check_url, split_url

Attributes = Mapping[str, str]
"""Those of `HEADERS` that an object has, and its user metadata as `meta.NAME`."""

HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
)
USER = "meta."

_CLASSES = {
    "gs": "cloudrestic_backends.gcs.bucket:GcsBucket",
    "s3": "cloudrestic_backends.s3.bucket:S3Bucket",
}
_OTHER = "cloudrestic_backends.fsspec.bucket:FsspecBucket"


class ChangedError(StoreError):
    """The object is no longer the version that was asked for."""


@dataclass(frozen=True, slots=True)
class Item:
    key: str
    """Relative to the location."""
    size: int = 0
    modified_ns: int = 0
    version: str = ""
    attributes: Attributes | None = None
    """None if they come only with the content."""
    may_be_archived: bool = False
    """Whether its storage class is one in which objects can need thawing."""
    is_directory: bool = False
    """It is no object, but shows that the listed folder exists although it is empty."""


class Written(NamedTuple):
    """An object as the server acknowledged it."""

    version: str
    not_after_ns: int
    """The server's time of the answer. The object's own time is no later."""


class Listing(NamedTuple):
    items: Sequence[Item]
    next: Hashable | None


class Bucket(ABC):
    """Like a `Store`, it is safe with threads, raises only `StoreError`, and tries just once."""

    url: str
    """The same for every spelling of the location, and with no secret."""
    place: Place | None
    connections: int
    lists_all_at_once = False
    """Whether only a deep listing of everything is reliable, and none of a single folder."""

    @abstractmethod
    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        """One page of the keys that start with `prefix`, in any order.

        Unless `deep`, one item whose key ends in `/` stands for all that lies in a folder.
        """

    @abstractmethod
    def describe(self, key: str) -> Item:
        """With its attributes."""

    @abstractmethod
    def peek(self, start: str) -> Sequence[Item]:
        """The first few entries of a listing that is not deep. The key `start` is among them."""

    @abstractmethod
    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        """Exactly these stored bytes of this version. Else `ChangedError` or `NotFoundError`."""

    @abstractmethod
    def close(self) -> None: ...


class WritableBucket(Bucket):
    part_size: int

    @abstractmethod
    def write(self, key: str, data: bytes, attributes: Attributes) -> Written: ...

    @abstractmethod
    def begin_parts(self, key: str, attributes: Attributes) -> str:
        """The ID of a new upload, by which any process can go on with it."""

    @abstractmethod
    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        """Takes up to 10,000 parts, and sets the upload's `version` when it completes."""

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...

    def scratch_of(self, upload_ids: Iterable[str]) -> Sequence[str]:
        """The prefixes under which the parts of these uploads show as objects."""
        return ()

    def as_stored(self, attributes: Attributes) -> Attributes:
        """What `describe` gives for an object that was written with these."""
        return attributes


def is_bucket_url(text: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+_-]*://|s3:[^/]+/|gs:[\w.-]+:", text))


def open_bucket(url: str, options: Mapping[str, str], transport: Transport) -> Bucket:
    """Sends no request. Options go by `name` or `scheme.name`."""
    check_url(url, "/")
    scheme, address = split_url(url)
    own = {}
    for key, value in options.items():
        if "." in (name := key.removeprefix(f"{scheme}.")):
            raise LocationError(
                f"option {key} is not for a {scheme}:// location", f"write {scheme}.NAME=VALUE"
            )
        own[name] = value
    factory = pkgutil.resolve_name(_CLASSES.get(scheme, _OTHER))
    bucket: Bucket = factory(Location(scheme, address, own, transport))
    return bucket


def split_bucket(address: str) -> tuple[str, str]:
    """The bucket of `//bucket/prefix`, and the prefix as it is spelled: empty or ending in `/`."""
    match = re.fullmatch(r"//([\w.-]{1,255})(?:/([^\ud800-\udfff]*))?", address, re.ASCII)
    if match is None:
        raise LocationError(
            "the bucket's URL is not valid",
            "write s3://bucket/prefix or gs://bucket/prefix; an endpoint and keys are options",
        )
    return match[1], match[2].removesuffix("/") + "/" if match[2] else ""


def user_metadata(attributes: Attributes) -> dict[str, str]:
    return {k.removeprefix(USER): v for k, v in attributes.items() if k.startswith(USER)}
