"""Lists one folder with several requests at once, and yields its pages in order.

Each page names the next, so a listing alone cannot be hurried. More listings are therefore begun at
guessed keys further on. Such a *segment* is used only if its first page overlaps the listing
before it. So a bad guess or a server that ignores the key costs requests, but loses no entry.
"""

from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.key_space import guess_ahead
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import After, Bucket, Item, Listing

_SEGMENTS = 8
_PAGES_IN_SEGMENT = 8
_PAGES_BEFORE_GUESSING = 3
_BAD_GUESSES = 4
"""Guessing ends when this many more segments were discarded than used."""
_MOST_IDLE_PAGES = 10_000


def highest_name(page: Sequence[Item]) -> str:
    """Return how far a page has got, whether the server sorts a folder with its slash or not."""
    return max([item.key.removesuffix("/") for item in page])


def ascends(page: Sequence[Item]) -> bool:
    """Return whether a page is in order. It may have its folders apart from its objects."""
    files = [item.key for item in page if not item.key.endswith("/")]
    if len(files) == len(page):
        return files == sorted(files)
    folders = [item.key for item in page if item.key.endswith("/")]
    names = [key[:-1] for key in folders]
    return files == sorted(files) and (folders == sorted(folders) or names == sorted(names))


@dataclass(eq=False)
class _Segment:
    """One listing, from the key `start` on."""

    start: str
    cursor: Hashable | None
    until_guess: int = 1
    """How many more pages it fetches before another segment is begun ahead of it."""
    pages: deque[Sequence[Item]] = field(default_factory=deque)
    request: Future[Listing] | None = None
    reach: str = ""
    """The highest key that it has fetched."""
    is_done: bool = False
    cursors: set[Hashable] = field(default_factory=set)
    idle_pages: int = 0


class Pages:
    """The pages of a folder in a bucket that `lists_in_order`. Use it from one thread."""

    def __init__(
        self,
        client: BucketClient[Bucket],
        prefix: str,
        head: Sequence[Listing],
        *,
        may_give_up: bool = True,
    ) -> None:
        """Continue the listing that has begun with the pages `head`, which are yielded too."""
        self._client = client
        self._prefix = prefix
        self._may_give_up = may_give_up
        self._segments = [first := _Segment("", None, max(len(head), _PAGES_BEFORE_GUESSING))]
        self._credit = _BAD_GUESSES
        for page in head:
            self._receive(first, page)

    def __iter__(self) -> Iterator[Sequence[Item]]:
        """Yield the pages, without the entries that the page before had."""
        seen: set[str] = set()
        covered = ""
        while (page := self._next_page()) is not None:
            new = [item for item in page if item.key not in seen]
            if covered and ascends(page):
                # The segment before has seen this part at another time, and its view counts.
                new = [item for item in new if item.key >= covered]
            if new:
                seen = {item.key for item in page}
                yield new
                covered = highest_name(page) if self._hand_over(seen) else ""

    def _next_page(self) -> Sequence[Item] | None:
        first = self._segments[0]
        while not (first.pages or first.is_done):
            if self._may_give_up:
                self._client.job.limit.check()
            self._wait_for(first)
        self._send()
        return first.pages.popleft() if first.pages else None

    def _hand_over(self, keys: set[str]) -> bool:
        """Go on with the next segment if it overlaps the page with these keys. Return if it did."""
        segments, reach = self._segments, max(keys)
        while len(segments) > 1 and reach > (following := segments[1]).start:
            if not (following.pages or following.is_done):
                self._wait_for(following)
            elif following.pages and any(item.key in keys for item in following.pages[0]):
                self._credit += 1
                del segments[0]
                return True
            else:
                self._credit -= 1
                del segments[1]
        return False

    def _wait_for(self, segment: _Segment) -> None:
        self._request(segment)
        self._send()
        if segment.request:
            self._client.wait(segment.request, may_give_up=self._may_give_up)
            self._collect(segment)

    def _send(self) -> None:
        segments = self._segments
        for segment in segments[:_SEGMENTS]:
            if segment.request and segment.request.done():
                self._collect(segment)
        for segment, following in zip(segments[:_SEGMENTS], [*segments[1:], None], strict=False):
            has_room = len(segment.pages) <= _PAGES_IN_SEGMENT
            if has_room and not (following and segment.reach > following.start):
                self._request(segment)

    def _request(self, segment: _Segment) -> None:
        if not (segment.request or segment.is_done):
            client = self._client
            segment.request = client.start(partial(client.page, self._prefix, segment.cursor))

    def _collect(self, segment: _Segment) -> None:
        request, segment.request = segment.request, None
        assert request
        try:
            page = request.result()
        except StoreError as error:
            if segment.cursors or not segment.start or affects_whole_bucket(error):
                raise
            page = Listing([], None)  # The server may not know how to start at a key.
        self._receive(segment, page)

    def _receive(self, segment: _Segment, page: Listing) -> None:
        reach = max((item.key for item in page.items), default="")
        segment.idle_pages = 0 if reach > segment.reach else segment.idle_pages + 1
        if page.next in segment.cursors or segment.idle_pages > _MOST_IDLE_PAGES:
            raise self._client.stuck_listing(self._prefix)
        segment.cursors.add(page.next)
        segment.pages.append(page.items)
        segment.cursor, segment.is_done = page.next, page.next is None
        segment.reach = max(segment.reach, reach)
        segment.until_guess -= 1
        if segment.until_guess <= 0 and page.items and not segment.is_done and self._credit > 0:
            self._begin_ahead(segment, page.items)

    def _begin_ahead(self, segment: _Segment, page: Sequence[Item]) -> None:
        segments, skipped = self._segments, len(self._prefix)
        names = sorted(item.key[skipped:].removesuffix("/") for item in page)
        if not (guess := guess_ahead(names, _PAGES_IN_SEGMENT - 1)):
            return
        segment.until_guess = 2 * _PAGES_IN_SEGMENT
        start, position = self._prefix + guess, segments.index(segment) + 1
        if position == len(segments) or start < segments[position].start:
            segments.insert(position, _Segment(start, After(start)))
            del segments[2 * _SEGMENTS :]
