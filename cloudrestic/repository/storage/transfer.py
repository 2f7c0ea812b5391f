"""Copies a repository file from one store to another on the server's side, without a download."""

from cloudrestic.errors import MissingFileError, StorageError
from cloudrestic.repository.storage.errors import is_outage, store_errors
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType
from cloudrestic_backends import Copied


def can_copy_on_server(source: Storage, destination: Storage) -> bool:
    return destination.store.can_copy_from(source.store)


def copy_on_server(
    source: Storage, destination: Storage, type: FileType, id: str, *, is_data: bool = False
) -> Copied | None:
    """Copy one file, or return None if the service refuses.

    For example, the destination's credentials may not be allowed to read the source.
    """
    keys = source.layout.key(type, id), destination.layout.key(type, id)
    try:
        with store_errors():
            return destination.store_for_writing(type, is_data).copy_from(source.store, *keys)
    except (MissingFileError, StorageError) as error:
        if is_outage(error):
            raise
        return None
