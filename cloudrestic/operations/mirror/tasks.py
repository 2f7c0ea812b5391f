"""Copies or verifies one file of a mirror, in a thread or on a worker."""

from typing import Literal, NamedTuple

from cloudrestic.errors import ArchivedError, DamageError, MissingFileError
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.storage.transfer import copy_on_server

Route = Literal["stream", "server", "read, then server", "server, unread"]
"""How a file is copied: through this process (`stream`) or by the service itself.

`server` expects the service to report the copy's SHA-256, and reads the copy if it does not. `read,
then server` verifies the source first, and `server, unread` reads neither.
"""

_WORTH_A_REQUEST = 4 << 20
"""From this size on, asking the source for a file's MD5 is quicker than computing it."""


class MirroredFile(NamedTuple):
    """A repository file that is to be copied."""

    type: FileType
    id: str
    size: int
    replaces: bool = False
    """Whether the destination has a damaged file of this name."""
    is_data: bool = False


class FileStatus(NamedTuple):
    """The outcome of copying one file."""

    state: Literal["copied", "copied on server", "vanished", "damaged"]
    message: str = ""
    better_route: Route | None = None
    """The route to use from now on, if this copy showed what the service can do."""


def copy_file(source: Handle, destination: Handle, file: MirroredFile, route: Route) -> FileStatus:
    try:
        if route == "stream" or file.replaces:
            return _stream(source, destination, file)
        return _on_server(source, destination, file, route)
    except DamageError as error:
        is_gone = isinstance(error, MissingFileError) and not source.storage.stat(
            file.type, file.id
        )
        return FileStatus("vanished" if is_gone else "damaged", str(error))


def verify_file(destination: Handle, file: MirroredFile) -> str | None:
    """Return what is wrong with the destination's file, or None if it is intact."""
    fault = destination.storage.fault_of(file.type, file.id, file.size)
    return str(fault) if fault else None


def _stream(source: Handle, destination: Handle, file: MirroredFile) -> FileStatus:
    data = source.storage.load(file.type, file.id, file.size)
    if file.replaces:
        destination.storage.replace(file.type, file.id, data)
    else:
        saves_work = destination.storage.store.checksum == "md5" and file.size > _WORTH_A_REQUEST
        info = source.storage.stat(file.type, file.id) if saves_work else None
        destination.storage.save_copy(
            file.type, file.id, data, info.version if info else "", is_data=file.is_data
        )
    return FileStatus("copied")


def _on_server(source: Handle, destination: Handle, file: MirroredFile, route: Route) -> FileStatus:
    type, id, size = file[:3]
    if route == "read, then server":
        source.storage.load(type, id, size)
    copied = copy_on_server(source.storage, destination.storage, type, id, is_data=file.is_data)
    if copied is None:
        return _stream(source, destination, file)._replace(better_route="stream")
    must_read = copied.sha256 is None and route == "server"
    if must_read:
        destination.storage.expect_new_files()
        try:
            is_bad = bool(destination.storage.fault_of(type, id, size))
        except ArchivedError:
            is_bad = bool(source.storage.fault_of(type, id, size))
    else:
        is_bad = copied.sha256 not in (None, bytes.fromhex(id))
    if is_bad:
        destination.storage.remove(type, [id])
        return _stream(source, destination, file)  # Streaming shows whether the source is at fault.
    return FileStatus("copied on server", better_route="read, then server" if must_read else None)
