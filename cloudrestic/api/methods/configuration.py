"""The methods of `Repository` that manage its passwords and stored settings."""

import dataclasses

from cloudrestic.api.methods.base import RepositoryBase
from cloudrestic.api.passwords import new_secret
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations import keys
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.settings import store_settings, stored_settings
from cloudrestic.runtime.arguments import expect


class ConfigurationMethods(RepositoryBase):
    """The methods that manage passwords and stored settings."""

    def list_keys(self) -> list[KeyInfo]:
        """Return the keys, oldest first. There is one for each password."""
        return self._run(keys.list_keys)

    def add_key(
        self,
        password: str | bytes,
        *,
        username: str = "",
        hostname: str = "",
        allow_empty_password: bool = False,
    ) -> str:
        """Add a password, and return the ID of its key. The names are recorded in the key."""
        secret = new_secret(password, allow_empty_password)
        return self._run(lambda repo: keys.add_key(repo, secret, username, hostname))

    def change_password(
        self,
        password: str | bytes,
        *,
        username: str = "",
        hostname: str = "",
        allow_empty_password: bool = False,
    ) -> str:
        """Replace the password that opened the repository, and return the ID of the new key."""
        secret = new_secret(password, allow_empty_password)
        id = self._run(lambda repo: keys.change_password(repo, secret, username, hostname))
        self._opened = dataclasses.replace(self._opened, key_id=id)
        return id

    def remove_key(self, id: str) -> str:
        """Remove the key whose ID starts with `id`, and return its full ID.

        The key that opened the repository cannot be removed.
        """
        expect("`id`", id, str)
        return self._run(lambda repo: keys.remove_key(repo, id))

    def stored_settings(self) -> StoredSettings:
        """Return the settings that the repository keeps for all its clients."""
        return self._run(stored_settings)

    def store_settings(self, settings: StoredSettings) -> None:
        """Replace the stored settings. Operations that are already running keep the old ones."""
        self._run(lambda repo: store_settings(repo, settings))
