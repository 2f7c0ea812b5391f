"""Asks a bucket for the attributes that need a request of their own: tags, ACLs and locks."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.format.strings import shown
from cloudrestic_backends import ArchivedError, NotFoundError, StoreError
from cloudrestic_backends.attributes import TAGS, Attributes, only, without
from cloudrestic_backends.bucket import Bucket, Item

_MOST_REFUSALS = 100
"""After this many refusals and no answer, the credentials are at fault and not single keys."""


class Details:
    """Reads tags and ACLs. What is refused stays unknown, with one warning. It is thread-safe."""

    def __init__(
        self,
        client: BucketClient[Bucket],
        consequence: str,
        *,
        check_tags: bool,
        with_acl: bool,
    ) -> None:
        """`consequence` tells the user what a refusal means, such as "they are not saved"."""
        self.check_tags = check_tags and client.bucket.has_tags
        self.with_acl = with_acl
        self._client = client
        self._consequence = consequence
        self._answered: set[str] = set()
        self._refusals = Counter[str]()

    def complete(self, item: Item, seen: Attributes, *, ask_tags: bool = False) -> Attributes:
        """Return the attributes that a response has shown, with those that it only hints at."""
        asks_tags = self._must_ask_tags(seen) or (ask_tags and self._client.bucket.has_tags)
        if not (asks_tags or self.with_acl):
            return seen
        tags = self.tags(item) if asks_tags else only(seen, [TAGS])
        return {**without(seen, [TAGS]), **tags, **(self.access(item) if self.with_acl else {})}

    def must_ask(self, seen: Attributes) -> bool:
        """Return whether `complete` would send a request."""
        return self.with_acl or self._must_ask_tags(seen)

    def tags(self, item: Item, *, must: bool = False) -> Attributes:
        """Ask for an object's tags. With `must`, a refusal raises its `StoreError`."""
        return self._ask("tags", self._client.bucket.tags_of, item, must)

    def access(self, item: Item, *, must: bool = False) -> Attributes:
        return self._ask("ACLs", self._client.bucket.access_of, item, must)

    def _must_ask_tags(self, seen: Attributes) -> bool:
        bucket = self._client.bucket
        is_proven = TAGS in seen and (not bucket.hides_tags or "tags" in self._answered)
        return bucket.has_tags and (self.check_tags or not is_proven)

    def _ask(
        self, what: str, request: Callable[[Item], Attributes], item: Item, must: bool
    ) -> Attributes:
        if self._refusals[what] >= _MOST_REFUSALS and what not in self._answered and not must:
            return {}
        try:
            answer = self._client.send_for(item.key, partial(request, item))
        except StoreError as error:
            if affects_whole_bucket(error) or (must and not isinstance(error, ArchivedError)):
                raise
            if not isinstance(error, NotFoundError):
                self._refusals[what] += 1
                self._warn(what, shown(str(error)))
            return {}
        self._answered.add(what)
        if not answer and what == "ACLs":
            self._warn(what, f"{shown(self._client.bucket.url)} has none, or does not show them")
        return answer

    def _warn(self, what: str, cause: str) -> None:
        message = f"{what} cannot be read, so {self._consequence}: {cause}"
        self._client.job.warn_once(message, f"unread {what}")
