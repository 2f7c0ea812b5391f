"""Looks up what a folder of the target bucket has, also if it is too large for the memory."""

from collections.abc import Sequence

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import EVERYTHING, KeyRange
from cloudrestic.files.bucket.listing import with_prefetcher
from cloudrestic.files.bucket.nodes import is_plain
from cloudrestic.files.bucket.ordered_listing import has_folder
from cloudrestic_backends.bucket import Bucket, Item


class ListedFolder:
    """A folder's listing. Of a huge one it keeps two pages, which follow the look-ups.

    What lies outside them, or outside the range that was listed, costs a request.
    """

    def __init__(
        self, client: BucketClient[Bucket], folder: Folder, keys: KeyRange = EVERYTHING
    ) -> None:
        self.prefix, self.marker = folder.prefix, folder.marker
        self._client = client
        self._window, self._rest = folder, folder.rest
        self._keys = keys if client.bucket.lists_in_order else EVERYTHING
        self._last_page: Sequence[Item] = ()
        self._passed: str | None = None
        """The last name that may have left the window."""

    def file(self, part: str) -> Item | None:
        self._advance(part)
        key = self.prefix + part
        if (found := self._window.files.get(part)) or self._covers(part, key):
            return found
        return next((item for item in self._client.peek(key) if item.key == key), None)

    def parent_of(self, part: str) -> Folder | None:
        """Return a folder from which this subfolder can be opened, or None if there is no such."""
        self._advance(part)
        prefix = f"{self.prefix}{part}/"
        if part in self._window.folders:
            return self._window
        if self._covers(part, prefix) or not has_folder(self._client, prefix):
            return None
        return Folder(self.prefix, folders={part: None})

    def may_have_folder(self, part: str) -> bool:
        return part in self._window.folders or not self._covers(part, f"{self.prefix}{part}/")

    def _covers(self, part: str, key: str) -> bool:
        is_ahead = self._rest is not None and key > self.prefix + self._window.reach
        is_behind = self._passed is not None and part <= self._passed
        return self._keys.has(key) and not (is_ahead or is_behind)

    def _advance(self, part: str) -> None:
        while self._rest and part > self._window.reach and is_plain(part):
            if (page := next(self._rest, None)) is None:
                self._rest = None
            elif page:
                old, window = self._window, Folder(self.prefix, reach=self._window.reach)
                window.add_page(self._last_page)
                window.add_page(page)
                first = min(item.key for item in self._last_page) if self._last_page else None
                self._passed = first[len(self.prefix) :] if first else old.reach
                self._window, self._last_page = with_prefetcher(self._client, window), page
