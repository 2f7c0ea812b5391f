"""What can go wrong in a store, in terms that are the same for all of them."""


class StoreError(Exception):
    """A request failed, and repeating it will not help. Messages hold no secret."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.hint = hint


class LocationError(StoreError):
    """The URL or an option is malformed."""


class NotFoundError(StoreError):
    """The store says that the object does not exist. A refusal to tell is `DeniedError`."""


class NoBucketError(NotFoundError):
    """The bucket itself does not exist."""


class DeniedError(StoreError):
    """The credentials are missing or wrong, or lack a right."""


class ArchivedError(StoreError):
    """The object exists, but must be thawed before it can be read."""


class NoSpaceError(StoreError):
    """The disk or the quota is full."""


class ConflictError(StoreError):
    """An object that was to be created only if absent exists already."""


class TransientError(StoreError):
    """A passing fault. The request may or may not have taken effect, and may be repeated."""
