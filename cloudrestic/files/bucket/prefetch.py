"""Lists the subfolders of a folder ahead of time, many to a page if they are small."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import common_start
from cloudrestic_backends import DeniedError
from cloudrestic_backends.bucket import Bucket, Listing

_FOLDERS_PER_PAGE = 256
_PROBES_AHEAD = 16
_PAGES_IN_PROBE = 5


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


class Prefetcher:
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
            page = client.page(start, deep=True)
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
            pages.append(client.page(prefix, cursor))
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
