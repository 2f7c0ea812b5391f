"""Defines `Bucket`, the interface to the user's own objects, which are backed up and restored.

Unlike the objects of a store, these can have any text as their key, carry metadata, and may be
changed by others while they are being read.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol

from cloudrestic_backends.attributes import ACCESS, TAGS, Attributes, descriptive
from cloudrestic_backends.base import Location, Place, Transport, Upload
from cloudrestic_backends.errors import LocationError, StoreError
from cloudrestic_backends.registry import check_credentials, check_url, load_class, split_url

MOST_CONNECTIONS = 256

_CLASSES = {
    "azure": "cloudrestic_backends.azure.bucket:AzureBucket",
    "gs": "cloudrestic_backends.gcs.bucket:GcsBucket",
    **dict.fromkeys(("http", "https"), "cloudrestic_backends.fsspec.web:WebBucket"),
    "s3": "cloudrestic_backends.s3.bucket:S3Bucket",
}
_OTHER = "cloudrestic_backends.fsspec.bucket:FsspecBucket"


class ChangedError(StoreError):
    """The object no longer has the version that was requested."""


def transcoded(url: str) -> StoreError:
    """Return the error for an object whose stored bytes the server does not give out."""
    return StoreError(
        f"cannot read {url}: it is decompressed on the way, so its stored bytes are out of reach;"
        " set its Cache-Control to no-transform, or remove its Content-Encoding"
    )


@dataclass(frozen=True, slots=True)
class Item:
    """One object or folder in a bucket's listing."""

    key: str
    """The key, relative to the bucket's location."""
    size: int = 0
    modified_ns: int = 0
    version: str = ""
    attributes: Attributes | None = None
    """The attributes, or None if they are known only once the object is read."""
    may_be_archived: bool = False
    """Whether objects of this storage class may have to be thawed before they can be read."""
    is_directory: bool = False
    """Whether this entry is not an object, but shows that the listed folder exists and is empty."""
    is_archived: bool = False
    """Whether every object of this storage class has to be thawed before it can be read."""
    storage_class: str = ""
    """The storage class as the listing shows it, or "" for the ordinary one."""
    revision: str = ""
    """The ID by which an old version is requested, or "" for the current object."""


class Written(NamedTuple):
    """The server's acknowledgement of a written object."""

    version: str
    not_after_ns: int
    """The server's time of the response. The object's modification time is no later than this."""


class Listing(NamedTuple):
    """One page of a bucket's listing, and the cursor of the next page (None after the last)."""

    items: Sequence[Item]
    next: Hashable | None


class After(NamedTuple):
    """A cursor that starts a listing behind a key, in a bucket that `lists_in_order`."""

    key: str
    """It need not exist. It is relative to the bucket's location, as an item's key is."""
    token: Hashable | None = None
    """The service's own cursor, if it must be sent together with the key."""


class Pacing(Protocol):
    """Governs one call of `Bucket.read_together`."""

    def room(self) -> int:
        """Return how many requests may be under way. 0 means that the rest is to be dropped."""

    def note_reply(self, seconds: float) -> None: ...

    def slow_down(self) -> None: ...

    def hand_back(self, number: int) -> None:
        """Take over the item at this position, which must be read by itself."""


class Bucket(ABC):
    """A bucket that can be listed and read.

    Like a `Store`, it is thread-safe, raises only `StoreError`, and tries each request once.
    """

    url: str
    """The URL, which is the same for every spelling of the location and contains no secret."""
    place: Place | None
    connections: int
    """How many requests to send at once at first, and how many large transfers at most."""
    most_connections = 0
    """How many small requests may be sent at once, if that is more than `connections`."""
    lists_in_order = False
    """Whether listings should ascend by key, and `list_items` takes `After` as a cursor."""
    lists_exact_keys = False
    """Whether a listing is known to spell every key exactly as it is stored."""
    lists_all_at_once = False
    """Whether only a recursive listing of everything is reliable, and no listing of one folder."""
    service = ""
    """The value of its objects' attribute `service`, or "" if they have none."""
    has_tags = False
    hides_tags = False
    """Whether an object seems to have no tags if the credentials may not read tags."""

    @abstractmethod
    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        """List one page of the keys that start with `prefix`, in any order.

        Unless `deep` is true, each folder appears as a single item whose key ends in `/`.
        """

    @abstractmethod
    def describe(self, key: str) -> Item:
        """Return the item for one key, including its attributes."""

    @abstractmethod
    def peek(self, start: str) -> Sequence[Item]:
        """List the first few entries that start with `start`, without descending into folders.

        If the key `start` exists, it is among them. The result is empty only if there are none.
        """

    @abstractmethod
    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        """Read exactly this range of this version as it is stored, and the object's attributes.

        Raises `ChangedError` or `NotFoundError` if the object has changed or is gone.
        """

    def read_together(
        self, items: Sequence[Item], pacing: Pacing
    ) -> dict[int, tuple[bytes, Attributes]]:
        """Do as `read` for the whole of those small objects that need nothing unusual.

        It returns them by position, and hands the others back. It raises no `StoreError`.
        """
        for number in range(len(items)):
            pacing.hand_back(number)
        return {}

    def describe_again(self, item: Item) -> Item:
        """Do as `describe` for an item that was listed."""
        return self.describe(item.key)

    def tags_of(self, item: Item) -> Attributes:
        """Ask for an object's tags. The result is empty if the service has no tags."""
        return {}

    def access_of(self, item: Item) -> Attributes:
        """Ask for an object's ACL, retention and holds, as far as the service has them."""
        return {}

    @abstractmethod
    def close(self) -> None:
        """Close the bucket's connections."""


