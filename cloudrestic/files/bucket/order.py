"""Puts a folder's entries into the order of their names in the snapshot.

That order is not quite the listing's: the folder `a` is listed as `a/`, and a stand-in name differs
from its key. A huge folder is put in order while it is listed, a page or two at a time.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import names_still_open
from cloudrestic.files.bucket.listing import with_prefetcher
from cloudrestic.files.bucket.nodes import SHORTEST_STEM, name_for
from cloudrestic.files.bucket.ordered_listing import has_folder
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends.bucket import Bucket, Item


class Child(NamedTuple):
    """An object or a subfolder, with the name that it gets in the snapshot."""

    name: bytes
    part: str
    item: Item | None
    """The object, or None for a folder."""


def in_order(folder: Folder, twins: frozenset[str] | set[str] = frozenset()) -> list[Child]:
    """Sort a folder's entries. `twins` are more subfolders, which are no longer in `folder`."""
    folders = folder.folders
    children = [Child(name_for(part, "dir"), part, None) for part in folders]
    children += [
        Child(name_for(part, "file", has_twin=part in folders or part in twins), part, item)
        for part, item in folder.files.items()
    ]
    return sorted(children, key=itemgetter(0))


class Windows:
    """Takes the entries out of a folder that is still being listed, in order of name."""

    def __init__(
        self, client: BucketClient[Bucket], folder: Folder, on_missed: Callable[[str], None]
    ) -> None:
        """`on_missed` gets the prefix of a subfolder that appears after its turn has passed."""
        self.folder = folder
        self._client = client
        self._on_missed = on_missed
        self._done = b""
        """All entries before this name have been taken."""
        self._probed: dict[str, bool] = {}
        self._twins: set[str] = set()
        self._delayed: dict[bytes, str] = {}
        """The entries with a stand-in that sorts after their key, by name."""

    def __iter__(self) -> Iterator[tuple[Folder, list[Child]]]:
        """Yield some entries at a time, with a folder from which their subfolders are opened."""
        folder = self.folder
        for page in folder.rest or ():
            # A page is held back, so that only a name that spans a whole page needs a probe.
            limit = as_bytes(folder.reach)
            folder.add_page(page)
            if len(reach := as_bytes(folder.reach)) >= SHORTEST_STEM:
                limit = min(limit, reach[:SHORTEST_STEM])  # A later key may get such a stand-in.
            self._drop_probed()
            if limit > self._done:
                self._probe(limit)
                yield self._take(limit)
        self._drop_probed()
        yield self._take(None)

    def restart_key(self, name: bytes) -> str:
        """Return the key from which a listing has all entries from this name on."""
        parts = [part for late, part in self._delayed.copy().items() if late >= name]
        stem = name[: SHORTEST_STEM - 1].decode(errors="ignore")
        return self.folder.prefix + min([stem, *parts])

    def _probe(self, limit: bytes) -> None:
        """Look for the subfolders that belong before `limit`, but would be listed much later."""
        folder = self.folder
        for part in names_still_open(folder.reach):
            if self._done <= as_bytes(part) < limit and part not in folder.folders:
                # If a denied folder exists, the listing reaches it later, and it is reported then.
                prefix = f"{folder.prefix}{part}/"
                self._probed[part] = has_folder(self._client, prefix, if_denied=False)
                if self._probed[part]:
                    folder.folders[part] = None

    def _drop_probed(self) -> None:
        folder = self.folder
        for part in [part for part in folder.folders if part in self._probed]:
            if name_for(part, "dir") < self._done:
                del folder.folders[part]
                if not self._probed.pop(part):
                    self._on_missed(f"{folder.prefix}{part}/")

    def _take(self, limit: bytes | None) -> tuple[Folder, list[Child]]:
        folder, children = self.folder, in_order(self.folder, self._twins)
        if children and children[0].name < self._done:
            raise self._client.unordered_listing(folder.prefix)
        for name, part, _ in [child for child in children if b"%key-" in child.name]:
            if name > (key := as_bytes(part)) and (len(key) < SHORTEST_STEM or b"\0" in key):
                self._delayed[name] = part
        if limit is not None:
            del children[bisect_left(children, limit, key=itemgetter(0)) :]
            self._done = limit
        taken = Folder(folder.prefix)
        for _, part, item in children:
            if item:
                del folder.files[part]
            else:
                taken.folders[part] = folder.folders.pop(part)
        self._twins = (self._twins | taken.folders.keys()) & folder.files.keys()
        return with_prefetcher(self._client, taken), children
