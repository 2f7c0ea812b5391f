"""The repository as the environment describes it, kept open from one invocation to the next."""

import dataclasses
import os
import shlex
import time
from datetime import UTC, datetime
from functools import partial
from typing import Any

import click

import cloudrestic
from cloudrestic import InputError, Repository
from cloudrestic.cli.console import Console
from cloudrestic.cli.global_options import GLOBAL_OPTIONS
from cloudrestic.cli.invocation import Invocation, parse_options
from cloudrestic.format.limits import MIB
from cloudrestic.repository.site import find_site
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic_backends.base import Place

_SMALL_FUNCTION = 256 * MIB
_MOST_LOCK_PATIENCE = 300.0


@dataclasses.dataclass
class _Warm:
    configuration: object
    password: bytes
    repo: Repository


_warm: list[_Warm] = []
"""At most one. An invocation takes it out, so that two at once do not share it."""


class Environment:
    """Of one invocation."""

    def __init__(
        self, seconds: float | None, memory: int | None, progress: ProgressCallback
    ) -> None:
        self.progress = progress
        flags = _global_flags()
        cli = Invocation(flags, Console(json=True))
        self._credentials = cli.credentials
        self.url = cli.credentials.url()
        self.options = cli.store_options() | options_in("CLOUDRESTIC_OPTIONS")
        self.key_hint = cli.credentials.key_hint
        self.settings = dataclasses.replace(
            cli.settings(),
            cache=bool(flags["cache_dir"]),
            deadline=datetime.fromtimestamp(time.time() + seconds, UTC) if seconds else None,
            retry_lock=min(seconds / 3, _MOST_LOCK_PATIENCE) if seconds else _MOST_LOCK_PATIENCE,
            memory_limit=_share_of(memory or flags["memory_limit"] or _SMALL_FUNCTION),
        )
        names = sorted(
            n for n in os.environ if n.startswith(("RESTIC_", "CLOUDRESTIC_", "AWS_END"))
        )
        self._configuration = self.url, [(name, os.environ[name]) for name in names]
        self._warm = _warm.pop() if _warm else None
        if self._warm and self._warm.configuration != self._configuration:
            self.close(is_sound=False)
        if self._warm:  # Its connections count where they always have.
            transport = self._warm.repo._access.site.settings.transport
            transport.traffic.reset()
            self.settings = dataclasses.replace(self.settings, transport=transport)

    def place(self) -> Place | None:
        """Of the repository. It takes no request, and so sets off no notification."""
        if self._warm:
            return self._warm.repo._access.site.store.place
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
        if self._warm and not self._warm.repo._warm(self.settings, self.progress)._is_as_opened():
            self.close(is_sound=False)
        if not self._warm:
            password = self.password()
            reach = partial(cloudrestic.init, exist_ok=True) if init else cloudrestic.open
            repo = reach(
                self.url,
                password=password,
                options=self.options,
                settings=self.settings,
                key_hint=self.key_hint,
                progress=self.progress,
            )
            self._warm = _Warm(self._configuration, password, repo)
        return self._warm.repo._warm(self.settings, self.progress)

    def close(self, *, is_sound: bool) -> None:
        """After a failure the next invocation starts afresh, in case the secret has changed."""
        warm, self._warm = self._warm, None
        if warm and is_sound and not _warm:
            _warm.append(warm)
        elif warm:
            warm.repo.close()


def options_in(variable: str) -> dict[str, str]:
    try:
        return parse_options(shlex.split(os.environ.get(variable, "")))
    except ValueError:
        raise InputError(f"${variable} has an unclosed quote", "write KEY=VALUE ...") from None


def _global_flags() -> dict[str, Any]:
    """As a command without arguments would have them."""
    try:
        return click.Command(None, params=list(GLOBAL_OPTIONS)).make_context("", []).params
    except click.UsageError as error:
        raise InputError(error.format_message(), "correct its environment variable") from None


def _share_of(memory: int) -> int:
    """For the buffers. The rest is for the index and the largest directory."""
    return min(memory, _SMALL_FUNCTION) * 7 // 8 + max(0, memory - _SMALL_FUNCTION) // 4
