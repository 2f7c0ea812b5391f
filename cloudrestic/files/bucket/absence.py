"""Checks whether an object or folder that was listed, but cannot be found, was really deleted."""

import re

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic_backends import NoBucketError, NotFoundError
from cloudrestic_backends.bucket import Bucket

_UNALTERED = re.compile(r"[A-Za-z0-9._-]*")
"""Matches the start of a name, as far as no server would encode, trim or normalise it."""
_LISTINGS_KEPT = 16


def may_be_misspelled(key: str) -> bool:
    """Return whether the key has characters that a server's listing may alter."""
    return not all(map(_UNALTERED.fullmatch, key.split("/")))


class BucketAbsence:
    """Counts a key as vanished only if its folder no longer lists it. It is thread-safe.

    A request for the key itself proves nothing, because the listing may have misspelled the key.
    """

    def __init__(self, client: BucketClient[Bucket]) -> None:
        self._client = client
        self._listings: dict[str, set[str] | None] = {}
        """The keys of recent listings, by prefix. None marks a folder with several pages."""

    def is_gone(self, key: str, *, is_folder: bool = False) -> bool:
        """Return whether a key, or a folder's prefix, is proven to be gone.

        Listings are kept, so one listing can prove many keys gone.
        """
        return any(self._is_gone(key, is_folder, is_fresh) for is_fresh in (False, True))

    def _is_gone(self, key: str, is_folder: bool, is_fresh: bool) -> bool:
        while True:
            folder = key[: key.rfind("/", 0, len(key) - is_folder) + 1]
            keys = self._listing(folder, is_fresh, whole=False)
            if keys is None and self._client.bucket.lists_exact_keys and not is_folder:
                return all(item.key != key for item in self._client.peek(key))
            if keys is None:
                start = _UNALTERED.match(key, len(folder))
                assert start
                keys = self._listing(folder + start[0], is_fresh, whole=True) or set()
                return key not in keys and bool(keys or start[0])
            if keys or not folder:
                return bool(keys) and key not in keys
            key, is_folder = folder, True  # An empty page is no proof: the folder must be gone too.

    def _listing(self, prefix: str, is_fresh: bool, *, whole: bool) -> set[str] | None:
        """Return the keys under a prefix. Without `whole`, return None for more than one page."""
        client, kept = self._client, self._listings
        if prefix in kept and (not is_fresh if kept[prefix] is not None else not whole):
            return kept[prefix]
        keys: set[str] | None
        try:
            if whole:
                keys = {item.key for item in client.items(prefix)}
            else:
                page = client.page(prefix)
                keys = {item.key for item in page.items} if page.next is None else None
        except NoBucketError:
            raise
        except NotFoundError:
            keys = set()
        self._listings = (kept if len(kept) < _LISTINGS_KEPT else {}) | {prefix: keys}
        return keys
