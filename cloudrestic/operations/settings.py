"""Reading and changing the settings that a repository keeps for all its clients."""

from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.settings import check_window
from cloudrestic.repository.stored_settings import load_settings, save_settings


def stored_settings(repo: Repository) -> StoredSettings:
    return load_settings(repo.storage, repo.codec)


def store_settings(repo: Repository, settings: StoredSettings) -> None:
    """Returns when every client that starts will find them."""
    check_window(settings.consistency_window)
    repo.window.configured = max(repo.window.configured, settings.consistency_window)
    with repo.lock():
        with repo.guard.changing():
            save_settings(repo.storage, repo.codec, settings)
        repo.window.wait()
