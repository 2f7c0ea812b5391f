"""Compares an object's attributes with the snapshot's, and sets those that need no new write."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.details import Details
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.bucket import differences
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic_backends import StoreError
from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import only, without
from cloudrestic_backends.bucket import Item, WritableBucket


class ObjectSettings:
    """Compares and amends the attributes of objects in one bucket. It is thread-safe."""

    def __init__(self, client: BucketClient[WritableBucket], options: RestoreOptions) -> None:
        self._client = client
        self._options = options
        self._amendable = client.bucket.amendable
        self._details = Details(client, "they are not compared", check_tags=False, with_acl=False)
        self._default_key = cache(self._ask_for_default_key)

    def wrong_attributes(self, object: Object, found: Item, *, is_new: bool = False) -> set[str]:
        """Return the attributes that need a new write, as far as the item shows them."""
        if found.attributes is None:
            listed = replace(found, attributes={names.CLASS: found.storage_class})
            return self._differing(object, listed) & {names.CLASS} if found.storage_class else set()
        wrong = self._differing(object, found, is_new=is_new) - self._amendable
        is_selected, as_stored = object.wanted.is_selected, self._client.bucket.as_stored
        expected, has = (
            dict(as_stored({name: value for name, value in each.items() if is_selected(name)}))
            for each in (object.wanted.planned, found.attributes)
        )
        if "content-type" not in expected:  # The service adds a default content type.
            has.pop("content-type", None)
        if object.node.type != "dir":
            wrong |= {name for name, _ in has.items() ^ expected.items()}
        return wrong

    def described(self, object: Object, listed: Item) -> Item | None:
        """Return an object with its attributes, or None if it is gone or refuses to show them."""
        return listed if listed.attributes is not None else self._describe(object)

    def needs_look(self, object: Object) -> bool:
        """Tell whether `settle` has work even if the object was not written since the backup."""
        planned, listed = object.wanted.planned, object.found
        checks_tags = self._options.check_tags and names.TAGS in planned
        is_wrong = listed and listed.attributes is not None and self._differing(object, listed)
        return bool(checks_tags or only(planned, names.ACCESS) or is_wrong)

    def settle(self, object: Object, found: Item, *, is_new: bool = False) -> Item:
        """Give a described object the settings that need no new write, and return it.

        Raise `StoreError` if that fails for any that the user has asked for.
        """
        found = self._with_details(object, found, is_new)
        if names.ACL in object.wanted.planned and names.ACL not in (found.attributes or {}):
            self._give_up(object, [names.ACL], None)
        if not (wrong := self._differing(object, found, is_new=is_new) & self._amendable):
            return found
        object.is_amended = True
        if self._options.dry_run:
            return found
        for name in sorted(wrong):
            self._amend(object, name)
        if not (is_new or self._options.verify or wrong - {names.TAGS}):
            return found
        found = self._with_details(object, self._describe(object) or found, True)
        if wrong := self._differing(object, found, is_new=True) & self._amendable:
            if self._options.verify or self._options.check_tags or wrong - {names.TAGS}:
                raise StoreError(f"the target does not keep its {' and '.join(sorted(wrong))}")
            self._give_up(object, [names.TAGS], None)
        return found

    def _differing(self, object: Object, found: Item, *, is_new: bool = False) -> set[str]:
        """Return the settings that are wrong, as far as the item shows them."""
        attributes = found.attributes or {}
        return differences.differing(object.wanted, attributes, self._default_key, is_new=is_new)

    def _with_details(self, object: Object, found: Item, is_new: bool) -> Item:
        """Return a described object with the tags, ACL and locks that are to be compared."""
        options, planned, seen = self._options, object.wanted.planned, found.attributes or {}
        if names.TAGS not in planned:
            tags = only(seen, [names.TAGS])
        elif options.check_tags or options.verify:
            tags = dict(self._details.tags(found, must=options.check_tags))
        elif object.found and object.is_original(found) and not is_new:
            tags = only(object.found.attributes or {}, [names.TAGS])  # Azure lists them.
        else:
            has_some = planned[names.TAGS] != names.NO_TAGS
            tags = only(self._details.complete(found, seen, ask_tags=has_some), [names.TAGS])
        access = self._details.access(found, must=True) if only(planned, names.ACCESS) else {}
        return replace(found, attributes={**without(seen, [names.TAGS]), **tags, **access})

    def _amend(self, object: Object, name: str) -> None:
        client, setting = self._client, only(object.wanted.planned, [name])
        try:
            client.send_for(object.key, partial(client.bucket.amend, object.key, setting))
        except StoreError as error:
            if affects_whole_bucket(error) or name != names.TAGS or self._options.check_tags:
                raise
            self._give_up(object, [name], error)

    def _give_up(self, object: Object, lost: Sequence[str], error: StoreError | None) -> None:
        if lost:
            wanted = object.wanted
            object.wanted = wanted._replace(
                planned=without(wanted.planned, lost),
                compared=wanted.compared.difference(lost),
                lost=wanted.lost.union(lost),
            )
        if lost and error:
            message = f"the target refuses {' and '.join(lost)}: {shown(str(error))}"
            self._client.job.warn_once(message, f"refused {' '.join(lost)}")

    def _describe(self, object: Object) -> Item | None:
        try:
            return self._client.describe(object.key)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return None

    def _ask_for_default_key(self) -> str:
        with suppress(StoreError):
            return self._client.bucket.default_key()
        return ""
