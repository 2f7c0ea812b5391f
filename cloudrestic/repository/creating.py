"""Creates a new repository: its folders, its first key and its config."""

import os
import random

from cloudrestic.errors import (
    DamageError,
    InputError,
    RepositoryExistsError,
    RepositoryNotFoundError,
)
from cloudrestic.format import key_file
from cloudrestic.format.config import Config, encode_config
from cloudrestic.format.crypto import Key
from cloudrestic.repository.keys import MAX_KEYS_TRIED, open_key
from cloudrestic.repository.opening import OpenedRepository, open_cache
from cloudrestic.repository.site import (
    Site,
    first_contact,
    holds_backups,
    is_vault,
    repository_exists,
    with_layout,
)
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType, Layout
from cloudrestic.runtime import identity
from cloudrestic.runtime.job import Job


def create_repository(site: Site, password: bytes, config: Config, job: Job) -> OpenedRepository:
    """Create a repository at a site that holds none, and return it opened."""
    storage = first_contact(site, job)
    if repository_exists(site, job):
        raise storage.exists_already()
    try:
        _refuse_remains(with_layout(storage, site), site)
    except RepositoryNotFoundError:
        job.detail("creating the bucket")
    storage.create()
    key, key_id = _write_first_key(storage, password, job)
    try:
        storage.create_config(key.seal(encode_config(config)))
    except RepositoryExistsError:
        storage.remove(FileType.KEY, [key_id])
        raise
    job.sleep(site.settings.consistency_window or 0)  # The next command must see it.
    return OpenedRepository(
        site, storage.layouts, key, key_id, config, open_cache(site.settings, config, job)
    )


def prepare_retention(site: Site, job: Job) -> None:
    """Prepare the site's bucket to retain files, before a repository is created in it."""
    first_contact(site, job).ask(lambda lifecycle: lifecycle.prepare_retention())


def _refuse_remains(storage: Storage, site: Site) -> None:
    """Raise if the location holds a vault, or files of a repository that lost its config.

    A new key and config would hide that the old data needs its own.
    """
    if is_vault(storage):
        raise InputError(f"{site.store.url} holds a Kopia vault", "choose another location")
    if holds_backups(storage) or storage.layout is not (site.forced_layout or Layout.DEFAULT):
        if storage.load_config() is not None:
            raise storage.exists_already()
        raise DamageError(
            f"{site.store.url} holds files of a repository, but no config",
            "restore the config file from a copy of the repository, or choose another location",
        )


def _write_first_key(storage: Storage, password: bytes, job: Job) -> tuple[Key, str]:
    """Write the first key file, and return the master key and the file's ID.

    The master key is shared with any other `init`, whether interrupted or still running. Not every
    store can create the config only if it is absent, and with two master keys the later config
    would make the earlier client's backups unreadable.
    """
    cost = key_file.calibrate()
    for _ in range(5):
        earlier = storage.list(FileType.KEY).keys()
        key = _common_key(storage, sorted(earlier), password)
        if key is not None:
            document = key_file.encode_key_file(
                key,
                password,
                cost,
                now_ns=job.clock.now_ns(),
                username=identity.username(),
                hostname=identity.hostname(),
            )
            job.check()
            id = storage.save(FileType.KEY, document)
            if storage.list(FileType.KEY).keys() <= {id, *earlier}:
                return key, id
            storage.remove(FileType.KEY, [id])
        job.sleep(random.random())
        if storage.load_config() is not None:
            raise storage.exists_already()
    raise DamageError(
        f"{storage.store.url} has no config, but has keys that this password does not open",
        "if `cloudrestic init` was interrupted, use the same password or delete the keys folder",
    )


def _common_key(storage: Storage, ids: list[str], password: bytes) -> Key | None:
    """Return the master key that all these key files hold, or a new one if there is no file.

    Return None if the files disagree, or the password does not open them.
    """
    if not ids:
        return Key.from_bytes(os.urandom(64))
    try:
        keys = [open_key(storage, id, password) for id in ids[:MAX_KEYS_TRIED]]
    except DamageError:
        return None
    return keys[0] if len({key and key.encrypt for key in keys}) == 1 else None
