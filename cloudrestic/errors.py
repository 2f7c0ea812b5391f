"""The exceptions that cloudrestic raises.

A message names an argument in backticks, such as `max_duration`. The command line replaces that
with the flag.
"""

import re

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def one_line(message: str) -> str:
    """Escape control characters, so that a name in a message cannot split or forge a log line."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], message)


class Error(Exception):
    """The base class of all errors. The message gives the cause, and `hint` the next step."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(one_line(str(message)))
        self.hint = hint and one_line(hint)


class InputError(Error):
    """An argument, option or pattern is not valid, or names something that does not exist."""


class RepositoryNotFoundError(Error):
    """There is no repository at the location."""


class RepositoryExistsError(Error):
    """A new repository cannot be created, because the location already has one."""


class WrongPasswordError(Error):
    """The password opens none of the repository's keys."""


class LockedError(Error):
    """Another process holds a conflicting lock."""


class LockLostError(Error):
    """The operation's own lock expired or was removed, so it was not safe to continue."""


class StorageError(Error):
    """The store, or the target of a restore, failed or refused a request."""


class ArchivedError(StorageError):
    """The data is in an archive storage class, and must be thawed before it can be read."""


class DamageError(Error):
    """Something in the repository is missing, altered or malformed."""


class MissingFileError(DamageError):
    """A file of the repository does not exist, or is a pack that the store will not return."""


class RefusedPackError(MissingFileError):
    """The store will not return a pack, which may be intact. The hint is the store's own."""


class SourceError(Error):
    """The source of a backup could not be read at all, so no snapshot was saved."""


class OutOfTimeError(Error):
    """The operation stopped at its time limit. Repeat the same call to continue it."""


class CancelledError(Error):
    """The operation stopped because its `cancel` event was set."""


REPAIR_HINT = "run `cloudrestic check --read-data` to find out how much is damaged"
THEN_HEAL = (
    "then back up again, which also repairs old snapshots if the source still has their data; to"
    " see what is still lost, run `cloudrestic repair snapshots --dry-run`"
)
