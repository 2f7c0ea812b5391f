"""Deleting the objects of a bucket that a snapshot shows to be surplus."""

from collections.abc import Collection, Sequence
from functools import partial

from cloudrestic.files.bucket.absence import BucketAbsence, may_be_misspelled
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.listing import Folder, lists_as_empty, open_subfolder
from cloudrestic.files.bucket.reader import is_outage
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.rule import Fate, TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import Item, WritableBucket

_DELETED_AT_ONCE = 100


class SurplusObjects:
    def __init__(
        self,
        client: BucketClient[WritableBucket],
        rule: TargetRule,
        sightings: TargetRecord,
        ledger: RestoreCounts,
        *,
        dry_run: bool,
    ) -> None:
        self._client = client
        self._rule = rule
        self._sightings = sightings
        self._ledger = ledger
        self._dry_run = dry_run
        self._key_file = rule.key_file.decode()
        self._protected: tuple[str, ...] = ()

    def protect(self, *prefixes: str) -> None:
        self._protected += prefixes

    def delete(self, there: Folder, known: Collection[tuple[str, bool]]) -> None:
        """`known` has each part that belongs in this folder, with whether it is a folder."""
        client, key_file = self._client, self._key_file
        if key_file.partition("/")[0] in there.folders and self._has_key_file(there.prefix):
            self._protect_repository(there.prefix)
        files = there.files | ({"": there.marker} if there.marker else {})
        found = [item for part, item in files.items() if (part, False) not in known]
        for part in there.folders:
            if (part, True) not in known and not f"{there.prefix}{part}/".startswith(
                self._protected
            ):
                found += self._all_in(there, part)
        for item in found:
            if item.key.endswith(f"/{key_file}"):
                self._protect_repository(item.key.removesuffix(key_file))
        # Backwards, so that a marker goes after what lies in its folder.
        keys = sorted((item.key for item in found if self._is_doomed(item)), reverse=True)
        deleted: set[str] = set()
        for start in range(0, len(keys), _DELETED_AT_ONCE):
            client.job.limit.check()
            deleted.update(self._delete(keys[start : start + _DELETED_AT_ONCE]))
        if not self._dry_run:
            self._expect_gone(there.prefix, [item for item in found if item.key in deleted])

    def _expect_gone(self, prefix: str, deleted: Sequence[Item]) -> None:
        """Deleting a key that the listing has misspelled succeeds, and does nothing."""
        doubtful = {item.key: item for item in deleted if may_be_misspelled(item.key)}
        rests = (key.removeprefix(prefix).partition("/") for key in doubtful)
        for folder in sorted({part + slash if slash else "" for part, slash, _ in rests}):
            for item in self._client.items(prefix + folder, deep=bool(folder), may_give_up=False):
                if item.version and doubtful.pop(item.key, None) == item:
                    self._ledger.failed(_path_of(item.key), "it is still listed after its deletion")

    def _all_in(self, parent: Folder, part: str) -> list[Item]:
        client, found, stack = self._client, [], [(parent, part)]
        while stack:
            parent, part = stack.pop()
            prefix = f"{parent.prefix}{part}/"
            try:
                if not (items := list(client.items(prefix, deep=True))):
                    # SeaweedFS keeps showing emptied folders, but with no object that has an ETag.
                    folder = open_subfolder(client, BucketAbsence(client), parent, part)
                    if not (folder.files or (folder.marker and folder.marker.version)):
                        stack += [(folder, below) for below in folder.folders]
                    elif not (items := list(client.items(prefix, deep=True))):
                        raise lists_as_empty(client, prefix)
                found += items
            except StoreError as error:
                if is_outage(error):
                    raise
                if self._rule.fate(_path_of(prefix), Item(prefix)) is Fate.DELETE:
                    self._ledger.failed(_path_of(prefix), str(error))
        return found

    def _has_key_file(self, prefix: str) -> bool:
        try:
            return self._client.describe(prefix + self._key_file) is not None
        except StoreError as error:
            if is_outage(error):
                raise
            return True

    def _protect_repository(self, prefix: str) -> None:
        if not prefix.startswith(self._protected):
            self.protect(prefix)
            place = shown(f"{self._client.bucket.url}/{prefix}")
            self._client.job.warn(f"deleting nothing in {place}: it is the repository, or a mirror")

    def _is_doomed(self, item: Item) -> bool:
        if item.key.startswith(self._protected):
            return False
        if (fate := self._rule.fate(_path_of(item.key), item)) is Fate.SPARE:
            self._ledger.spared(_path_of(item.key))
        return fate is Fate.DELETE

    def _delete(self, keys: Sequence[str]) -> Sequence[str]:
        """Returns those that were deleted. A key that is refused costs only that key."""
        try:
            if not self._dry_run:
                self._client.send(partial(self._client.bucket.delete, keys))
                self._sightings.note_deleted(len(keys))
        except StoreError as error:
            if is_outage(error):
                raise
            if len(keys) > 1:
                return [key for key in keys if self._delete([key])]
            self._ledger.failed(_path_of(keys[0]), str(error))
            return []
        for key in keys:
            self._ledger.done("deleted", _path_of(key))
        return keys


def _path_of(key: str) -> bytes:
    return b"/" + as_bytes(key)
