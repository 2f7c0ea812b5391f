"""Follows paginated listings, so that a failure repeats one page and not the whole listing."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from cloudrestic_backends.base import ObjectInfo, Store
from cloudrestic_backends.errors import StoreError

_MAX_IDLE_PAGES = 10_000  # A page that covers only delete markers is empty, and valid.


class _Keyed(Protocol):
    """Anything that has a key."""

    @property
    def key(self) -> str: ...


T = TypeVar("T", bound=_Keyed)


class Page(NamedTuple):
    """One page of a listing.

    Attributes:
        objects: The objects on this page. There may be none, even if more pages follow.
        next: The cursor of the next page, or None on the last page.
    """

    objects: Sequence[ObjectInfo]
    next: Hashable | None


class PagedStore(Store):
    """A store whose listings come in pages. Implement `list_page` instead of `list`.

    Attributes:
        listing_hint: The hint of the error for a listing whose pages do not advance.
    """

    listing_hint = "check the server, and any proxy in front of it"

    @abstractmethod
    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        """Return the page of objects below `prefix` at `cursor`. None requests the first page."""

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        return self.follow_pages(prefix, lambda request: request())

    def follow_pages(
        self, prefix: str, send: Callable[[Callable[[], Page]], Page]
    ) -> Iterator[ObjectInfo]:
        """Yield each object below `prefix` once, following the cursors from page to page.

        `send` is given each page's request as a function, and calls it. It may add retries.
        """
        return follow(
            lambda cursor: send(partial(self.list_page, prefix, cursor)),
            lambda: self.stuck_listing(prefix),
        )

    def stuck_listing(self, prefix: str) -> StoreError:
        """Return the error for a listing whose pages do not advance."""
        message = f"cannot list {self.url}/{prefix}: the server's pages do not advance"
        return StoreError(message, self.listing_hint)


def follow(
    page_at: Callable[[Hashable | None], tuple[Sequence[T], Hashable | None]],
    stuck: Callable[[], StoreError],
) -> Iterator[T]:
    """Yield each entry of all pages once. If the pages loop or stall, raise `stuck()`."""
    cursor = None
    cursors, keys = set(), set()
    idle_pages = 0
    while True:
        objects, cursor = page_at(cursor)
        idle_pages += 1
        for info in objects:
            if info.key not in keys:
                keys.add(info.key)
                idle_pages = 0
                yield info
        if cursor is None:
            return
        if cursor in cursors or idle_pages > _MAX_IDLE_PAGES:
            raise stuck()
        cursors.add(cursor)


def first_page(
    page_at: Callable[[Hashable | None], tuple[Sequence[T], Hashable | None]],
    stuck: Callable[[], StoreError],
) -> list[T]:
    """Return the entries of the first page that has any. Only the last page proves an absence."""

    def until_found(cursor: Hashable | None) -> tuple[Sequence[T], Hashable | None]:
        objects, cursor = page_at(cursor)
        return objects, None if objects else cursor

    return list(follow(until_found, stuck))
