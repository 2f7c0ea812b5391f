"""What the stores on file systems share. They write a file under a draft name, and rename it."""

import os
import re
from collections.abc import Iterator

from cloudrestic_backends.base import Store, Unfinished
from cloudrestic_backends.errors import StoreError

_DRAFT = re.compile(r"(.+)-tmp-[0-9a-f]{12}")


class DraftingStore(Store):
    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        drafts = (_DRAFT.fullmatch(info.key) for info in self.list(prefix))
        return (Unfinished(draft[1], draft[0]) for draft in drafts if draft)

    def abort_upload(self, upload: Unfinished) -> None:
        self.delete([upload.id])

    def _draft_of(self, path: str) -> str:
        return f"{path}-tmp-{os.urandom(6).hex()}"

    def _inside(self, key: str) -> str:
        if key.startswith("/") or ".." in key.split("/"):
            raise StoreError(f"the key {key!r} leads out of {self.url}")
        return key


def dangling_link(place: str) -> StoreError:
    """Left out of a listing, what it stands for would be taken for deleted."""
    return StoreError(
        f"{place} is a symlink to something that is not there",
        "mount the disk that it points to, or remove the link",
    )
