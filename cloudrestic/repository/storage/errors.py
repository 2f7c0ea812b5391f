"""Translates the errors of a store into the errors of the library."""

from collections.abc import Iterator
from contextlib import contextmanager

from cloudrestic.errors import (
    REPAIR_HINT,
    ArchivedError,
    Error,
    InputError,
    MissingFileError,
    RepositoryNotFoundError,
    StorageError,
)
from cloudrestic_backends import ArchivedError as ColdError
from cloudrestic_backends import (
    LocationError,
    NoBucketError,
    NotFoundError,
    StoreError,
    TransientError,
)


@contextmanager
def store_errors() -> Iterator[None]:
    """Raise each store error in the block as the matching error of the library."""
    try:
        yield
    except LocationError as error:
        raise InputError(str(error), error.hint) from error
    except NoBucketError as error:
        raise RepositoryNotFoundError(str(error), error.hint) from error
    except NotFoundError as error:
        raise MissingFileError(str(error), REPAIR_HINT) from error
    except ColdError as error:
        raise ArchivedError(str(error), error.hint) from error
    except StoreError as error:
        raise StorageError(str(error), error.hint) from error


def is_outage(error: Error) -> bool:
    """Return whether the store stayed unavailable through all retries, as opposed to refusing."""
    return isinstance(error.__cause__, TransientError)
