"""Takes a repository through its life: init, backups, restores, a prune and a mirror."""

import gzip
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import cloudrestic
from cloudrestic import BackupOptions, CheckOptions, ForgetOptions, PruneOptions, RestoreOptions
from cloudrestic.selftest.scratch import Scratch, all_items
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import WritableBucket
from cloudrestic_backends.wrappers.retry import Retry

_LARGE = 11 << 20
_TEXT = {"content-type": "text/plain"}
_DESCRIBED = _TEXT | {
    "cache-control": "max-age=60",
    "content-disposition": 'attachment; filename="Grüße.txt"',
    "meta.made-by": "Zoë",
}

Objects = dict[str, tuple[bytes, Attributes]]


class WrongResultError(Exception):
    """A command reported success, but its result is not the right one."""


class Cycle:
    """The steps of the cycle. Each needs those before it, and returns what it has shown."""

    def __init__(self, scratch: Scratch, folder: Path, cleanup: ExitStack) -> None:
        self._scratch = scratch
        self._folder = folder
        self._cleanup = cleanup
        self._password = os.urandom(16).hex()
        self._files = {"large": os.urandom(_LARGE), "empty": b"", "é/small": os.urandom(2000)}
        self._objects: Objects = {
            "large.bin": (os.urandom(_LARGE), {"content-type": "application/octet-stream"}),
            "a b+c%41&<é>#?.txt": (b"odd", _DESCRIBED),
            "logs-2025/a": (b"old", _TEXT),
            "logs-2026/a": (b"new", _TEXT),
            "empty": (b"", _TEXT),
            "page.html": (gzip.compress(b"text " * 200), _TEXT | {"content-encoding": "gzip"}),
        }

    def steps(self) -> Iterator[tuple[str, Callable[[], str]]]:
        yield from (("init", self._init), ("backup", self._back_up))
        if self._scratch.has_buckets:
            yield "bucket backup", self._back_up_bucket
            yield "bucket restore", self._restore_bucket
        yield from (("prune", self._prune), ("mirror", self._mirror))

    def _init(self) -> str:
        self._url = self._scratch.location("repository")
        self._repo = self._open(cloudrestic.init, self._url)
        return "created a repository"

    def _back_up(self) -> str:
        for name, data in self._files.items():
            (path := self._folder / "files" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        self._back_up_files()
        self._expect_files(self._repo, "restored")
        return "backed up files, and restored them unchanged"

    def _back_up_bucket(self) -> str:
        url = self._scratch.bucket("source")
        options = BackupOptions(source_options=self._scratch.bucket_options)
        with closing(self._scratch.open_bucket(url)) as source:
            _write(source, self._objects)
            self._repo.backup(url, options)
            added: Objects = {"logs-2026/b": (b"added", _TEXT)}
            _write(source, added)
            Retry().call(partial(source.delete, ["logs-2026/a"]))
        self._objects = {k: v for k, v in self._objects.items() if k != "logs-2026/a"} | added
        self._repo.backup_keys(url, ["logs-2026/a", *added], options)
        self._of_bucket = result = self._repo.backup(url, options)
        _expect(
            result.summary.files_unmodified == len(self._objects) and not result.summary.files_new,
            "a backup of the unchanged bucket differs from the update before it",
        )
        return "backed up objects, and updated the snapshot for two keys"

    def _restore_bucket(self) -> str:
        url, snapshot = self._scratch.bucket("target"), self._of_bucket.snapshot
        assert snapshot
        options = RestoreOptions(
            target_options=self._scratch.bucket_options, delete=True, verify=True
        )
        with closing(self._scratch.open_bucket(url)) as target:
            _write(target, dict.fromkeys(("empty", "x/1", "x/2 <&>"), (b"surplus", _TEXT)))
            self._repo.restore(snapshot.id, url, options)
            wanted = {k: (data, target.as_stored(a)) for k, (data, a) in self._objects.items()}
            found = _read(target)
        wrong = sorted(k for k in wanted.keys() | found.keys() if wanted.get(k) != found.get(k))
        _expect(not wrong, f"after the restore, these objects are wrong: {wrong}")
        return "restored objects with their metadata, and deleted the surplus ones"

    def _prune(self) -> str:
        (self._folder / "files" / "large").unlink()
        del self._files["large"]
        self._back_up_files()
        self._repo.forget(ForgetOptions(keep_last=1))
        result = self._repo.prune(PruneOptions(max_unused="0", delete_young=True))
        _expect(result.bytes_freed >= _LARGE, "the prune left the forgotten data")
        self._repo.check(CheckOptions(read_data=True))
        return "removed the forgotten data, and the rest is intact"

    def _mirror(self) -> str:
        scratch, url = self._scratch, self._scratch.location("mirror")
        cloudrestic.mirror(
            self._url,
            url,
            password=self._password,
            source_options=scratch.options,
            destination_options=scratch.options,
            settings=scratch.settings,
        )
        mirror = self._open(cloudrestic.open, url)
        mirror.check(CheckOptions(read_data=True))
        self._expect_files(mirror, "mirrored")
        return "copied the repository, and restored from the copy"

    def _open(
        self, opener: Callable[..., cloudrestic.Repository], url: str
    ) -> cloudrestic.Repository:
        scratch = self._scratch
        return self._cleanup.enter_context(
            opener(url, password=self._password, options=scratch.options, settings=scratch.settings)
        )

    def _back_up_files(self) -> None:
        result = self._repo.backup(self._folder / "files", BackupOptions(as_path="/files"))
        assert result.snapshot
        self._of_files = result.snapshot.id

    def _expect_files(self, repo: cloudrestic.Repository, name: str) -> None:
        repo.restore(f"{self._of_files}:/files", target := self._folder / name)
        files = (path for path in target.rglob("*") if path.is_file())
        found = {str(path.relative_to(target)): path.read_bytes() for path in files}
        _expect(found == self._files, "the restored files differ from the originals")


def _expect(is_right: bool, otherwise: str) -> None:
    if not is_right:
        raise WrongResultError(otherwise)


def _write(bucket: WritableBucket, objects: Mapping[str, tuple[bytes, Attributes]]) -> None:
    for key, (data, attributes) in objects.items():
        Retry().call(partial(bucket.write, key, data, attributes))


def _read(bucket: WritableBucket) -> Objects:
    send, found = Retry().call, {}
    for item in all_items(bucket):
        data, attributes = send(partial(bucket.read, item, 0, item.size))
        found[item.key] = data, bucket.as_stored(attributes)
    return found
