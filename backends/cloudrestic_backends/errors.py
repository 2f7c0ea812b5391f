"""Defines the errors that every store raises, whatever its service."""


class StoreError(Exception):
    """The base of all store errors. Only the subclass `TransientError` is worth retrying.

    The message names the object and the cause, and must contain no secret.

    Attributes:
        hint: The next step for the user, or "" if there is none.
    """

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.hint = hint


class LocationError(StoreError):
    """The store's URL or one of its options is not valid."""


class NotFoundError(StoreError):
    """The service reports that the object does not exist. A refusal to say is a `DeniedError`."""


class NoBucketError(NotFoundError):
    """The bucket itself does not exist."""


class DeniedError(StoreError):
    """The credentials are missing or wrong, or lack a permission."""


class ArchivedError(StoreError):
    """The object exists, but must be thawed before it can be read."""


class NoSpaceError(StoreError):
    """The disk or the quota is full."""


class ConflictError(StoreError):
    """An object already exists that was to be created only if absent."""


class TransientError(StoreError):
    """A temporary failure. The request may or may not have taken effect, and may be retried."""
