"""The functions of the API, which take locations."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from cloudrestic.api import passwords
from cloudrestic.errors import InputError, RepositoryExistsError
from cloudrestic.format.config import VERSIONS, Config
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.repository import creating, opening
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site, find_site, repository_exists
from cloudrestic.runtime.arguments import options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job

if TYPE_CHECKING:
    from cloudrestic.api.repository import Repository
    from cloudrestic.operations.doctor import Finding
    from cloudrestic.operations.mirror.options import MirrorOptions, MirrorResult

Location = str | os.PathLike[str]

_SOON_NEEDED = (
    "api.repository",
    "operations.backup.sources",
    "operations.restore.disk.run",
    "operations.check.run",
)


def open(
    url: Location,
    *,
    password: str | bytes,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    key_hint: str = "",
    progress: ProgressCallback | None = None,
) -> Repository:
    """Open the repository at `url`.

    `options` are the store's, as after `-o`. `progress` serves every call that brings none.
    """
    with reach(url, options, settings) as site:
        job = Job(progress, limit=site.settings.time_limit(None))
        unlock = partial(opening.open_repository, site, passwords.secret(password), key_hint, job)
        return _unlocked(unlock, job, progress)


def init(
    url: Location,
    *,
    password: str | bytes,
    version: int = 2,
    chunker_like: Repository | None = None,
    stored_settings: StoredSettings | None = None,
    exist_ok: bool = False,
    allow_empty_password: bool = False,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    key_hint: str = "",
    progress: ProgressCallback | None = None,
) -> Repository:
    """Create a repository, and its bucket if need be. With `exist_ok`, open one that is there.

    `chunker_like` makes it cut files as that repository does, so that the two deduplicate.
    `stored_settings`, such as a retention, are for a new repository alone.
    """
    if version not in VERSIONS:
        raise InputError(f"there is no repository version {version!r}", "use 1 or 2")
    secret = passwords.new_secret(password, allow_empty_password)
    polynomial = chunker_like._access.config.polynomial if chunker_like else None
    job, created = Job(progress), None
    if stored_settings is not None:
        from cloudrestic.operations.settings import check_settings

        check_settings(stored_settings)

    def create(site: Site) -> opening.OpenedRepository:
        nonlocal created
        if stored_settings and stored_settings.retention:
            creating.prepare_retention(site, job)
        try:
            created = creating.create_repository(site, secret, Config.new(version, polynomial), job)
        except RepositoryExistsError:
            if not exist_ok:
                raise
            return opening.open_repository(site, secret, key_hint, job)
        job.info(f"created restic repository {created.config.id[:10]} at {site.store.url}")
        job.info("keep the password safe: without it, nothing can be restored")
        return created

    with reach(url, options, settings) as site:
        repo = _unlocked(partial(create, site), job, progress)
        if created and stored_settings:
            repo.store_settings(stored_settings)
            if stored_settings.retention:
                repo._protect_new()
        return repo


def exists(
    url: Location, *, options: Mapping[str, str] | None = None, settings: Settings | None = None
) -> bool:
    """Whether there is a repository at `url`. It takes no password."""
    with reach(url, options, settings) as site, site.store:
        job = Job()
        return job.run(partial(repository_exists, site, job))


def doctor(
    url: Location,
    *,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    on_finding: Callable[[Finding], object] = lambda finding: None,
    progress: ProgressCallback | None = None,
) -> list[Finding]:
    """Try a location out with a few small files. It is fit if no verdict is `failed`."""
    from cloudrestic.operations.doctor import examine

    with reach(url, options, settings) as site, site.store:
        job = Job(progress)
        return job.run(partial(examine, site, job, on_finding))


def mirror(
    source: Location,
    destination: Location,
    options: MirrorOptions | None = None,
    *,
    password: str | bytes | None = None,
    key_hint: str = "",
    source_options: Mapping[str, str] | None = None,
    destination_options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
) -> MirrorResult:
    """Copy a repository to another store byte for byte, or bring an earlier copy up to date.

    With the password, both ends are locked, and the source is checked for lost files.
    `Settings.as_of` is for the source.
    """
    from cloudrestic.operations.mirror import run
    from cloudrestic.operations.mirror.options import MirrorOptions

    chosen = options_or_default(options, MirrorOptions)
    secret = None if password is None else passwords.secret(password)
    with (
        reach(source, source_options, settings) as origin,
        origin.store,
        reach(
            destination, destination_options, settings and replace(settings, as_of=None)
        ) as target,
        target.store,
    ):
        job = Job(progress, limit=origin.settings.time_limit(chosen.max_duration))
        return job.run(partial(run.mirror, origin, target, chosen, secret, key_hint, job))


def url_of(location: Location) -> str:
    return location if isinstance(location, str) else f"local:{os.fsdecode(location)}"


@contextmanager
def reach(
    url: Location, options: Mapping[str, str] | None, settings: Settings | None
) -> Iterator[Site]:
    """Closed if the block fails, and otherwise the block's to keep."""
    site = find_site(
        url_of(url), {k: str(v) for k, v in (options or {}).items()}, settings or Settings()
    )
    try:
        yield site
    except BaseException:
        site.store.close()
        raise


def _unlocked(
    unlock: Callable[[], opening.OpenedRepository], job: Job, progress: ProgressCallback | None
) -> Repository:
    """Deriving the key leaves the other cores idle, which is time to load the rest of the code."""
    opened = job.run(
        unlock, lambda: [importlib.import_module(f"cloudrestic.{m}") for m in _SOON_NEEDED]
    )
    from cloudrestic.api.repository import Repository

    return Repository(opened, progress)
