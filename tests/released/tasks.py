"""The tasks that were left unfinished in the stored repositories, one for each checkpoint.

Each kind appears with default options, and with every option that goes into a checkpoint's key.
"""

import shlex
from dataclasses import dataclass, field

import cloudrestic
from tests.released.s3_proxy import BUCKET
from tests.released.samples import large, many_files
from tests.released.stage import HERE, HOST


@dataclass(frozen=True)
class Task:
    kind: str
    name: str
    """The folder or prefix that it reads or writes, too."""
    options: dict = field(default_factory=dict)
    flags: str = ""
    """The same options for the command line."""
    is_large: bool = False
    """It works on one large file, which only a repository with compression can keep small."""

    @property
    def url(self):
        return f"s3://{BUCKET}/{self.name}"

    @property
    def files(self):
        """Return what a backup has to store."""
        return {"large": large(self.name)} if self.is_large else many_files(self.name)

    def run(self, repo, snapshots, **more):
        """`snapshots` has the IDs of the repository's snapshots by their names."""
        options = self.options | more
        if self.kind == "check":
            names = [snapshots[name] for name in options.pop("snapshots", ())]
            return repo.check(cloudrestic.CheckOptions(snapshots=names, **options))
        if self.kind.endswith("restore"):
            chosen = cloudrestic.RestoreOptions(**options)
            return repo.restore(self._snapshot(snapshots), self._place, chosen)
        if self.kind == "disk backup":
            # Files that are written anew have another inode and ctime. This is not in the key.
            options["ignore_inode"] = True
        if self.kind == "bucket update":
            return repo.backup_keys(
                self.url, list(self.files), cloudrestic.BackupOptions(**options)
            )
        return repo.backup(self._place, cloudrestic.BackupOptions(**options))

    def arguments(self, snapshots):
        """Return the same task as a command."""
        flags = shlex.split(self.flags)
        if self.kind == "check":
            return ["check", *flags, *map(snapshots.get, self.options.get("snapshots", ()))]
        if self.kind.endswith("restore"):
            return ["restore", self._snapshot(snapshots), "--target", self._place, *flags]
        return ["backup", self._place, *flags, *["--ignore-inode"] * (self.kind == "disk backup")]

    @property
    def _place(self):
        if self.kind.startswith("bucket"):
            return self.url
        is_resolved = self.kind == "disk restore" or "as_path" in self.options
        return f"{HERE}/{self.name}" if is_resolved else self.name

    def _snapshot(self, snapshots):
        return snapshots["large" if self.is_large else "many"]


_PATTERNS = {
    "exclude": ["*.tmp", "caf\u00e9"],
    "iexclude": ["*.BAK"],
    "exclude_unrecorded": ["*.log"],
    "exclude_larger_than": 1 << 20,
}
_FOR_DISKS = {
    "exclude_if_present": [".nobackup:header"],
    "ignore_files": [".gitignore"],
    "exclude_caches": True,
    "one_file_system": True,
    "with_atime": True,
}
_PATTERN_FLAGS = "-e *.tmp -e caf\u00e9 --iexclude *.BAK --exclude-file patterns"
_PATTERN_FLAGS += " --exclude-larger-than 1M"
_DISK_FLAGS = "--exclude-if-present .nobackup:header --ignore-file .gitignore --exclude-caches -x"
PATTERN_FILE = {"patterns": b"*.log\n"}

_INCLUDES = {"include": ["*.txt"], "iinclude": ["*.MD"], "overwrite": "if-changed"}
_INCLUDE_FLAGS = "-i *.txt --iinclude *.MD --overwrite if-changed"
_EXCLUDES = {"exclude": ["*.tmp"], "iexclude": ["*.BAK"], "exclude_xattr": ["user.a"]}
_EXCLUDE_FLAGS = "-e *.tmp --iexclude *.BAK --exclude-xattr user.a"
_FILTER = cloudrestic.SnapshotFilter(hosts=[HOST], tags=["released"], paths=[f"{HERE}/many"])

TASKS = [
    Task("disk backup", "disk-backup"),
    Task(
        "disk backup",
        "disk-backup-options",
        _PATTERNS | _FOR_DISKS | {"host": "other", "force": True},
        f"{_PATTERN_FLAGS} {_DISK_FLAGS} --with-atime --host other --force",
    ),
    Task(
        "disk backup",
        "disk-backup-as-path",
        {"as_path": "/srv/data", "device_id_for_hardlinks": True},
        "--as-path /srv/data",
    ),
    Task("bucket backup", "bucket-backup"),
    Task("bucket backup", "bucket-backup-options", _PATTERNS, _PATTERN_FLAGS),
    Task("bucket backup", "bucket-backup-large", is_large=True),
    Task("bucket update", "bucket-update", is_large=True),
    Task("disk restore", "disk-restore"),
    Task(
        "disk restore",
        "disk-restore-includes",
        _INCLUDES | {"include_xattr": ["user.*"], "verify": True},
        f"{_INCLUDE_FLAGS} --include-xattr user.* --verify",
    ),
    Task("disk restore", "disk-restore-excludes", _EXCLUDES, _EXCLUDE_FLAGS),
    Task("bucket restore", "bucket-restore"),
    Task("bucket restore", "bucket-restore-includes", _INCLUDES, _INCLUDE_FLAGS),
    Task("bucket restore", "bucket-restore-large", _EXCLUDES, _EXCLUDE_FLAGS, is_large=True),
    Task("check", "check", {"read_data": True}, "--read-data"),
    Task("check", "check-part", {"read_data_subset": "1/1"}, "--read-data-subset 1/1"),
    Task(
        "check",
        "check-sample-filter",
        {"read_data_subset": "100%", "filter": _FILTER},
        f"--read-data-subset 100% --host {HOST} --tag released --path {HERE}/many",
    ),
    Task(
        "check",
        "check-snapshots",
        {"read_data": True, "snapshots": ["many", "disk"]},
        "--read-data",
    ),
]