class WritableBucket(Bucket):
    """A bucket that can also be the target of a restore."""

    part_size: int
    overrides: Attributes = MappingProxyType({})
    """The class and the encryption that the options ask for. "" stands for the bucket's default."""
    amendable = frozenset((TAGS, *ACCESS))
    """The attributes that can be changed without writing the object again."""

    @abstractmethod
    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        """Write an object in one request. Its ACL, retention and holds are left to `amend`."""

    @abstractmethod
    def begin_parts(self, key: str, attributes: Attributes) -> str:
        """Start a multipart upload and return its ID, with which any process can continue it."""

    @abstractmethod
    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        """Return the multipart upload with this ID.

        It takes up to 10,000 parts, and sets its `version` when it completes.
        """

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None:
        """Delete objects. An object that does not exist counts as deleted."""

    @abstractmethod
    def amend(self, key: str, attributes: Attributes) -> None:
        """Set the given attributes of an object, which are among the `amendable` ones."""

    def default_key(self) -> str:
        """Return the key that encrypts a new object unless its request names one, or ""."""
        return ""

    def scratch_of(self, upload_ids: Iterable[str]) -> Sequence[str]:
        """Return the prefixes under which the parts of these uploads are visible as objects."""
        return ()

    def as_stored(self, attributes: Attributes) -> Attributes:
        """Return a form of headers and metadata that is the same when written and once read."""
        return descriptive(attributes)


def is_bucket_url(text: str) -> bool:
    chain = r"(?:[a-z]+::)*[A-Za-z][A-Za-z0-9+_-]*://"
    return bool(re.match(rf"{chain}|s3:[^/]+/|(gs|azure):[\w.$-]+:", text))


def open_bucket(
    url: str, options: Mapping[str, str], transport: Transport, credentials: object = None
) -> Bucket:
    """Open the bucket at `url` without sending a request. Options are `name` or `scheme.name`.

    A cache of fsspec in front of the URL is left out, as it could return a file's old content.
    """
    check_url(url, "/")
    scheme, address = split_url(re.sub(r"\A(?:(?:simple|file|block)cache::)+", "", url))
    own = {}
    for key, value in options.items():
        if "." in (name := key.removeprefix(f"{scheme}.")):
            raise LocationError(
                f"option {key} does not apply to {scheme}:// locations",
                f"write {scheme}.NAME=VALUE",
            )
        own[name] = value
    factory = load_class(scheme, _CLASSES.get(scheme, _OTHER))
    check_credentials(scheme, credentials)
    bucket: Bucket = factory(Location(scheme, address, own, transport, credentials))
    return bucket


def split_bucket(address: str) -> tuple[str, str]:
    """Split `//bucket/prefix` into the bucket and the prefix, which is empty or ends in `/`.

    The prefix is not normalised.
    """
    match = re.fullmatch(r"//([\w.-]{1,255})(?:/(.*))?", address, re.ASCII | re.DOTALL)
    if match is None:
        raise LocationError(
            "the bucket's URL is not valid",
            "write s3://bucket/prefix or gs://bucket/prefix; give the endpoint and the"
            " credentials as options",
        )
    return match[1], as_folder(match[2] or "")


def as_folder(path: str) -> str:
    """Return the path of a bucket's URL as a prefix, which is empty or ends in `/`."""
    if re.search(r"[\ud800-\udfff]", path):
        raise LocationError("the bucket's URL is not valid UTF-8", "choose another prefix")
    return path.removesuffix("/") + "/" if path else ""
