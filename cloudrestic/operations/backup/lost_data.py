"""Reports that a backup has found data missing from the repository."""

from functools import cached_property

from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.session import Session


class LostDataReport:
    """Reports lost data, unless a concurrent prune explains why it is not where it was."""

    def __init__(self, repo: Session, index: BlobIndex) -> None:
        self._repo = repo
        self._index = index

    def report(self, message: str, path: bytes = b"") -> None:
        """Report a loss, unless the index is outdated. The caller stores the data again anyway."""
        if self._is_index_current:
            self._repo.job.problem(message, path)

    @cached_property
    def _is_index_current(self) -> bool:
        self._repo.guard.confirm()
        update_index(self._repo, self._index, with_own=False)
        return not self._index.is_outdated
