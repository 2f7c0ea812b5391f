"""Lists a bucket as a tree of folders, in few requests.

A large folder is listed by itself. Small folders are fetched many to a page, with everything below
them. The order of a listing differs between services. It is relied on only to list a part of a
folder, or a folder that is too large for the memory, and then it is checked.
"""

import itertools
from collections.abc import Iterator, Sequence

from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import EVERYTHING, KeyRange
from cloudrestic.files.bucket.nodes import is_plain
from cloudrestic.files.bucket.ordered_listing import OrderedListing
from cloudrestic.files.bucket.pages import Pages
from cloudrestic.files.bucket.prefetch import Prefetcher
from cloudrestic_backends import NoBucketError, NotFoundError, StoreError
from cloudrestic_backends.bucket import Bucket, Item, Listing

_MOST_HELD = 100_000
"""A folder with more entries is not listed to its end before it is used."""
_LISTINGS = 3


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
    parts = sorted(filter(is_plain, folder.folders))
    folder.prefetched = Prefetcher(client, folder.prefix, parts).take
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
    if found is None and parent.prefetched and is_plain(part):
        found = parent.prefetched(part)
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
