"""Opens the repository that the environment describes, and keeps it open between invocations."""

import dataclasses
import os
import time
from datetime import UTC, datetime
from functools import partial

import cloudrestic
from cloudrestic import InputError, Repository, Settings, Traffic
from cloudrestic.api.long_lived import WarmRepository
from cloudrestic.config.credentials import Credentials
from cloudrestic.config.environment import (
    options_in_environment,
    store_options_in,
    store_options_in_environment,
)
from cloudrestic.config.features import read_features
from cloudrestic.config.network import NetworkOptions
from cloudrestic.format.limits import MIB
from cloudrestic.repository.site import find_site
from cloudrestic.runtime.events import Notice, ProgressCallback
from cloudrestic_backends.base import Place

_SMALL_FUNCTION = 256 * MIB
_MOST_LOCK_PATIENCE = 300.0


@dataclasses.dataclass
class _Warm:
    """An open repository, with the configuration and the password that opened it."""

    configuration: object
    password: bytes
    repo: WarmRepository


_warm: list[_Warm] = []
"""This holds at most one item. An invocation takes it out, so that no other one shares it."""


class Environment:
    """The settings and the repository of one invocation."""

    def __init__(
        self, seconds: float | None, memory: int | None, progress: ProgressCallback
    ) -> None:
        self.progress = progress
        read_features(lambda message: progress(Notice("warning", message)))
        self._credentials = options_in_environment(Credentials)
        self.url = self._credentials.url()
        self.options = store_options_in_environment() | store_options_in("CLOUDRESTIC_OPTIONS")
        self.key_hint = self._credentials.key_hint
        settings = options_in_environment(Settings)
        self.settings = dataclasses.replace(
            settings,
            transport=options_in_environment(NetworkOptions).transport(Traffic()),
            cache=bool(settings.cache_dir),
            deadline=datetime.fromtimestamp(time.time() + seconds, UTC) if seconds else None,
            retry_lock=min(seconds / 3, _MOST_LOCK_PATIENCE) if seconds else _MOST_LOCK_PATIENCE,
            memory_limit=_share_of(memory or settings.memory_limit or _SMALL_FUNCTION),
        )
        names = sorted(
            n for n in os.environ if n.startswith(("RESTIC_", "CLOUDRESTIC_", "AWS_END"))
        )
        self._configuration = self.url, [(name, os.environ[name]) for name in names]
        self._warm = _warm.pop() if _warm else None
        if self._warm and self._warm.configuration != self._configuration:
            self.close(keep_open=False)
        if self._warm:  # The open connections keep counting into their own transport.
            transport = self._warm.repo.transport
            transport.traffic.reset()
            self.settings = dataclasses.replace(self.settings, transport=transport)

    def place(self) -> Place | None:
        """Return where the repository is. This sends no request, so it causes no notification."""
        if self._warm:
            return self._warm.repo.place
        with find_site(self.url, self.options, self.settings).store as store:
            return store.place

    def password(self) -> bytes:
        if self._warm:
            return self._warm.password
        if self._credentials.must_ask:
            raise InputError(
                "no password is configured", "set $CLOUDRESTIC_PASSWORD_SECRET or $RESTIC_PASSWORD"
            )
        return self._credentials.password()

    def repository(self, *, init: bool = False) -> Repository:
        if self._warm and not self._warm.repo.is_unchanged(self.settings, self.progress):
            self.close(keep_open=False)
        if not self._warm:
            password = self.password()
            opener = partial(cloudrestic.init, exist_ok=True) if init else cloudrestic.open
            repo = opener(
                self.url,
                password=password,
                options=self.options,
                settings=self.settings,
                key_hint=self.key_hint,
                progress=self.progress,
            )
            self._warm = _Warm(self._configuration, password, WarmRepository(repo))
        return self._warm.repo.for_invocation(self.settings, self.progress)

    def close(self, *, keep_open: bool) -> None:
        """Keep the repository open, or after a failure close it: the secret may have changed."""
        warm, self._warm = self._warm, None
        if warm and keep_open and not _warm:
            _warm.append(warm)
        elif warm:
            warm.repo.close()


def _share_of(memory: int) -> int:
    """Return the memory for the buffers. The rest is for the index and the largest directory."""
    return min(memory, _SMALL_FUNCTION) * 7 // 8 + max(0, memory - _SMALL_FUNCTION) // 4
