"""Holds what a listing has shown of one folder of a bucket."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from cloudrestic.files.bucket.pages import highest_name
from cloudrestic_backends.bucket import Item, Listing


@dataclass(slots=True)
class Folder:
    """The objects and subfolders directly under one prefix."""

    prefix: str
    marker: Item | None = None
    """The empty object whose key is `prefix`."""
    files: dict[str, Item] = field(default_factory=dict)
    folders: dict[str, "Folder | None"] = field(default_factory=dict)
    """The subfolders by name. The value is None for one that has not been listed yet."""
    prefetched: "Callable[[str], Folder | Sequence[Listing] | None] | None" = None
    """Returns a subfolder with everything below it, or else its first pages, or None."""
    is_directory: bool = False
    """Whether the listing showed that this is an empty directory of a file system."""
    rest: Iterator[Sequence[Item]] | None = None
    """The pages of a huge folder that have not been added yet."""
    reach: str = ""
    """The last name on the pages that were added."""

    @property
    def is_empty(self) -> bool:
        return not (self.marker or self.files or self.folders)

    def add(self, item: Item) -> None:
        """Add an object that lies at any depth below this folder."""
        *parts, last = item.key.removeprefix(self.prefix).split("/")
        folder = self
        for part in parts:
            below = folder.folders.get(part) or Folder(f"{folder.prefix}{part}/")
            folder.folders[part] = folder = below
        if item.is_directory:
            folder.is_directory = True
        elif last or item.size:
            folder.files[last] = item
        else:
            folder.marker = item

    def add_page(self, page: Sequence[Item]) -> None:
        """Add a page of a listing of only this folder."""
        skipped, files = len(self.prefix), self.files
        for item in page:
            part, slash, _ = item.key[skipped:].partition("/")
            if slash:
                self.folders[part] = None
            elif part:
                files[part] = item
            else:
                self.add(item)
        if page:
            self.reach = max(self.reach, highest_name(page)[skipped:])
