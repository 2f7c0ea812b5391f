"""Lists a bucket as a tree of folders, in few requests.

A large folder is listed by itself. Small folders are fetched many to a page, with everything below
them. The order of a listing differs between services. It is relied on only to list a part of a
folder, or a folder that is too large for the memory, and then it is checked.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.key_space import (
    EVERYTHING,
    KeyRange,
    common_start,
)
from cloudrestic.files.bucket.nodes import is_plain
from cloudrestic.files.bucket.ordered_listing import OrderedListing
from cloudrestic.files.bucket.pages import Pages, highest_name
from cloudrestic_backends import DeniedError, NoBucketError, NotFoundError, StoreError
from cloudrestic_backends.bucket import Bucket, Item, Listing

_FOLDERS_PER_PAGE = 256
_PROBES_AHEAD = 16
_PAGES_IN_PROBE = 5
_MOST_HELD = 100_000
"""A folder with more entries is not listed to its end before it is used."""
_LISTINGS = 3


@dataclass(slots=True)
class Folder:
    """The objects and subfolders directly under one prefix."""

    prefix: str
    marker: Item | None = None
    """The empty object whose key is `prefix`."""
    files: dict[str, Item] = field(default_factory=dict)
    folders: dict[str, "Folder | None"] = field(default_factory=dict)
    """The subfolders by name. The value is None for one that has not been listed yet."""
    prefetcher: "_Prefetcher | None" = None
    is_directory: bool = False
    """Whether the listing showed that this is an empty directory of a file system."""
    rest: Iterator[Sequence[Item]] | None = None
    """The pages of a huge folder that have not been added yet."""
    reach: str = ""
    """The last name on the pages that were added."""

    @property
    def is_empty(self) -> bool:
        return not (self.marker or self.files or self.folders)

    def add(self, item: Item) -> None:
        """Add an object that lies at any depth below this folder."""
        *parts, last = item.key.removeprefix(self.prefix).split("/")
        folder = self
        for part in parts:
            below = folder.folders.get(part) or Folder(f"{folder.prefix}{part}/")
            folder.folders[part] = folder = below
        if item.is_directory:
            folder.is_directory = True
        elif last or item.size:
            folder.files[last] = item
        else:
            folder.marker = item

    def add_page(self, page: Sequence[Item]) -> None:
        """Add a page of a listing of only this folder."""
        skipped, files = len(self.prefix), self.files
        for item in page:
            part, slash, _ = item.key[skipped:].partition("/")
            if slash:
                self.folders[part] = None
            elif part:
                files[part] = item
            else:
                self.add(item)
        if page:
            self.reach = max(self.reach, highest_name(page)[skipped:])


def list_folder(
    client: BucketClient[Bucket],
    prefix: str,
    keys: KeyRange = EVERYTHING,
    head: Sequence[Listing] = (),
) -> Folder:
    """List one folder, at least as far as it has these keys. This may raise `TimeIsUpError`.

    `head` are its first pages, if they were fetched already.
    """
    folder, bucket = Folder(prefix), client.bucket
    if bucket.lists_all_at_once:
        for item in client.items(prefix, deep=True):
            folder.add(item)
        return folder
    if not bucket.lists_in_order:
        folder.add_page(head[0].items if head and head[0].next is None else [*client.items(prefix)])
        return with_prefetcher(client, folder)
    listing = OrderedListing(client, prefix, keys)
    for page in (pages := listing.pages(head)):
        folder.add_page(page)
        if len(folder.files) + len(folder.folders) > _MOST_HELD and listing.rely_on_order():
            folder.rest = pages
            return folder
    return with_prefetcher(client, folder)


def all_items(client: BucketClient[Bucket], prefix: str) -> Iterator[Item]:
    """Yield a folder's entries without keeping them. Some may come twice."""
    if not client.bucket.lists_in_order:
        return client.items(prefix, may_give_up=False)
    return itertools.chain.from_iterable(Pages(client, prefix, (), may_give_up=False))


def with_prefetcher(client: BucketClient[Bucket], folder: Folder) -> Folder:
    """Attach a prefetcher to a folder whose subfolders have not been listed, and return it."""
    folder.prefetcher = _Prefetcher(client, folder.prefix, sorted(filter(is_plain, folder.folders)))
    return folder


