"""The contract that every store fulfils."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cloudrestic_backends.traffic import Traffic


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    key: str
    size: int
    modified_ns: int
    """When the object was written, by the store's clock. 0 if the store does not tell."""
    version: str
    """An opaque tag that changes when the content does."""
    storage_class: str = ""


@dataclass(frozen=True, order=True)
class Unfinished:
    """An upload that is under way, or was given up without being aborted."""

    key: str
    """What it was to become. Empty if the store cannot tell."""
    id: str


@dataclass(frozen=True)
class Copied:
    sha256: bytes | None = None
    """Of the copy, if the service has worked it out."""


class Place(NamedTuple):
    """Where objects lie, however the location was spelled."""

    service: str
    bucket: str
    prefix: str
    """Empty, or ending in `/`."""


@dataclass(frozen=True, kw_only=True)
class Transport:
    """Network settings that are not particular to one kind of store."""

    ca_files: Sequence[str] = ()
    """PEM files of the certificate authorities to trust instead of the default ones."""
    client_cert: str | None = None
    """A PEM file with a client certificate and its key."""
    insecure_tls: bool = False
    user_agent: str | None = None
    stuck_timeout: float = 300.0
    """Seconds without progress after which a request is tried again."""
    upload_limit: int = 0
    """Bytes a second; 0 is no limit."""
    download_limit: int = 0
    traffic: Traffic = field(default_factory=Traffic, compare=False, repr=False)
    """It counts for all stores that share this transport."""


@dataclass(frozen=True)
class Location:
    """Where a store is, and all that it needs to get there. Two locations share nothing."""

    scheme: str
    address: str = field(repr=False)
    """The URL after `scheme:`. It may hold a password."""
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """This scheme's options, without the `scheme.` prefix."""
    transport: Transport = field(default_factory=Transport)


class Store(ABC):
    """Objects under keys such as `data/3f/3fa1`, relative to the store's location.

    A store is made by calling its class with a `Location`. It is safe to use from many threads,
    raises only `StoreError`, and tries each request once: retries wrap it. So any method may be
    called again after a `TransientError`, and must cope with the first call having succeeded.
    """

    url: str
    """The location as shown to users, with no secret in it."""
    connections: int = 5
    """How many bulk transfers should run at once. A few small requests may come on top."""
    may_stripe: bool = False
    """Whether a transfer may be spread over up to four connections where that proves quicker."""
    counts_traffic: bool = False
    """Whether it counts its own requests. Otherwise each call counts as one."""
    directory: str | None = None
    """The folder on this machine that holds the objects, if there is one."""
    place: Place | None = None
    """For a store that can be a source or a target too, so that we keep out of our own way."""
    takes_any_key: bool = True
    """False for REST, which has only `config` and files named by their SHA-256 in its folders."""
    checksum: str | None = None
    """The checksum that uploads carry, for the server to verify."""

    @abstractmethod
    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        """Store an object durably. It appears whole or not at all.

        A key that exists is replaced, unless the server is one that refuses to.
        `sha256` is the digest of `data`, if the caller has it anyway. With `if_absent` an
        existing object gives `ConflictError`; not every service can tell, so safety must not
        rest on that alone.
        """

    @abstractmethod
    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """Read up to `length` bytes. The result is shorter only if the object ends sooner."""

    @abstractmethod
    def stat(self, key: str) -> ObjectInfo:
        """Describe one object."""

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """Lazily yield all objects below `prefix`, which is empty or ends in `/`.

        The order is arbitrary and entries may repeat. A prefix with nothing below it is empty.
        """

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None:
        """Remove objects. One that is already gone counts as removed."""

    def create(self, folders: Sequence[str]) -> None:  # noqa: B027
        """Make the location itself if it is missing, and these folders if it has folders."""

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        """Like `put`, for data that another store has under this version tag."""
        self.put(key, data, sha256=sha256)

    def can_copy_from(self, source: "Store") -> bool:
        """Whether the two are on one service, so that `copy_from` is worth a try."""
        return False

    def copy_from(self, source: "Store", source_key: str, key: str) -> Copied:
        """Like `put`, with an object that the service reads by itself, under our credentials."""
        raise NotImplementedError

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        """Those to keys below `prefix`, and those to unknown keys. Entries may repeat."""
        return iter(())

    def abort_upload(self, upload: Unfinished) -> None:  # noqa: B027
        """Free that room. An upload that has ended already counts as aborted."""

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        """For each checksum that the store can send: a `put` whose checksum is wrong on purpose."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Upload(ABC):
    """An object on its way up in parts. It stays invisible until `complete`."""

    version = ""
    """That of the completed object, if the store tells it."""

    @abstractmethod
    def put_part(self, number: int, data: bytes | memoryview) -> str:
        """Send a part, counted from 1, and return its receipt. Sending it again replaces it."""

    @abstractmethod
    def complete(self, receipts: Sequence[str]) -> None:
        """Join the parts. Gives `NotFoundError` if the upload has ended already."""

    @abstractmethod
    def abort(self) -> None:
        """Discard the parts."""


class MultipartStore(Store):
    """A store that takes large objects in parts."""

    multipart_threshold: int
    part_size: int
    max_parts: int = 10_000
    stripe_size: int = 0
    """The parts of an upload that is spread over connections. 0 if that is not worth while."""

    @abstractmethod
    def begin_upload(self, key: str) -> Upload: ...
