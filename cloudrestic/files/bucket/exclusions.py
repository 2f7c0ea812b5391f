"""What the backup of a bucket leaves out, and a restore to a bucket therefore spares."""

from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.coverage import KeyRules, coverage_in
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.runtime.text import as_bytes


def rules_of(snapshot: Snapshot) -> KeyRules:
    """Without a record, only the patterns that restic lists are known."""
    return coverage_in(snapshot.document).rules or KeyRules(exclude=snapshot.excludes)


class KeyExclusions:
    def __init__(self, rules: KeyRules, repository: str | None = None) -> None:
        """`repository` is its prefix, if it lies in the source."""
        self._patterns = PathFilter([*rules.exclude, *rules.exclude_unrecorded], rules.iexclude)
        self._larger_than = rules.exclude_larger_than
        self._repository = repository

    def by_key(self, key: str) -> bool:
        """Test a key, or the prefix of a folder, whose own folder is not excluded."""
        if self._repository is not None and key.startswith(self._repository):
            return True
        return bool(self._patterns) and self._patterns.match(b"/" + as_bytes(key.removesuffix("/")))

    def by_folder(self, key: str) -> bool:
        """Whether a folder above the key is excluded. No `!pattern` brings such a key back."""
        return any(self.by_key(key[: end + 1]) for end, c in enumerate(key) if c == "/")

    def by_size(self, size: int) -> bool:
        return self._larger_than is not None and size > self._larger_than
