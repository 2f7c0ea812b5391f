"""Detects names that the target's file system treats as the same, such as `Notes` and `notes`."""

import re
import unicodedata

from cloudrestic.files.disk.target import DiskTarget

_RESERVED = b'"*:<>?\\|'
_ASCII = bytes.maketrans(_RESERVED, b"_" * len(_RESERVED)).lower()
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]")


class NameClashes:
    """Tracks the names in one directory. Only names that look alike are tested on the target."""

    def __init__(self, target: DiskTarget, directory: bytes, *, may_write: bool) -> None:
        self.count = 0
        """The number of names that were admitted."""
        self._target = target
        self._directory = directory
        self._may_write = may_write
        self._first: dict[bytes, bytes] = {}
        self._further: dict[bytes, list[bytes]] = {}

    def admit(self, name: bytes) -> bytes | None:
        """Admit a name and return None, or return the earlier name that it would overwrite."""
        normalized = _normalize(name)
        if (first := self._first.setdefault(normalized, name)) is not name:
            earlier = [first, *self._further.setdefault(normalized, [])]
            if same := self._target.same_name(self._directory, name, earlier, self._may_write):
                return same
            self._further[normalized].append(name)
        self.count += 1
        return None

    def admit_all(self, names: list[bytes]) -> bool:
        """Admit all these names if none looks like another name. Otherwise admit none of them."""
        joined = b"/".join(names) + b"/"
        if joined.isascii() and b"./" not in joined and b" /" not in joined:
            normalized = joined.translate(_ASCII).split(b"/")[:-1]
        else:
            normalized = list(map(_normalize, names))
        new = dict(zip(normalized, names, strict=True))
        if len(new) < len(names) or not self._first.keys().isdisjoint(new):
            return False
        self._first |= new
        self.count += len(names)
        return True


def _normalize(name: bytes) -> bytes:
    """Reduce a name by removing every distinction that some file system ignores."""
    if not name.isascii():
        text = unicodedata.normalize("NFKD", name.decode(errors="replace")).upper().casefold()
        name = unicodedata.normalize("NFKD", _INVISIBLE.sub("", text)).encode()
    return name.translate(_ASCII).rstrip(b". ")
