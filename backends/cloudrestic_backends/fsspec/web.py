"""Reads the files that a web server lists on its index pages, as the source of a backup."""

from urllib.parse import quote, unquote

from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.fsspec.bucket import Details, FsspecBucket


class WebBucket(FsspecBucket):
    """A folder on a web server. Its keys are the files' names, not their percent-encoded links."""

    def __init__(self, location: Location) -> None:
        if "?" in location.address or "#" in location.address:
            raise LocationError(
                "the URL of a folder cannot have a query or a fragment, as names are added to it",
                "leave out the ? or # and all that follows",
            )
        super().__init__(location)

    def _entries(self, prefix: str) -> dict[str, Details]:
        """Return the links to the folder's own entries. Others sort the page, or lead elsewhere."""
        folder, entries = f"{self._path(prefix)}/", dict[str, Details]()
        for details in self._fs.ls(folder, detail=True):
            link = details["name"].replace("/./", "/")
            entry = unquote(link).removeprefix(unquote(folder))
            name = entry.removesuffix("/")
            if not ("?" in link or "#" in link or "/" in name or name in ("", ".", "..")):
                entries[prefix + entry] = details
        return entries

    def _is_folder(self, prefix: str) -> bool:
        return True  # Its page was found.

    def _path(self, key: str) -> str:
        return super()._path(quote(key))

    def _exact_path(self, key: str) -> str:
        return self._path(key)
