"""Reads and changes the settings that a repository stores for all of its clients."""

import time

from cloudrestic.errors import InputError, StorageError
from cloudrestic.format.limits import RETENTION_SECONDS
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.repository.session import Session
from cloudrestic.repository.settings import check_window
from cloudrestic.repository.storage.layout import SETTINGS_KEY
from cloudrestic.repository.stored_settings import load_settings, save_settings
from cloudrestic.runtime.arguments import expect


def stored_settings(repo: Session) -> StoredSettings:
    return load_settings(repo.storage, repo.codec)


def check_settings(settings: StoredSettings) -> None:
    """Raise `InputError` if a setting has the wrong type or is out of range."""
    expect("the settings", settings, StoredSettings)
    check_window("consistency_window", settings.consistency_window)
    if not 0 <= settings.retention <= RETENTION_SECONDS:
        raise InputError("the retention is out of range", "give up to 100 years, or 0 for none")


def store_settings(repo: Session, settings: StoredSettings) -> None:
    """Save the settings, and wait until every client that starts from now on will see them."""
    check_settings(settings)
    repo.window.configured = max(repo.window.configured, settings.consistency_window)
    if settings.retention:
        repo.storage.ask(lambda lifecycle: lifecycle.prepare_retention())
    with repo.lock():
        with repo.guard.changing():
            repo.adopt_retention(settings)
            started_ns = time.time_ns()
            save_settings(repo.storage, repo.codec, settings)
        repo.window.wait()
        if settings.retention:
            _expect_retained(repo, started_ns, settings)


def _expect_retained(repo: Session, started_ns: int, settings: StoredSettings) -> None:
    """Verify that the store retains the settings file. If it does not, switch retention off.

    Some servers accept a request for retention and then ignore it.
    """
    kept = repo.storage.ask(lambda lifecycle: lifecycle.retention_of(SETTINGS_KEY))
    if not kept or kept.until_ns < started_ns + settings.retention * 1e9:
        repo.storage.policy = None
        save_settings(
            repo.storage, repo.codec, StoredSettings(consistency_window=settings.consistency_window)
        )
        raise StorageError(
            f"{repo.storage.store.url} accepted a file but did not retain it; retention is off",
            "use a service and a bucket that have Object Lock, or object retention",
        )
