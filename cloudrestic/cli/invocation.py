"""Gives a command its console, its settings and its repository, from the global flags."""

from __future__ import annotations

import dataclasses
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

import cloudrestic
from cloudrestic import InputError, Settings
from cloudrestic.cli.console import Console
from cloudrestic.cli.flags import Values
from cloudrestic.cli.global_options import COMMAND_LINE, CREDENTIALS, NETWORK, SETTINGS
from cloudrestic.cli.reporting import Reporter
from cloudrestic.config.credentials import Credentials
from cloudrestic.config.environment import store_options_in_environment
from cloudrestic.config.features import read_features
from cloudrestic.config.values import parse_pairs
from cloudrestic.repository.settings import LEAST_MEMORY
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic_backends.registry import split_url

if TYPE_CHECKING:
    from cloudrestic import BackupOptions, CheckOptions, Repository, RestoreOptions, StoredSettings

T = TypeVar("T")
Limited = TypeVar("Limited", "BackupOptions", "CheckOptions", "RestoreOptions")

PROFILE = "cloudrestic.profile"
"""The key of the profile's defaults in the `meta` of a click context."""

_PROMPTS = 3


class SourceRepository(NamedTuple):
    """The repository that a command reads from, as named by `--from-repo`."""

    credentials: Credentials
    options: Sequence[str]
    shares_options: bool = False
    """Whether it has the store options of the command's repository, as with `--repo2`."""


class StoreArguments(TypedDict):
    """The arguments with which the API's functions reach a store."""

    options: dict[str, str]
    settings: Settings


class Invocation:
    """One run of a command."""

    def __init__(
        self, values: Values, console: Console, profile: Mapping[str, Any] | None = None
    ) -> None:
        """Take the global flags out of `values`."""
        self.profile = profile or {}
        """The profile's defaults. All but the store options and the sources are in the flags."""
        self.facts: dict[str, object] = {}
        """What the command has done, for the hooks and the metrics."""
        self.options = options = COMMAND_LINE.build(values, console.warn)
        if options.quiet and options.verbose:
            raise InputError("--quiet and --verbose cannot be used together", "choose one of them")
        console.json = options.json
        console.verbosity = -1 if options.quiet else options.verbose
        self.console = console
        self.credentials = CREDENTIALS.build(values, console.warn)
        self.features = read_features(console.warn)
        self.has_source = False
        self._network = NETWORK.build(values, console.warn)
        # These are checked when they are used, so that they cannot stop a command like `version`.
        self._settings = SETTINGS.take(values, console.warn)
        self._started = time.monotonic()
        if 0 < self._settings.get("memory_limit", 0) < LEAST_MEMORY:
            least = f"{LEAST_MEMORY >> 20}M"
            console.warn(f"using the smallest buffers, but the process may take up to {least}")

    def record(self, result: T) -> T:
        """Add the numbers of a result to the metrics, and return the result."""
        self.facts |= {k.replace("problem_count", "errors"): v for k, v in vars(result).items()}
        return result

    def record_traffic(self) -> None:
        traffic = self.console.traffic
        if requests := traffic.requests:
            sent, received = traffic.bytes_sent, traffic.bytes_received
            self.facts |= {"bytes_sent": sent, "bytes_received": received}
            self.facts |= {f"{kind}_requests": count for kind, count in requests.items()}
            kinds = ", ".join(f"{count} {kind}" for kind, count in requests.items())
            self.console.close()
            self.console.detail(
                f"requests: {kinds}; sent {byte_size(sent)}, received {byte_size(received)}"
            )

    def with_time_left(self, options: Limited) -> Limited:
        """Shorten `max_duration` by the time that it took to open the repository."""
        if options.max_duration is None:
            return options
        left = options.max_duration - (time.monotonic() - self._started)
        return dataclasses.replace(options, max_duration=max(left, 0.001))

    def open(self, source: SourceRepository | None = None) -> Repository:
        """Open the command's repository, or the given source."""
        credentials = source.credentials if source else self.credentials
        url, arguments = credentials.url(), self.store_arguments(source)
        # Do not prompt for a repository that is missing. Any password gives the right error.
        is_absent = credentials.must_ask and not cloudrestic.exists(url, **arguments)
        repo = self.retry_password(
            lambda: cloudrestic.open(
                url,
                password=b"" if is_absent else credentials.password(),
                key_hint=credentials.key_hint,
                progress=Reporter(self.console),
                **arguments,
            ),
            asks=credentials.must_ask,
        )
        self.console.detail(f"repository {repo.id[:8]} opened (version {repo.version})")
        self._clean_cache()
        return repo

    def retry_password(self, attempt: Callable[[], T], *, asks: bool) -> T:
        """Give a user who types the password at a terminal several tries."""
        for _ in range(_PROMPTS - 1 if asks and sys.stdin.isatty() else 0):
            try:
                return attempt()
            except cloudrestic.WrongPasswordError:
                self.console.warn("wrong password; try again")
        return attempt()

    def init(
        self,
        *,
        version: int = 2,
        chunker_like: Repository | None = None,
        stored_settings: StoredSettings | None = None,
        exist_ok: bool = False,
    ) -> Repository:
        """Create the command's repository."""
        if self._exists_before_prompt():
            raise cloudrestic.RepositoryExistsError(
                "there is a repository at this location already", "use it, or choose another"
            )
        return cloudrestic.init(
            self.credentials.url(),
            password=self.credentials.password(is_new=True),
            version=version,
            chunker_like=chunker_like,
            stored_settings=stored_settings,
            exist_ok=exist_ok,
            allow_empty_password=self.credentials.insecure_no_password,
            key_hint=self.credentials.key_hint,
            progress=Reporter(self.console),
            **self.store_arguments(),
        )

    def open_or_init(self) -> Repository:
        if self._exists_before_prompt():
            return self.open()
        repo = self.init(exist_ok=True)
        self._clean_cache()
        return repo

    def settings(self) -> Settings:
        return Settings(**self._settings, transport=self._network.transport(self.console.traffic))

    def store_options(self, source: SourceRepository | None = None) -> dict[str, str]:
        """Return the store options of the command's repository, or of the given source.

        The options of `-o` apply to a source only if it is in another kind of store.
        """
        options = parse_pairs(self.profile.get("option", ()))
        options |= store_options_in_environment() | parse_pairs(self.options.store_options)
        if source is None or source.shares_options:
            return options
        if split_url(source.credentials.url())[0] == split_url(self.credentials.url())[0]:
            options = {}
        return options | store_options_in_environment(for_source=True) | parse_pairs(source.options)

    def store_arguments(self, source: SourceRepository | None = None) -> StoreArguments:
        settings = self.settings()
        if self.has_source and source is None:
            settings = dataclasses.replace(settings, as_of=None)
        return {"options": self.store_options(source), "settings": settings}

    def _exists_before_prompt(self) -> bool:
        """Look for a repository first, so that nobody types a new password twice for nothing."""
        asks = self.credentials.must_ask and sys.stdin.isatty()
        return asks and cloudrestic.exists(self.credentials.url(), **self.store_arguments())

    def _clean_cache(self) -> None:
        if self.options.cleanup_cache:
            try:
                removed = cloudrestic.remove_caches(cache_dir=self._settings.get("cache_dir"))
                self.console.info(f"removed {plural(len(removed), 'old cache')}")
            except cloudrestic.StorageError as error:
                self.console.warn(self.console.with_flag_names(str(error)))
