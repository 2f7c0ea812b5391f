"""The functions of the API, which take locations."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from cloudrestic.api import passwords
from cloudrestic.api.repository import ProgressCallback, Repository
from cloudrestic.errors import InputError, RepositoryExistsError
from cloudrestic.format.config import VERSIONS, Config
from cloudrestic.operations.mirror.options import MirrorOptions, MirrorResult
from cloudrestic.repository import access
from cloudrestic.repository.settings import Settings
from cloudrestic.runtime.arguments import options_or_default
from cloudrestic.runtime.job import Job

Location = str | os.PathLike[str]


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
    with _site(url, options, settings) as site:
        job = Job(progress)
        opened = job.run(
            lambda: access.open_repository(site, passwords.secret(password), key_hint, job)
        )
        return Repository(opened, progress)


def init(
    url: Location,
    *,
    password: str | bytes,
    version: int = 2,
    chunker_like: Repository | None = None,
    exist_ok: bool = False,
    allow_empty_password: bool = False,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    key_hint: str = "",
    progress: ProgressCallback | None = None,
) -> Repository:
    """Create a repository, and its bucket if need be. With `exist_ok`, open one that is there.

    `chunker_like` makes it cut files as that repository does, so that the two deduplicate.
    """
    if version not in VERSIONS:
        raise InputError(f"there is no repository version {version!r}", "use 1 or 2")
    secret = passwords.new_secret(password, allow_empty_password)
    polynomial = chunker_like._access.config.polynomial if chunker_like else None
    job = Job(progress)

    def create(site: access.Site) -> access.Access:
        try:
            created = access.create_repository(site, secret, Config.new(version, polynomial), job)
        except RepositoryExistsError:
            if not exist_ok:
                raise
            return access.open_repository(site, secret, key_hint, job)
        job.info(f"created restic repository {created.config.id[:10]} at {site.store.url}")
        job.info("keep the password safe: without it, nothing can be restored")
        return created

    with _site(url, options, settings) as site:
        return Repository(job.run(partial(create, site)), progress)


def exists(
    url: Location, *, options: Mapping[str, str] | None = None, settings: Settings | None = None
) -> bool:
    """Whether there is a repository at `url`. It takes no password."""
    with _site(url, options, settings) as site, site.store:
        job = Job()
        return job.run(partial(access.repository_exists, site, job))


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
    """
    from cloudrestic.operations.mirror import run

    chosen = options_or_default(options, MirrorOptions)
    secret = None if password is None else passwords.secret(password)
    with (
        _site(source, source_options, settings) as origin,
        origin.store,
        _site(destination, destination_options, settings) as target,
        target.store,
    ):
        job = Job(progress)
        return job.run(partial(run.mirror, origin, target, chosen, secret, key_hint, job))


@contextmanager
def _site(
    url: Location, options: Mapping[str, str] | None, settings: Settings | None
) -> Iterator[access.Site]:
    """Closed if the block fails, and otherwise the block's to keep."""
    location = url if isinstance(url, str) else f"local:{os.fsdecode(url)}"
    site = access.find_site(
        location, {k: str(v) for k, v in (options or {}).items()}, settings or Settings()
    )
    try:
        yield site
    except BaseException:
        site.store.close()
        raise