def open_subfolder(
    client: BucketClient[Bucket],
    absence: BucketAbsence,
    parent: Folder,
    part: str,
    keys: KeyRange = EVERYTHING,
) -> Folder:
    """List a subfolder of `parent`. Calls in ascending order of `part` need the fewest requests.

    The result is empty only if the folder is proven to be gone, or to be an empty directory.
    """
    found: Folder | Sequence[Listing] | None = parent.folders[part]
    if found is None and parent.prefetcher and is_plain(part):
        found = parent.prefetcher.take(part)
    if isinstance(found, Folder):
        return found
    prefix = f"{parent.prefix}{part}/"
    for head in (found or (), *[()] * (_LISTINGS - 1)):
        try:
            folder = list_folder(client, prefix, keys, head)
        except NoBucketError:
            raise
        except NotFoundError:
            folder = Folder(prefix)
        if not folder.is_empty or folder.is_directory or absence.is_gone(prefix, is_folder=True):
            return folder
    raise lists_as_empty(client, prefix)


def lists_as_empty(client: BucketClient[Bucket], prefix: str) -> StoreError:
    return StoreError(f"cannot list {client.bucket.url}/{prefix}: it is listed, but lists as empty")


@dataclass(slots=True)
class _Probe:
    """A group of subfolders, and the request that tries to list them all in one page."""

    parts: Sequence[str]
    page: "Future[_Probed] | None" = None


class _Probed(NamedTuple):
    """The outcome of a probe."""

    found: Folder | None = None
    """The parent folder with the subfolders and everything below them, if they fit the page."""
    fitting: int = 1
    """If they do not, about how many of them would."""
    head: Sequence[Listing] = ()
    """For a single subfolder that does not fit, the first pages of its own listing."""


class _Prefetcher:
    """Lists subfolders ahead of time, by trying whether those with a common prefix fit one page."""

    def __init__(self, client: BucketClient[Bucket], prefix: str, parts: Sequence[str]) -> None:
        self._client = client
        self._prefix = prefix
        self._probes = deque(map(_Probe, _groups(parts, _FOLDERS_PER_PAGE)))

    def take(self, part: str) -> Folder | Sequence[Listing] | None:
        """Return a subfolder with everything below it, or else its first pages, or None."""
        probes = self._probes
        while probes and probes[0].parts[0] <= part:
            first = probes[0]
            if first.parts[-1] < part:
                probes.popleft()
                continue
            self._send(itertools.islice(probes, _PROBES_AHEAD))
            assert first.page
            found, fitting, head = self._client.result(first.page, may_give_up=True)
            if found:
                # If the page lacks the folder, the caller lists it by name to be sure.
                return found.folders.pop(part, None)
            probes.popleft()
            if len(first.parts) == 1:
                return head
            groups = _groups(first.parts, min(fitting, len(first.parts) - 1))
            probes.extendleft(map(_Probe, reversed(list(groups))))
        return None

    def _send(self, probes: Iterable[_Probe]) -> None:
        for probe in probes:
            probe.page = probe.page or self._client.start(partial(self._fetch, probe.parts))

    def _fetch(self, parts: Sequence[str]) -> _Probed:
        client, start = self._client, self._prefix + common_start([f"{part}/" for part in parts])
        try:
            page = client.send(partial(client.bucket.list_items, start, None, deep=True))
            if page.next is not None and len(parts) == 1:
                return _Probed(head=self._first_pages(start))
        except DeniedError:  # A policy may allow some of these folders and not others.
            return _Probed()
        if page.next is not None:
            seen = {item.key[len(self._prefix) :].partition("/")[0] for item in page.items}
            return _Probed(fitting=max(1, len(seen.intersection(parts))))
        folder = Folder(self._prefix)
        for item in page.items:
            folder.add(item)
        return _Probed(folder)

    def _first_pages(self, prefix: str) -> list[Listing]:
        client, pages = self._client, list[Listing]()
        while client.bucket.lists_in_order and len(pages) < _PAGES_IN_PROBE:
            cursor = pages[-1].next if pages else None
            if pages and cursor is None:
                break
            pages.append(client.send(partial(client.bucket.list_items, prefix, cursor, deep=False)))
        return pages


def _groups(parts: Sequence[str], most: int) -> Iterator[Sequence[str]]:
    """Split the sorted parts into groups that share a prefix, and have at most `most` parts."""
    stack = [parts] if parts else []
    while stack:
        group = stack.pop()
        if len(group) <= most:
            yield group
        else:
            end = len(common_start(group)) + 1
            runs = itertools.groupby(group, lambda part: part[:end])  # noqa: B023
            stack += reversed([list(run) for _, run in runs])
