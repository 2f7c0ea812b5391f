"""Hands out new locations below a scratch prefix, and removes all that was written there."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from functools import partial

from cloudrestic.errors import Error, InputError
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import find_site
from cloudrestic_backends import NoBucketError, Store, StoreError
from cloudrestic_backends.bucket import Bucket, Item, WritableBucket, open_bucket
from cloudrestic_backends.lifecycle import Lifecycle
from cloudrestic_backends.paging import follow
from cloudrestic_backends.registry import split_url
from cloudrestic_backends.s3.address import parse_address
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry

_WITH_BUCKETS = ("azure", "gs", "s3")
_FOR_REPOSITORIES_ONLY = ("data-tags", "layout", "storage-class")


class Scratch:
    """A prefix below the user's location that nothing else uses.

    Attributes:
        shown: The prefix, without secrets.
        options: The store options. Parts are small, so that little data makes multipart uploads.
    """

    def __init__(self, url: str, options: Mapping[str, str], settings: Settings) -> None:
        self.settings = settings
        self._scheme = scheme = split_url(url)[0]
        self.has_buckets = scheme in _WITH_BUCKETS
        parts = ("multipart-threshold", "part-size") if self.has_buckets else ()
        self.options = {f"{scheme}.{name}": "5M" for name in parts} | dict(options)
        self._stores: list[str] = []
        self._buckets: list[str] = []
        name = f"cloudrestic-selftest-{os.urandom(6).hex()}"
        with self._open(url) as store:
            _refuse_archives(store)
            self.shown = f"{store.url.rstrip('/')}/{name}"
            # A REST server has only two levels of folders, of which one may be the user's.
            self._separator = "/" if store.takes_any_key else "-"
            self._folders = _missing_folders(store.directory, name)
        self._url = url + name if url.endswith((":", "/")) else f"{url}/{name}"

    def location(self, name: str) -> str:
        self._stores.append(url := self._url + self._separator + name)
        return url

    def store(self, name: str) -> Store:
        return self._open(self.location(name))

    def bucket(self, name: str) -> str:
        """Return the URL of a source or target, in which `s3://` is never followed by a host."""
        url = f"{self._url}/{name}"
        if self._scheme == "s3" and (address := parse_address(url[3:])).endpoint:
            url = f"s3:{address.endpoint}/{address.bucket}/{address.prefix}"
        self._buckets.append(url)
        return url

    @property
    def bucket_options(self) -> dict[str, str]:
        pairs = ((*key.partition(".")[::2], value) for key, value in self.options.items())
        return {n: v for s, n, v in pairs if s == self._scheme and n not in _FOR_REPOSITORIES_ONLY}

    def open_bucket(self, url: str) -> WritableBucket:
        bucket = open_bucket(url, self.bucket_options, self.settings.transport)
        assert isinstance(bucket, WritableBucket)
        return bucket

    def clean_up(self) -> str:
        """Remove all that was written. Return the first failure, or "" if nothing is left."""
        failures = []
        for url in (*self._stores, *self._buckets):
            try:
                with suppress(NoBucketError):
                    (self._empty_bucket if url in self._buckets else self._empty_store)(url)
            except (StoreError, Error) as error:
                failures.append(str(error))
        for folder in self._folders[:1]:
            for path, _, _ in os.walk(folder, topdown=False):
                with suppress(OSError):
                    os.rmdir(path)
        for folder in self._folders[1:]:
            with suppress(OSError):
                os.rmdir(folder)
        return failures[0] if failures else ""

    def _open(self, url: str) -> Store:
        return find_site(url, self.options, self.settings).store

    def _empty_store(self, url: str) -> None:
        with ReliableStore(self._open(url)) as store:
            store.delete([info.key for info in store.list()])
            if left := next(store.list(), None):
                raise StoreError(f"{store.url}/{left.key} is still listed")

    def _empty_bucket(self, url: str) -> None:
        """Delete the objects, of which a store's listing would omit the folder markers."""
        with closing(self.open_bucket(url)) as bucket:
            keys = sorted((item.key for item in all_items(bucket)), reverse=True)
            Retry().call(partial(bucket.delete, keys))


def all_items(bucket: Bucket) -> Iterator[Item]:
    return follow(
        lambda cursor: Retry().call(partial(bucket.list_items, "", cursor, deep=True)),
        partial(StoreError, f"the listing of {bucket.url} never ends"),
    )


def _refuse_archives(store: Store) -> None:
    if isinstance(store, Lifecycle) and store.bulk_class in (
        set(store.archive_classes) - set(store.auto_archive_classes)
    ):
        raise InputError(
            f"the self-test cannot read back what it writes to {store.bulk_class}",
            f"leave out {store.provider}.{store.class_option}",
        )


def _missing_folders(directory: str | None, name: str) -> list[str]:
    """Return the scratch folder on this machine, and those above it that do not exist yet."""
    folders = [os.path.join(directory, name)] if directory else []
    while folders and not os.path.lexists(parent := os.path.dirname(folders[-1])):
        folders.append(parent)
    return folders
