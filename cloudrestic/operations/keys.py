"""The passwords of a repository. Each has a key file, and all open the same master key."""

from dataclasses import dataclass

from cloudrestic.errors import DamageError, InputError, MissingFileError, WrongPasswordError
from cloudrestic.format import key_file
from cloudrestic.format.ids import short
from cloudrestic.repository.keys import MAX_KEYS_TRIED, open_key
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import expand_prefix
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.arguments import expect
from cloudrestic.runtime.text import valid_text


@dataclass(frozen=True, kw_only=True)
class KeyInfo:
    """What a key file says of itself. None of it is encrypted or authenticated."""

    id: str
    is_current: bool
    """Whether it is the one that the password opened."""
    username: str
    hostname: str
    created_ns: int


def list_keys(repo: Session) -> list[KeyInfo]:
    """Oldest first. One that is damaged is left out with a warning."""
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
    with repo.lock():
        id = _save_key(repo, password, username, hostname)
        if len(repo.storage.list(FileType.KEY)) > MAX_KEYS_TRIED:
            repo.job.warn(f"only {MAX_KEYS_TRIED} keys are tried: open with --key-hint {short(id)}")
    return id


def change_password(repo: Session, password: bytes, username: str, hostname: str) -> str:
    with repo.maintaining():
        _expect_own_key(repo)
        id = _save_key(repo, password, username, hostname)
        repo.guard.confirm()
        repo.remove(FileType.KEY, [repo.key_id])
        repo.job.info("the old password is removed: only the new one works from now on")
    return id


def remove_key(repo: Session, prefix: str) -> str:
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
    """Returns when every client can find the key, and the store's copy has opened."""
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
        repo.job.info(f"stored key {short(id)} for the new password; waiting for it to show")
    repo.window.wait()
    try:
        opened = open_key(repo.storage, id, password)
    except DamageError:
        opened = None
    if not opened or opened.to_bytes() != repo.codec.key.to_bytes():
        repo.remove(FileType.KEY, [id])
        raise DamageError(
            "the new key could not be read back intact, so the passwords are as they were",
            "try again; if it fails again, try the store out with `cloudrestic doctor`",
        )
    return id


def _expect_own_key(repo: Session) -> None:
    """Two clients that remove each other's keys would leave none."""
    try:
        repo.storage.load(FileType.KEY, repo.key_id)
    except MissingFileError:
        raise WrongPasswordError(
            f"key {short(repo.key_id)}, which this password opened, has been removed since",
            "open the repository again, with a password that is still valid",
        ) from None
