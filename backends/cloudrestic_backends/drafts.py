"""Supports stores on file systems, which write a temporary file (a draft) and then rename it."""

import os
import re
from collections.abc import Iterator

from cloudrestic_backends.base import Store, Unfinished
from cloudrestic_backends.errors import StoreError

_DRAFT = re.compile(r"(.+)-tmp-[0-9a-f]{12}")


class DraftingStore(Store):
    """The base of stores that write drafts. A leftover draft counts as an unfinished upload."""

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        drafts = (_DRAFT.fullmatch(info.key) for info in self.list(prefix))
        return (Unfinished(draft[1], draft[0]) for draft in drafts if draft)

    def abort_upload(self, upload: Unfinished) -> None:
        self.delete([upload.id])

    def _draft_of(self, path: str) -> str:
        return f"{path}-tmp-{os.urandom(6).hex()}"

    def _inside(self, key: str) -> str:
        """Return the key, after checking that it cannot lead out of the store's folder."""
        if key.startswith("/") or ".." in key.split("/"):
            raise StoreError(f"the key {key!r} points outside {self.url}")
        return key


def dangling_link(place: str) -> StoreError:
    """Return the error for a broken symlink in a listing.

    If the link were skipped, the files behind it would be treated as deleted.
    """
    return StoreError(
        f"{place} is a symlink whose target does not exist",
        "mount the disk that it points to, or remove the link",
    )
