"""Unlocks a repository's master key by trying a password on its key files."""

from collections.abc import Iterator

from cloudrestic.errors import DamageError, MissingFileError, WrongPasswordError
from cloudrestic.format.config import Config, decode_config
from cloudrestic.format.crypto import Key
from cloudrestic.format.ids import short
from cloudrestic.format.key_file import open_key_file
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.job import Job

MAX_KEYS_TRIED = 20

_ANOTHER_COPY = "restore the file from another copy of the repository, or an older object version"


def open_key(storage: Storage, id: str, password: bytes) -> Key | None:
    """Return the master key in a key file, or None if the password is wrong."""
    document = storage.load(FileType.KEY, id)
    try:
        return open_key_file(document, password)
    except DamageError as error:
        raise storage.damaged(FileType.KEY, id, error) from None


def unlock_config(
    storage: Storage, sealed_config: bytes, password: bytes, key_hint: str, job: Job
) -> tuple[str, Key, Config]:
    """Find a key file that opens the config. Return its ID, the master key and the config."""
    url = storage.store.url
    damage: DamageError | None = None
    ids = sorted(storage.list(FileType.KEY), key=lambda id: (not id.startswith(key_hint), id))
    if not ids:
        raise DamageError(
            f"the repository at {url} has no key in {storage.layout.folder(FileType.KEY)}/",
            f"if you set a layout option, leave it out; otherwise {_ANOTHER_COPY}",
        )
    for id, opened in _try_keys(storage, ids[:MAX_KEYS_TRIED], password, job):
        if isinstance(opened, DamageError):
            damage = damage or DamageError(str(opened), _ANOTHER_COPY)
            continue
        try:
            config = decode_config(opened.unseal(sealed_config))
        except DamageError as error:
            damage = DamageError(f"the file {url}/config is damaged: {error}", _ANOTHER_COPY)
        else:
            return id, opened, config
    if damage:
        raise damage
    hint = "check the password and where it comes from"
    if len(ids) > MAX_KEYS_TRIED:
        hint = f"only {MAX_KEYS_TRIED} of {len(ids)} keys were tried; name yours in `key_hint`"
    raise WrongPasswordError(f"wrong password: it opens no key of {url}", hint)


def _try_keys(
    storage: Storage, ids: list[str], password: bytes, job: Job
) -> Iterator[tuple[str, Key | DamageError]]:
    for id in ids:
        job.check()
        try:
            if key := open_key(storage, id, password):
                yield id, key
        except MissingFileError:
            continue  # Removed since it was listed.
        except DamageError as error:
            if len(ids) > 1:
                job.warn(f"skipping key {short(id)}, which is damaged")
            yield id, error
