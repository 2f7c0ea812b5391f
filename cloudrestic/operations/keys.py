"""Lists, adds, changes and removes the passwords of a repository.

Each password has a key file, and every key file unlocks the same master key.
"""

from dataclasses import dataclass

from cloudrestic.errors import DamageError, InputError, MissingFileError, WrongPasswordError
from cloudrestic.format import key_file
from cloudrestic.format.ids import short
from cloudrestic.operations.results import Result
from cloudrestic.repository.keys import MAX_KEYS_TRIED, open_key
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import expand_prefix
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.arguments import expect
from cloudrestic.runtime.text import valid_text


@dataclass(frozen=True, kw_only=True)
class KeyInfo(Result):
    """The description in a key file. It is neither encrypted nor authenticated.

    Attributes:
        id: The ID of the key file, as 64 hex digits.
        is_current: Whether this is the key that the current password opened.
        username: The user name that was recorded when the key was created.
        hostname: The host name that was recorded when the key was created.
        created_ns: When the key was created, in nanoseconds since the Unix epoch.
    """

    id: str
    is_current: bool
    username: str
    hostname: str
    created_ns: int


def list_keys(repo: Session) -> list[KeyInfo]:
    """Return the keys, oldest first. A damaged key file is skipped with a warning."""
    keys = []
    with repo.reading():
        for id in repo.storage.list(FileType.KEY):
            try:
                created_ns, user, host = key_file.describe(repo.storage.load(FileType.KEY, id))
            except MissingFileError:
                continue
            except DamageError as error:
                repo.job.warn(f"skipping key {short(id)}: {error}")
                continue
            is_current = id == repo.key_id
            keys.append(
                KeyInfo(
                    id=id,
                    is_current=is_current,
                    username=user,
                    hostname=host,
                    created_ns=created_ns,
                )
            )
    return sorted(keys, key=lambda key: (key.created_ns, key.id))


def add_key(repo: Session, password: bytes, username: str, hostname: str) -> str:
    """Add a key for another password, and return its ID."""
    with repo.lock():
        id = _save_key(repo, password, username, hostname)
        if len(repo.storage.list(FileType.KEY)) > MAX_KEYS_TRIED:
            hint = f"set `key_hint` to {short(id)} to open the new one"
            repo.job.warn(f"only {MAX_KEYS_TRIED} keys are tried: {hint}")
    return id


def change_password(repo: Session, password: bytes, username: str, hostname: str) -> str:
    """Replace the current key with one for a new password, and return the new key's ID."""
    with repo.maintaining():
        _expect_own_key(repo)
        id = _save_key(repo, password, username, hostname)
        repo.guard.confirm()
        repo.remove(FileType.KEY, [repo.key_id])
        repo.job.info("the old password is removed: only the new one works from now on")
    return id


def remove_key(repo: Session, prefix: str) -> str:
    """Remove the key whose ID starts with `prefix`, unless it is the current key. Return its ID."""
    with repo.maintaining():
        id = expand_prefix(prefix, repo.storage.list(FileType.KEY), FileType.KEY)
        if id == repo.key_id:
            raise InputError(
                f"refusing to remove key {short(id)}, which this password has opened",
                "use another key's password, or change this one with `cloudrestic key passwd`",
            )
        _expect_own_key(repo)
        repo.guard.confirm()
        repo.remove(FileType.KEY, [id])
    return id


def _save_key(repo: Session, password: bytes, username: str, hostname: str) -> str:
    """Save a new key file, wait until every client can see it, and verify that it opens."""
    expect("username", username, str)
    expect("hostname", hostname, str)
    document = key_file.encode_key_file(
        repo.codec.key,
        password,
        key_file.calibrate(),
        now_ns=repo.job.clock.now_ns(),
        username=valid_text(username) or identity.username(),
        hostname=valid_text(hostname) or identity.hostname(),
    )
    repo.job.check()
    id = repo.save(FileType.KEY, document)
    if repo.window.seconds:
        repo.job.info(f"stored key {short(id)} for the new password; waiting until it is visible")
    repo.window.wait()
    try:
        opened = open_key(repo.storage, id, password)
    except DamageError:
        opened = None
    if not opened or opened.to_bytes() != repo.codec.key.to_bytes():
        repo.remove(FileType.KEY, [id])
        raise DamageError(
            "the new key could not be read back intact, so the passwords are unchanged",
            "try again; if it fails again, test the store with `cloudrestic doctor`",
        )
    return id


def _expect_own_key(repo: Session) -> None:
    """Raise if our own key is gone. Two clients that removed each other's keys would leave none."""
    try:
        repo.storage.load(FileType.KEY, repo.key_id)
    except MissingFileError:
        raise WrongPasswordError(
            f"key {short(repo.key_id)}, which this password opened, has been removed since",
            "open the repository again, with a password that is still valid",
        ) from None
