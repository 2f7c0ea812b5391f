"""Maps the files of a repository to keys in a store, in each of restic's two layouts."""

from enum import StrEnum

from cloudrestic.format.ids import is_file_id
from cloudrestic_backends import Store

CONFIG_KEY = "config"
SETTINGS_KEY = "cloudrestic/settings"
CHECKPOINTS = "cloudrestic/checkpoints/"
BUNDLES = "cloudrestic/bundles/"
PRUNE_SEEN_KEY = "cloudrestic/mirror-deleting"
"""An empty file. It tells the rerun of an interrupted mirror that it was following a prune."""


class FileType(StrEnum):
    """The types of repository file that are named by the hash of their content."""

    KEY = "key"
    LOCK = "lock"
    SNAPSHOT = "snapshot"
    INDEX = "index"
    PACK = "pack"


class Layout(StrEnum):
    """An arrangement of files in folders. Early versions of restic used S3LEGACY on S3."""

    DEFAULT = "default"
    S3LEGACY = "s3legacy"

    def folder(self, type: FileType) -> str:
        if type is FileType.PACK:
            return "data"
        return f"{type}s" if self is Layout.DEFAULT and type is not FileType.INDEX else str(type)

    def key(self, type: FileType, id: str) -> str:
        if type is FileType.PACK and self is Layout.DEFAULT:
            return f"data/{id[:2]}/{id}"
        return f"{self.folder(type)}/{id}"

    def id_of(self, type: FileType, key: str) -> str | None:
        """Return the ID in a key, or None for a foreign file or one that is in the wrong folder."""
        name = key.rpartition("/")[2]
        return name if is_file_id(name) and key == self.key(type, name) else None

    def all_folders(self) -> list[str]:
        fan_out = range(256) if self is Layout.DEFAULT else ()
        return [self.folder(type) for type in FileType] + [f"data/{i:02x}" for i in fan_out]


OWN_FOLDERS = (
    "cloudrestic/",
    *(f"{layout.folder(type)}/" for layout in Layout for type in FileType),
)

Layouts = tuple[Layout, ...]
"""The layout to write, and then any other in which an unfinished migration has left files."""


def detect_layouts(store: Store, prefix: str = "") -> Layouts:
    """Detect the layouts from the key files, ignoring folder markers and foreign files.

    s3legacy is written only if the default layout has no key file.
    """

    def has_key(layout: Layout) -> bool:
        listing = store.list(f"{prefix}{layout.folder(FileType.KEY)}/")
        return any(layout.id_of(FileType.KEY, info.key.removeprefix(prefix)) for info in listing)

    if not has_key(Layout.S3LEGACY):
        return (Layout.DEFAULT,)
    both = Layout.DEFAULT, Layout.S3LEGACY
    return both if has_key(Layout.DEFAULT) else both[::-1]
