"""Lists the migrations that apply to a repository, and applies one."""

from dataclasses import replace

from cloudrestic.errors import DamageError, InputError, StorageError
from cloudrestic.format.config import encode_config
from cloudrestic.operations.check.options import CheckOptions
from cloudrestic.operations.check.run import check
from cloudrestic.operations.migrate.layout import migrate_layout
from cloudrestic.operations.migrate.options import DESCRIPTIONS, Migration
from cloudrestic.repository.index.index_files import load_index, read_index_files
from cloudrestic.repository.index.swap import drop_packs
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.repository.storage.layout import CONFIG_KEY, Layout


def migrations(repo: Session) -> list[Migration]:
    with repo.reading():
        return [name for name in DESCRIPTIONS if _applies(repo, name)]


def check_name(name: str) -> None:
    if name not in DESCRIPTIONS:
        raise InputError(f"there is no migration {name!r}", f"give {', '.join(DESCRIPTIONS)}")


def migrate(repo: Session, name: Migration, *, force: bool) -> bool:
    """Apply a migration. Return False if there was nothing to do."""
    check_name(name)
    with repo.maintaining():
        if not _applies(repo, name):
            return False
        if name != "upgrade_repo_v2":
            repo.expect_deletable()
        if name == "s3_layout":
            migrate_layout(repo)
        elif name == "upgrade_repo_v2":
            if not force:
                check(repo, CheckOptions())
            _upgrade(repo)
        else:
            index = load_index(repo)
            drop_packs(repo, index, set(), still_condemned=index.condemned)
    return True


def _applies(repo: Session, name: Migration) -> bool:
    if name == "s3_layout":
        return Layout.S3LEGACY in repo.storage.layouts
    if name == "upgrade_repo_v2":
        return repo.config.version < 2
    return any(file.is_legacy for file in read_index_files(repo))


def _upgrade(repo: Session) -> None:
    """Raise the version to 2. The config is replaced in one request, so it is never missing."""
    storage = repo.storage
    old, new = (
        storage.load_config(),
        repo.codec.key.seal(encode_config(replace(repo.current_config(), version=2))),
    )
    repo.guard.confirm()
    try:
        with repo.guard.changing():
            storage.save_named(CONFIG_KEY, new)
    except StorageError as error:
        if not is_outage(error) and not storage.store.takes_any_key:
            error.hint = "a REST server may refuse to replace a file: migrate the store behind it"
        raise
    repo.window.wait()
    if old and storage.load_config() not in (old, new):
        storage.save_named(CONFIG_KEY, old)
        raise DamageError(
            "the store altered the new config, so the old one was put back",
            "test the store with `cloudrestic doctor`",
        )
