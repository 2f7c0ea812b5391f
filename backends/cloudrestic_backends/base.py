"""Defines `Store`, the interface that every store implements, and the values that it uses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, NamedTuple, Self

from cloudrestic_backends.traffic import Traffic


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """The size, time and version of one object in a store.

    Attributes:
        key: The object's key, relative to the store's location.
        size: The size in bytes.
        modified_ns: When the object was written, in nanoseconds since 1970 by the store's clock. It
            is 0 if the store does not report it.
        version: An opaque tag that changes when the content changes.
        storage_class: The service's storage class, or "" if it reports none.
    """

    key: str
    size: int
    modified_ns: int
    version: str
    storage_class: str = ""


@dataclass(frozen=True, order=True)
class Unfinished:
    """An upload that is still running, or that was abandoned without being aborted.

    Attributes:
        key: The key that the upload was writing, or "" if the store cannot tell.
        id: The value by which `Store.abort_upload` finds the upload.
    """

    key: str
    id: str


@dataclass(frozen=True)
class Copied:
    """The result of a server-side copy by `Store.copy_from`.

    Attributes:
        sha256: The SHA-256 digest of the copy, or None if the service did not compute it.
    """

    sha256: bytes | None = None


class Place(NamedTuple):
    """Where a store's objects are, in a form that is the same for every spelling of its URL.

    Attributes:
        service: The endpoint or the protocol of the service.
        bucket: The name of the bucket, or "" if the service has no buckets.
        prefix: The common start of the keys. It is empty or ends in `/`.
    """

    service: str
    bucket: str
    prefix: str


@dataclass(frozen=True, kw_only=True)
class Transport:
    """Network settings that apply to every kind of store.

    Attributes:
        ca_files: PEM files of the certificate authorities to trust instead of the default ones.
        client_cert: A PEM file with a TLS client certificate and its unencrypted key.
        insecure_tls: Do not verify the server's TLS certificate.
        user_agent: The User-Agent header of HTTP requests. None keeps the store's default.
        stuck_timeout: The seconds without progress after which a request is retried. A
            `datetime.timedelta` is accepted too, and is stored as seconds.
        upload_limit: The maximum upload rate in bytes per second. 0 means no limit.
        download_limit: The maximum download rate in bytes per second. 0 means no limit.
        traffic: The counters of requests and bytes for all stores that share this transport.
    """

    ca_files: Sequence[str] = ()
    client_cert: str | None = None
    insecure_tls: bool = False
    user_agent: str | None = None
    stuck_timeout: float = 300.0
    upload_limit: int = 0
    download_limit: int = 0
    traffic: Traffic = field(default_factory=Traffic, compare=False, repr=False)

    if TYPE_CHECKING:  # The generated method, but for the wider type of `stuck_timeout`.

        def __init__(
            self,
            *,
            ca_files: Sequence[str] = ...,
            client_cert: str | None = ...,
            insecure_tls: bool = ...,
            user_agent: str | None = ...,
            stuck_timeout: float | timedelta = ...,
            upload_limit: int = ...,
            download_limit: int = ...,
            traffic: Traffic = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        timeout: object = self.stuck_timeout
        if isinstance(timeout, timedelta):
            object.__setattr__(self, "stuck_timeout", timeout.total_seconds())


@dataclass(frozen=True)
class Location:
    """The address, options and network settings from which a store is created.

    A location holds everything that its store needs, so two locations share no credentials.

    Attributes:
        scheme: The part of the URL before the first colon, such as "s3".
        address: The part of the URL after `scheme:`. It may contain a password.
        options: The store options for this scheme, without their `scheme.` prefix.
        transport: The network settings.
        credentials: The caller's own credentials object of the service's SDK, or None.
    """

    scheme: str
    address: str = field(repr=False)
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    transport: Transport = field(default_factory=Transport)
    credentials: object = field(default=None, repr=False)


PACKS_PER_CONNECTION = 5
"""How many packs are transferred at once for each of `connections`, if a store `may_stripe`."""


class Store(ABC):
    """The interface of a store, which keeps objects under keys such as `data/3f/3fa1`.

    Keys are relative to the store's location. A store is created by calling its class with a
    `Location`, and is a context manager that closes itself. It must be thread-safe, raise only
    `StoreError`, and try each request once, because a wrapper adds the retries. So any method may
    be called again after a `TransientError`, and must cope with the first call having succeeded.

    Attributes:
        url: The location as it is shown to users. It must contain no secret.
        connections: How many large transfers should run at once. A few small requests may run in
            addition.
        may_stripe: Whether the store may be given five times `connections` transfers of packs at
            once, as far as memory allows. That helps when the server is far away.
        counts_traffic: Whether the store counts its own requests in `Transport.traffic`. If not,
            each call counts as one request.
        directory: The folder on this machine that holds the objects, if there is one.
        place: Where the objects are, if the same service can also be a backup's source or a
            restore's target. It is used to keep those operations out of the repository.
        takes_any_key: Whether every key can be stored. It is false for REST, which has only
            `config` and, in fixed folders, files that are named by their SHA-256.
        checksum: The name of the checksum that uploads carry for the server to verify, if any.
    """

    url: str
    connections: int = 5
    may_stripe: bool = False
    counts_traffic: bool = False
    directory: str | None = None
    place: Place | None = None
    takes_any_key: bool = True
    checksum: str | None = None

    @abstractmethod
    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        """Store an object durably. The object appears complete or not at all.

        An existing object is replaced, unless the server refuses to replace objects. `sha256` is
        the digest of `data`, if the caller already has it. With `if_absent`, an existing object
        raises `ConflictError`. Not every service can check that, so safety must not depend on it
        alone.
        """

    @abstractmethod
    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """Read `length` bytes of an object from `offset`, or all the rest if `length` is None.

        The result is shorter only if the object ends sooner. Raises `NotFoundError` if the object
        does not exist.
        """

    @abstractmethod
    def stat(self, key: str) -> ObjectInfo:
        """Return an object's size, time and version.

        Raises `NotFoundError` if it does not exist.
        """

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """Lazily yield all objects below `prefix`, which is empty or ends in `/`.

        The order is arbitrary and entries may repeat. A prefix with no objects yields nothing. A
        listing that cannot be finished must raise an error, and never just end early.
        """

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None:
        """Delete objects. An object that does not exist counts as deleted."""

    def create(self, folders: Sequence[str]) -> None:  # noqa: B027
        """Create the location if it is missing, and these folders if the store has folders."""

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        """Store an object like `put`, given the `version` tag that it has in another store.

        A store may derive its upload checksum from the tag instead of computing it.
        """
        self.put(key, data, sha256=sha256)

    def can_copy_from(self, source: "Store") -> bool:
        """Return whether `source` is on the same service, so that `copy_from` may work."""
        return False

    def copy_from(self, source: "Store", source_key: str, key: str) -> Copied:
        """Copy the object `source_key` of `source` to `key` on the server, without downloading it.

        The service reads the source with this store's credentials. The guarantees are those of
        `put`. It is called only if `can_copy_from(source)` is true.
        """
        raise NotImplementedError

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        """Yield the unfinished uploads to keys below `prefix`, and those whose key is unknown.

        Entries may repeat.
        """
        return iter(())

    def abort_upload(self, upload: Unfinished) -> None:  # noqa: B027
        """Free the space of an unfinished upload. One that has already ended counts as aborted."""

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        """Return functions that upload with a deliberately wrong checksum, by checksum name.

        There is one for each checksum that the store can send, and it takes a key and the data.
        `cloudrestic.doctor` calls them to find out whether the server verifies uploads.
        """
        return {}

    def close(self) -> None:  # noqa: B027
        """Close the store's connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Upload(ABC):
    """A multipart upload. The object is invisible until `complete` is called.

    Attributes:
        version: The version tag of the completed object, if the store reports it.
    """

    version = ""

    @abstractmethod
    def put_part(self, number: int, data: bytes | memoryview) -> str:
        """Upload one part and return its receipt, which `complete` needs.

        Parts are numbered from 1. Uploading the same number again replaces the part.
        """

    @abstractmethod
    def complete(self, receipts: Sequence[str]) -> None:
        """Join the parts into the object, given their receipts in order.

        Raises `NotFoundError` if the upload has already ended.
        """

    @abstractmethod
    def abort(self) -> None:
        """Cancel the upload and delete its parts."""


class MultipartStore(Store):
    """A store that uploads large objects in parts.

    Attributes:
        multipart_threshold: The size in bytes from which an object is uploaded in parts.
        part_size: The size of a part in bytes. It is raised if `max_parts` requires that.
        max_parts: The most parts that one object can have.
        stripe_size: This has no effect. A smaller upload is always one request.
    """

    multipart_threshold: int
    part_size: int
    max_parts: int = 10_000
    stripe_size: int = 0

    @abstractmethod
    def begin_upload(self, key: str) -> Upload:
        """Start a multipart upload to `key`."""
