"""The `Repository` class, through which programs use an open repository."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Self

import cloudrestic
from cloudrestic.api.methods.backup import BackupMethods
from cloudrestic.api.methods.configuration import ConfigurationMethods
from cloudrestic.api.methods.maintenance import MaintenanceMethods
from cloudrestic.api.methods.reading import ReadingMethods
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.repository.session import Session
from cloudrestic.runtime.arguments import expect, options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic_backends import Traffic


class Repository(BackupMethods, ReadingMethods, MaintenanceMethods, ConfigurationMethods):
    """An open repository, from `cloudrestic.open` or `cloudrestic.init`.

    Each call takes its own lock and reads the index again. So the object can be kept for a long
    time, and threads can share it. Use it in a `with` block, or call `close`.

    Long calls take two more arguments. `progress` is called with one event at a time. `cancel` is
    a `threading.Event`: once any thread sets it, the call stops and raises `CancelledError`. If
    `progress` raises, the call stops and raises that exception. In both cases it keeps the data
    that it has uploaded and removes its lock, as it does after Ctrl-C.
    """

    @property
    def url(self) -> str:
        """The URL of the store, without any secrets."""
        return self._opened.site.store.url

    @property
    def id(self) -> str:
        """The repository's ID. A mirror has the same one."""
        return self._opened.config.id

    @property
    def version(self) -> int:
        """The version of the repository format: 1, or 2 with compression."""
        return self._opened.config.version

    @property
    def layout(self) -> str:
        """How the files are arranged in the store: "default" or "s3legacy"."""
        return self._opened.layouts[0].value

    @property
    def traffic(self) -> Traffic:
        """The requests and bytes so far, including those of others that share the `Transport`."""
        return self._opened.site.settings.transport.traffic

    def copy_from(
        self,
        source: "Repository | cloudrestic.Vault",
        options: CopyOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> CopyResult:
        """Copy snapshots from another repository or from a vault, unless they are already here."""
        from cloudrestic.operations.copy.run import copy

        chosen = options_or_default(options, CopyOptions)
        if not isinstance(source, Repository):
            return self._run(_importer(source, chosen), progress, cancel)
        origin = source._opened
        if source.id == self.id:  # The files of a mirror would evict ours from the cache.
            origin = dataclasses.replace(origin, cache=None)
        return self._run(
            lambda repo: copy(Session(origin, repo.job), repo, chosen), progress, cancel
        )

    def close(self) -> None:
        """Close the connections to the store."""
        self._opened.site.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cloudrestic.Repository {self.url}>"


def _importer(source: "cloudrestic.Vault", options: CopyOptions) -> Callable[[Session], CopyResult]:
    from cloudrestic.api.vault import Vault
    from cloudrestic.operations.vault.importing import import_vault
    from cloudrestic.vault.session import VaultSession

    expect("`source`", source, Repository | Vault)
    return lambda repo: import_vault(VaultSession(source._opened, repo.job), repo, options)
