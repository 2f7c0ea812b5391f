"""Lists the part of a folder that has a range of keys, and checks the order of the pages."""

from collections.abc import Iterator, Sequence

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.key_space import KeyRange, just_before, names_still_open
from cloudrestic.files.bucket.pages import Pages, ascends, highest_name
from cloudrestic_backends import DeniedError, NotFoundError
from cloudrestic_backends.bucket import After, Bucket, Item, Listing


def has_folder(client: BucketClient[Bucket], prefix: str, *, if_denied: bool = True) -> bool:
    """Return whether a folder exists. One that may not be listed is assumed to, by default."""
    try:
        return bool(client.peek(prefix))
    except (DeniedError, NotFoundError) as error:
        if affects_whole_bucket(error):
            raise
        return if_denied and isinstance(error, DeniedError)


class OrderedListing:
    """One listing of a folder. If the server turns out to have no order, it lists everything."""

    def __init__(self, client: BucketClient[Bucket], prefix: str, keys: KeyRange) -> None:
        self._client = client
        self._prefix = prefix
        self._keys = keys
        self._reach = ""
        self._open: set[str] = set()
        """The subfolders that were yielded, but which the server may still list."""
        self._is_in_order = True
        self._relies_on_order = False

    def rely_on_order(self) -> bool:
        """Return whether the pages were in order so far. If so, a later one that is not raises."""
        self._relies_on_order = self._is_in_order
        return self._is_in_order

    def pages(self, head: Sequence[Listing]) -> Iterator[Sequence[Item]]:
        """Yield at least the entries in the range. `head` are the first pages, if already known."""
        if not head:
            self._client.job.limit.check()
            head = [self._client.page(self._prefix)]
        if len(head) == 1 and head[0].next is None:
            yield head[0].items
            return
        first = [item for page in head for item in page.items]
        prefix, start = self._prefix, self._keys.start
        after = prefix + just_before(start[len(prefix) :].partition("/")[0])
        if (
            head[-1].next is not None
            and start.startswith(prefix)
            and (jump := self._jump(first, after))
        ):
            yield self._checked(first)
            self.rely_on_order()
            yield self._probed(after)
            head = [jump]
        for page in Pages(self._client, self._prefix, head):
            yield self._checked(page)
            if (end := self._keys.end) and self._reach >= end and self._is_in_order:
                yield self._probed(self._reach)
                return

    def _jump(self, first: Sequence[Item], after: str) -> Listing | None:
        """Return the page after a key, if that is beyond the `first` entries."""
        if not (first and ascends(first) and after > f"{highest_name(first)}/"):
            return None
        page = self._client.page(self._prefix, After(after))
        # An empty page is no proof, and a server may ignore the key.
        is_sound = page.items and min(item.key for item in page.items) >= after
        return page if is_sound and ascends(page.items) else None

    def _probed(self, key: str) -> list[Item]:
        """Look for the subfolders that one server lists before this key, and another after it."""
        parts = names_still_open(key[len(self._prefix) :])
        unknown = sorted({f"{self._prefix}{part}/" for part in parts} - self._open)
        found = [prefix for prefix in unknown if has_folder(self._client, prefix)]
        self._open.update(found)
        return list(map(Item, found))

    def _checked(self, page: Sequence[Item]) -> Sequence[Item]:
        keys, known = [item.key for item in page], self._open
        if min(keys) < self._reach or not ascends(page):
            self._is_in_order = False
            if self._relies_on_order:
                raise self._client.unordered_listing(self._prefix)
        self._reach = reach = max(self._reach, highest_name(page))
        folders = known.union(key for key in keys if key.endswith("/"))
        self._open = {key for key in folders if key > reach}
        return [item for item in page if item.key not in known] if known else page
