"""Decides which keys a bucket's backup excludes. A restore to a bucket never deletes those."""

from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.coverage import KeyRules, coverage_in
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.runtime.text import as_bytes


def rules_of(snapshot: Snapshot) -> KeyRules:
    """Return a snapshot's exclusion rules. If it recorded none, use restic's list of patterns."""
    return coverage_in(snapshot.document).rules or KeyRules(exclude=snapshot.excludes)


class KeyExclusions:
    """Tests keys against the exclusion rules of a backup. Each test returns True for excluded."""

    def __init__(self, rules: KeyRules, repository: str | None = None) -> None:
        """Take the rules, and the repository's prefix if the repository lies in the source."""
        self._patterns = PathFilter([*rules.exclude, *rules.exclude_unrecorded], rules.iexclude)
        self._has_patterns = bool(self._patterns)
        self._larger_than = rules.exclude_larger_than
        self._repository = repository
        self.skips_archived = rules.skip_archived

    def by_key(self, key: str) -> bool:
        """Test a key or a folder's prefix, assuming that the folders above it are not excluded."""
        if self._repository is not None and key.startswith(self._repository):
            return True
        return self._has_patterns and self._patterns.match(b"/" + as_bytes(key.removesuffix("/")))

    def by_folder(self, key: str) -> bool:
        """Test the folders above a key. No `!pattern` brings back a key in an excluded folder."""
        return any(self.by_key(key[: end + 1]) for end, c in enumerate(key) if c == "/")

    def by_size(self, size: int) -> bool:
        return self._larger_than is not None and size > self._larger_than
