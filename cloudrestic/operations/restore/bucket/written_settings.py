"""Gives an object that is written as many of its attributes as the target takes."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.bucket.mapping import has_own_key, is_archive
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.bucket.settings import ObjectSettings
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic_backends import DeniedError, NoSpaceError, NotFoundError, StoreError
from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes, only, without
from cloudrestic_backends.bucket import WritableBucket

T = TypeVar("T")

_OPTIONAL = (names.TAGS, names.CLASS, names.REDIRECT, names.EXPIRES, names.CUSTOM_TIME)
"""If the target refuses one of these, the object is written without it."""
_MOST_REFUSALS = 8
_OTHER_ENCRYPTION = "to choose its encryption, set sse or sse-kms-key-id in `target_options`"
NEEDS_KEY = (
    "it had a customer key (SSE-C); set sse-customer-key-file in `target_options`, or sse=none to"
    " do without"
)


class WrittenSettings(ObjectSettings):
    """Adds the steps around a write, and learns from them what the target lacks."""

    def __init__(self, client: BucketClient[WritableBucket], options: RestoreOptions) -> None:
        super().__init__(client, options)
        self._refusals = Counter[tuple[str, str]]()
        self._proven: set[tuple[str, str]] = set()
        """The settings that the target is known to keep."""

    def drop_hopeless(self, object: Object) -> None:
        """Give up the settings that the target has lacked for many objects.

        Tags and denied writes do not count, as the cause may be one object's tags or its key.
        """
        if self._refusals:
            refused = (t for t in self._optional(object) if self._refusals[t] >= _MOST_REFUSALS)
            self._give_up(
                object,
                [t[0] for t in refused if t not in self._proven and t[0] != names.TAGS],
                None,
            )

    def writing(self, object: Object, send: Callable[[Attributes], T]) -> T:
        """Call `send` with the planned attributes, or with as many as the target takes."""
        self.drop_hopeless(object)
        traits, first = dict(self._optional(object)), None
        for dropped in _subsets(list(traits)):
            if isinstance(first, DeniedError) and set(dropped) - {names.TAGS, names.CLASS}:
                continue
            try:
                result = send(without(object.wanted.planned, dropped))
            except StoreError as error:
                if affects_whole_bucket(error) or isinstance(error, NotFoundError | NoSpaceError):
                    raise
                first = first or error
                continue
            if not isinstance(first, DeniedError):
                self._refusals.update((name, traits[name]) for name in dropped)
            self._give_up(object, dropped, first)
            return result
        assert first
        inherited = without(object.wanted.planned, self._client.bucket.overrides)
        if names.ENCRYPTION in inherited and "class" not in str(first).rpartition(": ")[2].lower():
            first.args = (f"{first}; {_OTHER_ENCRYPTION}",)
        raise first

    def before_write(self, object: Object) -> None:
        """Take over from the object that is about to be replaced what the restore must not change.

        That is what the patterns leave out, and the key if the snapshot does not record one.
        """
        wanted, found = object.wanted, object.described or object.found
        options, overrides = self._options, self._client.bucket.overrides
        is_keyed = has_own_key(wanted.planned) or names.ENCRYPTION in overrides
        if not found or (is_keyed and not (options.include_xattr or options.exclude_xattr)):
            return
        found = self.described(object, found)
        present = dict(found.attributes or {}) if found else {}
        if found and not wanted.is_selected(names.TAGS):
            present = dict(self._details.complete(found, present))
        others = without(present, (names.SERVICE, names.CHECKSUM, *names.ENCRYPTING, *names.ACCESS))
        kept = {name: value for name, value in others.items() if not wanted.is_selected(name)}
        if is_archive(kept.get(names.CLASS, "")) and not options.with_archive_class:
            del kept[names.CLASS]
        is_open = names.SERVICE not in wanted.recorded or not wanted.is_selected(names.ENCRYPTION)
        if is_open and not is_keyed and present.get(names.ENCRYPTION) != names.CUSTOMER_KEY:
            kept |= only(present, names.ENCRYPTING) if has_own_key(present) else {}
        planned = kept | dict(wanted.planned)
        lost = wanted.lost - {names.ENCRYPTION} if has_own_key(planned) else wanted.lost
        object.wanted = wanted._replace(planned=planned, lost=lost)
        loses_key = has_own_key(present) and not (is_keyed or has_own_key(planned))
        if loses_key and present.get(names.KEY) != self._default_key():
            self._client.job.warn_once(
                f"objects such as {shown(object.path)} lose the encryption key that they have now",
                "key of the target",
            )

    def after_write(self, object: Object) -> None:
        """Set what a write cannot, and look whether the target has kept what it was sent.

        A server may ignore a setting, so objects are looked at until one shows that it does not.
        An upload in parts is always looked at, as an earlier run may have begun it.
        """
        planned, client = object.wanted.planned, self._client
        traits = set(_traits(planned))
        has_access = bool(only(planned, names.ACCESS))
        must_look = self._options.verify or object.size > client.bucket.part_size
        if not (has_access or traits - self._proven or (traits and must_look)):
            return
        if (found := self._describe(object)) is None:
            if has_access:
                raise StoreError("it was written, but cannot be read back to set its ACL or locks")
            return
        ignored = self._differing(object, self.settle(object, found, is_new=True), is_new=True)
        if not self._options.verify:  # Verifying reports them as errors.
            if object.node.type != "dir":  # A server may keep nothing with a folder marker.
                self._refusals.update(trait for trait in traits if trait[0] in ignored)
            self._give_up(object, sorted(ignored), None)
        if not object.is_amended:
            self._proven |= {trait for trait in traits if trait[0] not in ignored}

    def _optional(self, object: Object) -> list[tuple[str, str]]:
        """Return the settings without which the object may be written."""
        asked_for = [*self._client.bucket.overrides, *[names.TAGS] * self._options.check_tags]
        return list(_traits(without(only(object.wanted.planned, _OPTIONAL), asked_for)))


def _traits(planned: Attributes) -> Iterator[tuple[str, str]]:
    """Yield the settings that a target may lack, each with its value if that matters."""
    for name, value in only(planned, (*_OPTIONAL, names.ENCRYPTION)).items():
        if value not in (names.STANDARD, names.NO_TAGS):
            yield name, value if name in (names.CLASS, names.ENCRYPTION) else ""


def _subsets(items: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Yield all subsets, the smaller ones first."""
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)
