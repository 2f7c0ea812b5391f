"""The methods of `Repository` that list, search and read snapshots."""

import io
import threading
from collections.abc import Generator, Iterable
from typing import IO

from cloudrestic.api.methods.base import RepositoryBase, as_paths
from cloudrestic.errors import InputError
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations import browse
from cloudrestic.operations.cost import CostOptions, CostResult, cost
from cloudrestic.operations.diff.options import DiffOptions, DiffResult
from cloudrestic.operations.diff.snapshots import diff
from cloudrestic.operations.find import FindOptions, Match, find
from cloudrestic.operations.snapshots import list_snapshots
from cloudrestic.operations.stats import Stats, StatsOptions, stats
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_name
from cloudrestic.runtime.arguments import as_list, as_path, expect_switches, options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.paths import AnyPath
from cloudrestic_backends.bucket import is_bucket_url


class ReadingMethods(RepositoryBase):
    """The methods that list, search and read snapshots."""

    def snapshots(self, *names: str, filter: SnapshotFilter | None = None) -> list[Snapshot]:
        """Return the named snapshots, or all that pass the filter, oldest first."""
        return self._run(lambda repo: list_snapshots(repo, names, filter or SnapshotFilter()))

    def snapshot(
        self, name: Snapshot | str = "latest", *, filter: SnapshotFilter | None = None
    ) -> Snapshot:
        """Return the snapshot whose ID starts with `name`, or the latest that passes the filter."""
        return self._run(
            lambda repo: browse.find(repo, snapshot_name(name), filter or SnapshotFilter())
        )

    def ls(
        self,
        snapshot: Snapshot | str,
        *folders: AnyPath,
        recursive: bool = False,
        filter: SnapshotFilter | None = None,
    ) -> Generator[tuple[bytes, Node], None, None]:
        """Yield the path and node of everything in a snapshot, or of `folders` and their entries.

        With `recursive`, also yield everything below `folders`. The repository stays locked until
        the iterator is exhausted or closed.
        """
        expect_switches(recursive=recursive)
        with self._in_this_thread() as repo:
            name, among = snapshot_name(snapshot), filter or SnapshotFilter()
            yield from browse.ls(repo, name, as_paths(folders), recursive, among)

    def find(
        self, patterns: Iterable[str], options: FindOptions | None = None
    ) -> Generator[Match, None, None]:
        """Yield the files that match a pattern, starting with the newest snapshot.

        The repository stays locked until the iterator is exhausted or closed.
        """
        wanted, chosen = as_list("patterns", patterns), options_or_default(options, FindOptions)
        with self._in_this_thread() as repo:
            yield from find(repo, wanted, chosen)

    def diff(
        self,
        source: Snapshot | str,
        target: Snapshot | str,
        options: DiffOptions | None = None,
        *,
        metadata: bool = False,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> DiffResult:
        """Compare a snapshot with another, or with the bucket whose URL is `target`.

        With `metadata`, changes of times, modes and owners count too.
        """
        expect_switches(metadata=metadata)
        chosen, compare = options_or_default(options, DiffOptions), diff
        old, new = snapshot_name(source), snapshot_name(target)
        if is_bucket_url(old):
            raise InputError("a bucket can only be the second of the two", "name a snapshot first")
        if is_bucket_url(new):
            from cloudrestic.operations.diff.bucket import diff_with_bucket as compare
        return self._run(
            lambda repo: compare(repo, old, new, chosen, metadata=metadata), progress, cancel
        )

    def stats(
        self,
        options: StatsOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> Stats:
        """Count the files and bytes in snapshots."""
        chosen = options_or_default(options, StatsOptions)
        return self._run(lambda repo: stats(repo, chosen), progress, cancel)

    def cost(
        self,
        options: CostOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> CostResult:
        """Estimate the monthly storage bill, and the cost of restoring a whole snapshot."""
        chosen = options_or_default(options, CostOptions)
        return self._run(lambda repo: cost(repo, chosen), progress, cancel)

    def dump(
        self,
        snapshot: Snapshot | str,
        path: AnyPath,
        output: IO[bytes],
        *,
        archive: str = "tar",
        filter: SnapshotFilter | None = None,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> None:
        """Write a file's content to a binary stream, or a directory as a "tar" or "zip" archive."""
        from cloudrestic.operations.dump.run import dump

        if isinstance(output, io.TextIOBase) or not hasattr(output, "write"):
            raise InputError("the output is not a binary stream", 'open a file with mode "wb"')
        name, inner = snapshot_name(snapshot), as_path("`path`", path)
        among = filter or SnapshotFilter()
        self._run(lambda repo: dump(repo, name, inner, output, archive, among), progress, cancel)

    def cat(
        self, kind: browse.CatKind, id: str = "", *, filter: SnapshotFilter | None = None
    ) -> bytes:
        """Return one of the repository's own files or blobs, decrypted.

        A "tree" is named as "snapshot:folder". A "pack" is returned as it is stored.
        """
        return self._run(lambda repo: browse.cat(repo, kind, id, filter or SnapshotFilter()))

    def file_ids(self, kind: browse.FileKind) -> list[str]:
        """Return the IDs of the repository's own files of one kind."""
        return self._run(lambda repo: browse.list_files(repo, kind))

    def blob_ids(self) -> Generator[tuple[str, str], None, None]:
        """Yield the type, "data" or "tree", and the ID of every blob in the index.

        The repository stays locked until the iterator is exhausted or closed.
        """
        with self._in_this_thread() as repo:
            yield from browse.list_blobs(repo)
