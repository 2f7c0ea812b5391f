"""Lists a bucket as a tree of folders, in few requests.

A large folder is listed by itself. Small folders are fetched many to a page, with everything below
them. Nothing here depends on the order of a listing, which differs between services.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.nodes import is_plain
from cloudrestic_backends import DeniedError, NoBucketError, NotFoundError, StoreError
from cloudrestic_backends.bucket import Bucket, Item

_FOLDERS_PER_PAGE = 256
_PAGES_AHEAD = 8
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


def list_folder(client: BucketClient[Bucket], prefix: str) -> Folder:
    """List one folder. This may raise `TimeIsUpError`."""
    folder, is_deep = Folder(prefix), client.bucket.lists_all_at_once
    for item in client.items(prefix, deep=is_deep):
        part, slash, _ = item.key.removeprefix(prefix).partition("/")
        if slash and not is_deep:
            folder.folders[part] = None
        else:
            folder.add(item)
    return folder if is_deep else with_prefetcher(client, folder)


def with_prefetcher(client: BucketClient[Bucket], folder: Folder) -> Folder:
    """Attach a prefetcher to a folder whose subfolders have not been listed, and return it."""
    folder.prefetcher = _Prefetcher(client, folder.prefix, sorted(filter(is_plain, folder.folders)))
    return folder


def open_subfolder(
    client: BucketClient[Bucket], absence: BucketAbsence, parent: Folder, part: str
) -> Folder:
    """List a subfolder of `parent`. Calls in ascending order of `part` need the fewest requests.

    The result is empty only if the folder is proven to be gone, or to be an empty directory.
    """
    folder, prefix = parent.folders[part], f"{parent.prefix}{part}/"
    if folder is None and parent.prefetcher and is_plain(part):
        folder = parent.prefetcher.take(part)
    if folder:
        return folder
    for _ in range(_LISTINGS):
        try:
            folder = list_folder(client, prefix)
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
    page: Future[Folder | None] | None = None


class _Prefetcher:
    """Lists subfolders ahead of time, by trying whether those with a common prefix fit one page."""

    def __init__(self, client: BucketClient[Bucket], prefix: str, parts: Sequence[str]) -> None:
        self._client = client
        self._prefix = prefix
        self._probes = deque(map(_Probe, _groups(parts)))

    def take(self, part: str) -> Folder | None:
        """Return a subfolder with everything below it, or None if it must be listed by itself."""
        probes = self._probes
        while probes and probes[0].parts[0] <= part:
            first = probes[0]
            if first.parts[-1] < part:
                probes.popleft()
                continue
            self._send(itertools.islice(probes, _PAGES_AHEAD))
            assert first.page
            if found := self._client.result(first.page, may_give_up=True):
                # If the page lacks the folder, the caller lists it by name to be sure.
                return found.folders.pop(part, None)
            probes.popleft()
            if len(first.parts) > 1:
                probes.extendleft(_Probe([each]) for each in reversed(first.parts))
        return None

    def _send(self, probes: Iterable[_Probe]) -> None:
        for probe in probes:
            probe.page = probe.page or self._client.start(partial(self._fetch, probe.parts))

    def _fetch(self, parts: Sequence[str]) -> Folder | None:
        start = self._prefix + _common_start([f"{part}/" for part in parts])
        try:
            page = self._client.send(
                partial(self._client.bucket.list_items, start, None, deep=True)
            )
        except DeniedError:  # A policy may allow some of these folders and not others.
            return None
        if page.next is not None:
            return None
        folder = Folder(self._prefix)
        for item in page.items:
            folder.add(item)
        return folder


def _groups(parts: Sequence[str]) -> Iterator[Sequence[str]]:
    """Split the sorted parts into groups that share a prefix and are small enough for one page."""
    stack = [parts] if parts else []
    while stack:
        group = stack.pop()
        if len(group) <= _FOLDERS_PER_PAGE:
            yield group
        else:
            end = len(_common_start(group)) + 1
            runs = itertools.groupby(group, lambda part: part[:end])  # noqa: B023
            stack += reversed([list(run) for _, run in runs])


def _common_start(texts: Sequence[str]) -> str:
    """Return the longest common prefix. Python 3.15 deprecates `os.path.commonprefix`."""
    first, last = min(texts), max(texts)
    return next((first[:i] for i, letter in enumerate(first) if letter != last[i]), first)
