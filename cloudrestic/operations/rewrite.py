"""Saves copies of snapshots with some files left out, or with another host name or time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from msgspec import Raw

from cloudrestic.errors import InputError
from cloudrestic.files.bucket.nodes import KeyPaths
from cloudrestic.files.patterns import PATTERN_FLAGS
from cloudrestic.format.coverage import Gap, GapList, coverage_in, with_coverage
from cloudrestic.format.documents import edit
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import REWRITE_TAG, Snapshot, with_totals
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time, nanoseconds
from cloudrestic.format.tree import decode_node, split_entries
from cloudrestic.operations.commit import SnapshotInDoubtError, commit, settle_doubt
from cloudrestic.operations.node_selection import SpellingFilter
from cloudrestic.operations.shared_options import (
    caseless_patterns_option,
    filter_option,
    patterns_option,
    refuse_include_with_exclude,
    snapshots_option,
)
from cloudrestic.operations.snapshots import choose_strictly, protected
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    describe_snapshot,
    in_order,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.rewriter import Entry, TreeRewriter
from cloudrestic.runtime.options import (
    SWITCH,
    TEXT,
    TIME,
    DeclaredOptions,
    option,
)
from cloudrestic.runtime.text import valid_text


@dataclass(frozen=True, kw_only=True)
class RewriteOptions(DeclaredOptions):
    """The options of `Repository.rewrite`."""

    exclude: Sequence[str] = patterns_option("Leave out the paths that match a pattern.", "-e")
    iexclude: Sequence[str] = caseless_patterns_option("exclude")
    include: Sequence[str] = patterns_option("Keep only the paths that match a pattern.", "-i")
    iinclude: Sequence[str] = caseless_patterns_option("include")
    new_host: str | None = option(None, TEXT, "Replace the host name.", metavar="HOST")
    new_time: datetime | None = option(
        None, TIME, "Replace the time with one such as 2012-11-01 22:08:41."
    )
    snapshot_summary: bool = option(
        False, SWITCH, "Add the counts of files and bytes to snapshots that lack them.", flags="-s"
    )
    forget: bool = option(
        False, SWITCH, 'Remove the originals. Without this, the copies get the tag "rewrite".'
    )
    dry_run: bool = option(
        False,
        SWITCH,
        "Only report what would change.",
        flags="-n",
        flag_help="Change nothing. With -v, list what would be left out.",
    )
    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "The snapshots to rewrite. The default is all that pass the filter."
    )
    filter: SnapshotFilter = filter_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_include_with_exclude(self)
        has_patterns = any(any(getattr(self, name)) for name in PATTERN_FLAGS)
        if not (has_patterns or self.new_host or self.new_time or self.snapshot_summary):
            raise InputError("there is nothing to do", "give a pattern, `new_host` or `new_time`")


def rewrite(repo: Session, options: RewriteOptions) -> dict[str, Snapshot | None]:
    """Rewrite the selected snapshots, and return each new snapshot under the ID of its original.

    In a dry run the values are None.
    """
    changed: dict[str, Snapshot | None] = {}
    repo.refuse_no_lock(dry_run=options.dry_run or not options.forget)
    repo.expect_deletable(dry_run=options.dry_run or not options.forget)
    mode = Mode.EXCLUSIVE if options.forget else Mode.SHARED
    try:
        with repo.maintaining(mode, dry_run=options.dry_run):
            repo.guard.wait_out_window()
            snapshots = choose_strictly(SnapshotList(repo), options.snapshots, options.filter)
            snapshots.sort(key=in_order)
            index = load_index(repo)
            for old, document in _drafts(repo, index, snapshots, options):
                changed[old.id] = (
                    None if options.dry_run else _replace(repo, index, old, document, options)
                )
    except SnapshotInDoubtError as doubt:
        settle_doubt(repo, doubt)
        doubt.hint = "that snapshot is intact; run the command again for the others"
        raise
    return changed


def _drafts(
    repo: Session, index: BlobIndex, snapshots: Sequence[Snapshot], options: RewriteOptions
) -> list[tuple[Snapshot, bytes]]:
    """Store the rewritten trees. Return each changed snapshot with the document of its copy."""
    drafts, reader = [], BlobReader(repo, index)
    with BlobWriter(repo, index, dry_run=options.dry_run, eager=True) as writer:
        for old in snapshots:
            tree_filter = _TreeFilter(repo, reader, writer, options)
            changes = tree_filter.changes(old) if tree_filter.has_work else {}
            if changes is None:
                repo.job.warn(
                    f"nothing would be left of snapshot {old.short_id}, so it is not rewritten"
                )
                continue
            if options.new_host:
                changes["hostname"] = valid_text(options.new_host)
            if options.new_time:
                changes["time"] = format_time(nanoseconds(options.new_time))
            verb = "would rewrite" if options.dry_run else "rewriting"
            repo.job.info(f"{verb if changes else 'no change to'} {describe_snapshot(old)}")
            if changes:
                _expect_replaceable(old, options, repo)
                document = (
                    tree_filter.with_record(old.document) if "tree" in changes else old.document
                )
                tags = old.tags if options.forget else (*dict.fromkeys([*old.tags, REWRITE_TAG]),)
                drafts.append((old, edit(document, **changes, original=old.id, tags=tags or None)))
        writer.flush()
    return drafts


def _expect_replaceable(old: Snapshot, options: RewriteOptions, repo: Session) -> None:
    if options.forget and (cause := protected([old], repo.job).get(old.id)):
        raise InputError(
            f"snapshot {old.short_id} is {cause}, so nothing was rewritten",
            "leave out `forget`, or lift the mark with `rustic rewrite --remove-delete`",
        )


def _replace(
    repo: Session, index: BlobIndex, old: Snapshot, document: bytes, options: RewriteOptions
) -> Snapshot:
    new = commit(repo, index, document)
    repo.job.info(f"saved new snapshot {new.short_id}")
    if options.forget:
        repo.remove(FileType.SNAPSHOT, [old.id])
        repo.job.info(f"removed old snapshot {old.short_id}")
    return new


class _TreeFilter(TreeRewriter):
    """Rewrites the trees of one snapshot without the excluded paths, and counts what remains."""

    goes_by_path = True

    def __init__(
        self, repo: Session, reader: BlobReader, writer: BlobWriter, options: RewriteOptions
    ) -> None:
        super().__init__(repo.job)
        self._reader = reader
        self._writer = writer
        self._excluded = SpellingFilter(options.exclude, options.iexclude)
        self._included = SpellingFilter(options.include, options.iinclude)
        self.has_work = bool(self._excluded or self._included or options.snapshot_summary)
        self._files = self._size = 0
        self._removed = GapList()
        self._keys = KeyPaths()

    def changes(self, snapshot: Snapshot) -> dict[str, object] | None:
        """Filter the tree, and return the fields that change, or None if nothing is included."""
        tree = self.rewrite(bytes.fromhex(snapshot.tree))
        if tree is None:
            return None
        changes: dict[str, object] = {} if tree.hex() == snapshot.tree else {"tree": tree.hex()}
        summary = snapshot.summary
        if not summary or (summary.total_files_processed, summary.total_bytes_processed) != (
            self._files,
            self._size,
        ):
            changes["summary"] = with_totals(snapshot, self._files, self._size)
        return changes

    def with_record(self, document: bytes) -> bytes:
        """Record the removed paths as excluded, or a restore would treat them as deleted."""
        coverage = coverage_in(document)
        self._removed.include(coverage.excluded)
        return with_coverage(document, replace(coverage, excluded=tuple(self._removed)))

    def load(self, id: bytes) -> list[Raw]:
        return split_entries(self._reader.load(BlobType.TREE, id))

    def save(self, tree: bytes) -> bytes:
        return self._writer.save(BlobType.TREE, [tree])[0][0]

    def node(self, entry: Raw, folder: bytes) -> Node | None:
        node = decode_node(entry)
        path, included = b"%b/%b" % (folder, node.name), self._included
        paths = self._keys.spellings(path, node)
        may_include = node.type == "dir" and included.may_match_below(paths)
        if self._excluded.match(paths):
            self._job.detail(f"excluding {shown(path)}")
        elif not included or included.match(paths) or may_include:
            return node
        self._removed.add(Gap(paths[-1], recursive=node.type == "dir"))
        return None

    def file(self, entry: Raw, node: Node, path: bytes) -> Entry:
        self._files += 1
        self._size += node.size
        return entry

    def drops_if_empty(self, path: bytes) -> bool:
        return bool(self._included) and not (
            path and self._included.match(self._keys.spellings(path))
        )
