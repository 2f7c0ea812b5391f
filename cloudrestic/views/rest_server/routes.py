"""Parses and validates the paths of REST requests. No other names ever reach the store."""

import re
from typing import NamedTuple

from cloudrestic.repository.storage.layout import CONFIG_KEY, FileType, Layout

_TYPES = {Layout.DEFAULT.folder(type): type for type in FileType}
_RESERVED = {CONFIG_KEY, "cloudrestic", *(layout.folder(t) for layout in Layout for t in FileType)}
"""Names that a repository cannot have, as it would mix with the files of the one above it."""
_FOLDER = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.@+=-]{0,127}")
_MAX_DEPTH = 4
_TAIL = re.compile(rf"(.*?)/(?:(config)|({'|'.join(_TYPES)})/([0-9a-f]{{64}})?|)")


class RequestPath(NamedTuple):
    """The repository, and the file or folder in it, that a request's path names."""

    repository: str
    """The repository's prefix in the store. It is empty or ends in `/`."""
    is_config: bool
    type: FileType | None
    id: str | None


def parse_route(path: str) -> RequestPath | None:
    match = _TAIL.fullmatch(path)
    if match is None:
        return None
    root, *folders = match[1].split("/")
    if root or len(folders) > _MAX_DEPTH or not all(map(can_name_repository, folders)):
        return None
    repository = "".join(f"{name}/" for name in folders)
    return RequestPath(repository, bool(match[2]), _TYPES.get(match[3]), match[4])


def can_name_repository(name: str) -> bool:
    return _FOLDER.fullmatch(name) is not None and name.lower() not in _RESERVED
