"""Deletes the objects in a target bucket that the snapshot does not have."""

from collections.abc import Callable, Sequence
from functools import partial

from cloudrestic.files.bucket.absence import BucketAbsence, may_be_misspelled
from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.listing import all_items, lists_as_empty, open_subfolder
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.rule import Fate, TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import Item, WritableBucket

_DELETED_AT_ONCE = 100


class SurplusObjects:
    """Deletes surplus objects as far as the `TargetRule` allows, and never in a repository."""

    def __init__(
        self,
        client: BucketClient[WritableBucket],
        rule: TargetRule,
        record: TargetRecord,
        counts: RestoreCounts,
        on_deletion: Callable[[Item], None] | None,
        *,
        dry_run: bool,
    ) -> None:
        self._client = client
        self._rule = rule
        self._record = record
        self._counts = counts
        self._dry_run = dry_run
        self._on_deletion = on_deletion
        self._key_file = rule.key_file.decode()
        self._protected: tuple[str, ...] = ()

    def protect(self, *prefixes: str) -> None:
        self._protected += prefixes

    def delete(
        self, listed: Folder, belongs: Callable[[str, bool], bool], *, is_whole: bool
    ) -> None:
        """Delete a folder's surplus entries. This uses up the rest of its listing.

        `belongs` gets a name, and whether it is a folder's. `is_whole` is False if only a range of
        the folder was listed.
        """
        is_known = is_whole and listed.rest is None
        if self.is_repository(listed.prefix, lambda part: part in listed.folders or not is_known):
            self._protect_repository(listed.prefix)
        doubtful = self._delete_in(listed, belongs)
        for page in listed.rest or ():
            (some := Folder(listed.prefix)).add_page(page)
            doubtful += self._delete_in(some, belongs)
        if not (self._dry_run or self._client.bucket.lists_exact_keys):
            self._expect_gone(listed.prefix, doubtful)

    def _delete_in(self, listed: Folder, belongs: Callable[[str, bool], bool]) -> list[Item]:
        """Delete what does not belong, and return those of it that may be misspelled."""
        client, key_file = self._client, self._key_file
        files = listed.files | ({"": listed.marker} if listed.marker else {})
        found = [item for part, item in files.items() if not belongs(part, False)]
        for part in listed.folders:
            if not belongs(part, True) and not f"{listed.prefix}{part}/".startswith(
                self._protected
            ):
                found += self._all_in(listed, part)
        for item in found:
            if item.key.endswith(f"/{key_file}"):
                self._protect_repository(item.key.removesuffix(key_file))
        # Delete in reverse order, so that a folder marker goes after the folder's contents.
        keys = sorted((item.key for item in found if self._should_delete(item)), reverse=True)
        self._counts.expect_deletions(len(keys))
        deleted: set[str] = set()
        for start in range(0, len(keys), _DELETED_AT_ONCE):
            client.job.limit.check()
            deleted.update(self._delete(keys[start : start + _DELETED_AT_ONCE]))
        gone = [item for item in found if item.key in deleted]
        if self._on_deletion:
            for item in gone:
                self._on_deletion(item)
        return [item for item in gone if may_be_misspelled(item.key)]

    def _expect_gone(self, prefix: str, deleted: Sequence[Item]) -> None:
        """Report deleted keys that are still listed.

        If a listing has misspelled a key, deleting that key succeeds and does nothing.
        """
        doubtful = {item.key: item for item in deleted}
        rests = (key.removeprefix(prefix).partition("/") for key in doubtful)
        for folder in sorted({part + slash if slash else "" for part, slash, _ in rests}):
            client = self._client
            below = client.items(prefix + folder, deep=True, may_give_up=False)
            for item in below if folder else all_items(client, prefix):
                if item.version and doubtful.pop(item.key, None) == item:
                    self._record.note_deleted(-1)  # Otherwise each run would count as progress.
                    self._counts.failed(_path_of(item.key), "it is still listed after its deletion")

    def _all_in(self, parent: Folder, part: str) -> list[Item]:
        """List every object below a subfolder."""
        client, found, stack = self._client, [], [(parent, part)]
        while stack:
            parent, part = stack.pop()
            prefix = f"{parent.prefix}{part}/"
            try:
                if not (items := list(client.items(prefix, deep=True))):
                    # SeaweedFS keeps listing emptied folders, but none of their objects has an
                    # ETag.
                    folder = open_subfolder(client, BucketAbsence(client), parent, part)
                    if not (folder.files or (folder.marker and folder.marker.version)):
                        stack += [(folder, below) for below in folder.folders]
                    elif not (items := list(client.items(prefix, deep=True))):
                        raise lists_as_empty(client, prefix)
                found += items
            except StoreError as error:
                if affects_whole_bucket(error):
                    raise
                if self._rule.fate(_path_of(prefix), Item(prefix)) is Fate.DELETE:
                    self._counts.failed(_path_of(prefix), str(error))
        return found

    def is_repository(self, prefix: str, may_have_folder: Callable[[str], bool]) -> bool:
        """Tell whether a folder is the repository or a mirror, or may be one."""
        if not may_have_folder(self._key_file.partition("/")[0]):
            return False
        try:
            return self._client.describe(prefix + self._key_file) is not None
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return True

    def _protect_repository(self, prefix: str) -> None:
        if not prefix.startswith(self._protected):
            self.protect(prefix)
            place = shown(f"{self._client.bucket.url}/{prefix}")
            self._client.job.warn(f"deleting nothing in {place}: it is the repository, or a mirror")

    def _should_delete(self, item: Item) -> bool:
        if item.key.startswith(self._protected):
            return False
        if (fate := self._rule.fate(_path_of(item.key), item)) is Fate.SPARE:
            self._counts.spared(_path_of(item.key))
        return fate is Fate.DELETE

    def _delete(self, keys: Sequence[str]) -> Sequence[str]:
        """Delete the keys and return those that went.

        One refused key does not affect the others.
        """
        try:
            if not self._dry_run:
                self._client.send(partial(self._client.bucket.delete, keys))
                self._record.note_deleted(len(keys))
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            if len(keys) > 1:
                return [key for key in keys if self._delete([key])]
            self._counts.failed(_path_of(keys[0]), str(error))
            return []
        for key in keys:
            self._counts.done("deleted", _path_of(key))
        return keys


def _path_of(key: str) -> bytes:
    return b"/" + as_bytes(key)
