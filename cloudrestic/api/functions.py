"""The public functions that take a URL: `open`, `init`, `exists`, `doctor` and `mirror`."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import cloudrestic
from cloudrestic.api import passwords
from cloudrestic.api.sites import Url, connect, url_of
from cloudrestic.errors import InputError, RepositoryExistsError
from cloudrestic.format.config import VERSIONS, Config
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.repository import creating, opening
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site, repository_exists
from cloudrestic.runtime.arguments import expect_switches, options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic_backends.registry import scheme_for, split_url

_SOON_NEEDED = (
    "cloudrestic.format.ciphers",
    "cloudrestic.api.repository",
    "cloudrestic.operations.backup.sources",
    "cloudrestic.operations.restore.disk.run",
    "cloudrestic.operations.check.run",
    "platformdirs",
)
"""Modules that load while the key is derived. Annotations name their classes lazily."""


def open(
    url: Url,
    *,
    password: str | bytes,
    options: Mapping[str, str] | None = None,
    credentials: object = None,
    settings: Settings | None = None,
    key_hint: str = "",
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> cloudrestic.Repository:
    """Open the repository at `url`.

    `options` are store options, such as {"s3.region": "eu-west-1"}. `credentials` is a
    `boto3.Session`, or a Google or Azure credentials object. `key_hint` is the ID of the key to try
    first. `progress` also applies to later calls that do not pass their own, and `cancel` to all
    later calls. Raises `RepositoryNotFoundError` or `WrongPasswordError`.
    """
    with connect(url, options, settings, credentials) as site:
        job = Job(progress, limit=site.settings.time_limit(None), cancel=[cancel])
        unlock = partial(opening.open_repository, site, passwords.secret(password), key_hint, job)
        return _unlocked(unlock, job, progress, cancel)


def init(
    url: Url,
    *,
    password: str | bytes,
    version: int = 2,
    chunker_like: cloudrestic.Repository | None = None,
    stored_settings: StoredSettings | None = None,
    exist_ok: bool = False,
    allow_empty_password: bool = False,
    options: Mapping[str, str] | None = None,
    credentials: object = None,
    settings: Settings | None = None,
    key_hint: str = "",
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> cloudrestic.Repository:
    """Create a repository, and its bucket if that is missing, and open it.

    If there is already a repository, this raises `RepositoryExistsError`, or with `exist_ok` opens
    it. `chunker_like` makes it split files as that repository does, so that the two deduplicate.
    `stored_settings`, such as a retention, apply only to a new repository. The other arguments are
    those of `open`.
    """
    expect_switches(exist_ok=exist_ok)
    if version not in VERSIONS:
        raise InputError(f"there is no repository version {version!r}", "use 1 or 2")
    secret = passwords.new_secret(password, allow_empty_password)
    polynomial = chunker_like._opened.config.polynomial if chunker_like else None
    job, created = Job(progress, cancel=[cancel]), None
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

    with connect(url, options, settings, credentials) as site:
        repo = _unlocked(partial(create, site), job, progress, cancel)
        if created and stored_settings:
            repo.store_settings(stored_settings)
            if stored_settings.retention:
                from cloudrestic.operations.protect import protect

                # The key and the config were written before there was a retention.
                repo._run(partial(protect, dry_run=False, is_new=True), cache=False)
        return repo


def exists(
    url: Url,
    *,
    options: Mapping[str, str] | None = None,
    credentials: object = None,
    settings: Settings | None = None,
) -> bool:
    """Return whether there is a repository at `url`. This needs no password."""
    with connect(url, options, settings, credentials) as site, site.store:
        job = Job()
        return job.run(partial(repository_exists, site, job))


def doctor(
    url: Url,
    *,
    options: Mapping[str, str] | None = None,
    credentials: object = None,
    settings: Settings | None = None,
    on_finding: Callable[[cloudrestic.Finding], object] = lambda finding: None,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> list[cloudrestic.Finding]:
    """Test a location by writing and removing a few small files. This needs no password.

    The location is suitable for backups if no finding has the verdict "failed". `on_finding` gets
    each finding as soon as it is made.
    """
    from cloudrestic.operations.doctor import examine

    with connect(url, options, settings, credentials) as site, site.store:
        job = Job(progress, cancel=[cancel])
        return job.run(partial(examine, site, job, on_finding))


def mirror(
    source: Url,
    destination: Url,
    options: cloudrestic.MirrorOptions | None = None,
    *,
    password: str | bytes | None = None,
    key_hint: str = "",
    source_options: Mapping[str, str] | None = None,
    destination_options: Mapping[str, str] | None = None,
    credentials: object = None,
    source_credentials: object = None,
    destination_credentials: object = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> cloudrestic.MirrorResult:
    """Copy a repository to another store byte for byte, or bring an earlier copy up to date.

    With the password, both repositories are locked, and the source is checked for lost files.
    `credentials` is as for `open`, and applies to each side in its cloud that is not given its own.
    `Settings.as_of` applies to the source. Raises `MirrorIncompleteError` if the source is damaged.
    """
    from cloudrestic.operations.mirror import run
    from cloudrestic.operations.mirror.options import MirrorOptions

    chosen = options_or_default(options, MirrorOptions)
    secret = None if password is None else passwords.secret(password)
    fits = [split_url(url_of(url))[0] == scheme_for(credentials) for url in (source, destination)]
    # If they fit neither side, both get them, and the first explains why it cannot use them.
    for_source, for_destination = (credentials if fit or not any(fits) else None for fit in fits)
    with (
        connect(source, source_options, settings, source_credentials or for_source) as origin,
        origin.store,
        connect(
            destination,
            destination_options,
            settings and replace(settings, as_of=None),
            destination_credentials or for_destination,
        ) as target,
        target.store,
    ):
        job = Job(progress, limit=origin.settings.time_limit(chosen.max_duration), cancel=[cancel])
        return job.run(partial(run.mirror, origin, target, chosen, secret, key_hint, job))


def _unlocked(
    unlock: Callable[[], opening.OpenedRepository],
    job: Job,
    progress: ProgressCallback | None,
    cancel: threading.Event | None,
) -> cloudrestic.Repository:
    """Run `unlock`, and load the rest of the code on another core while it derives the key."""

    def load() -> None:
        from cloudrestic.format.sealers import has_libraries

        for module in _SOON_NEEDED:
            importlib.import_module(module)
        has_libraries()

    opened = job.run(unlock, load)
    from cloudrestic.api.repository import Repository

    return Repository(opened, progress, cancel)
