"""What a command gets besides its own flags: the console, and the way to the repository."""

from __future__ import annotations

import dataclasses
import functools
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, TypeVar

import click

import cloudrestic
from cloudrestic import InputError, Settings, Transport
from cloudrestic.cli.console import Console
from cloudrestic.cli.global_options import GLOBAL_OPTIONS, SOURCE_OPTIONS
from cloudrestic.cli.hooks import surrounded
from cloudrestic.cli.parsing import Command
from cloudrestic.cli.reporting import Reporter
from cloudrestic.config.credentials import Credentials
from cloudrestic.config.features import read_features
from cloudrestic.repository.settings import LEAST_MEMORY
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic_backends.registry import split_url

if TYPE_CHECKING:
    from cloudrestic import BackupOptions, CheckOptions, Repository, RestoreOptions

T = TypeVar("T")
Timed = TypeVar("Timed", "BackupOptions", "CheckOptions", "RestoreOptions")

PROFILE = "cloudrestic.profile"
"""Its key in a context's `meta`."""

_PROMPTS = 3
_OPTION_VARIABLES = {
    "REST_USERNAME": "rest.username",
    "REST_PASSWORD": "rest.password",
    **{
        f"AWS_ASSUME_ROLE_{name.upper().replace('-', '_')}": f"s3.assume-role-{name}"
        for name in ("arn", "session-name", "external-id", "policy", "region", "sts-endpoint")
    },
}
"""After `RESTIC_`."""
_SOURCE_VARIABLES = _OPTION_VARIABLES | {
    "AWS_ACCESS_KEY_ID": "s3.access-key-id",
    "AWS_SECRET_ACCESS_KEY": "s3.secret-access-key",
    "AWS_SESSION_TOKEN": "s3.session-token",
}
"""After `RESTIC_FROM_`."""


class SourceRepository(NamedTuple):
    """The second repository of a command."""

    credentials: Credentials
    options: Sequence[str]


class Invocation:
    def __init__(
        self, flags: Mapping[str, Any], console: Console, profile: Mapping[str, Any] | None = None
    ) -> None:
        self.profile = profile or {}
        """Its values are among the flags already, but for the options and the sources."""
        self.facts: dict[str, object] = {}
        """For hooks and metrics: what the command has done."""
        if flags["quiet"] and flags["verbose"]:
            raise InputError("--quiet and --verbose cannot be used together", "choose one of them")
        console.json = flags["json"]
        console.verbosity = -1 if flags["quiet"] else flags["verbose"]
        self.console = console
        self.credentials = Credentials(flags)
        self.features = read_features(console.warn)
        self.consistency_window: float | None = flags["consistency_window"]
        self.has_source = False
        self.option_flags: Sequence[str] = flags["option"]
        self._flags = flags
        self._started = time.monotonic()
        if 0 < (flags["memory_limit"] or 0) < LEAST_MEMORY:
            least = f"{LEAST_MEMORY >> 20}M"
            console.warn(f"using the smallest buffers, but the process may take up to {least}")

    def note(self, result: T) -> T:
        """Its numbers go into the metrics."""
        self.facts |= {k.replace("problem_count", "errors"): v for k, v in vars(result).items()}
        return result

    def note_traffic(self) -> None:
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

    def in_time(self, options: Timed) -> Timed:
        """With the time off `max_duration` that it took to open the repository."""
        if options.max_duration is None:
            return options
        left = options.max_duration - (time.monotonic() - self._started)
        return dataclasses.replace(options, max_duration=max(left, 0.001))

    def open(self, source: SourceRepository | None = None) -> Repository:
        credentials = source.credentials if source else self.credentials
        url, common = credentials.url(), self.common(source)
        # If there is no repository, any password brings out the error that says so.
        is_absent = credentials.must_ask and not cloudrestic.exists(url, **common)
        repo = self.unlocking(
            lambda: cloudrestic.open(
                url,
                password=b"" if is_absent else credentials.password(),
                key_hint=credentials.key_hint,
                progress=Reporter(self.console),
                **common,
            ),
            asks=credentials.must_ask,
        )
        self.console.detail(f"repository {repo.id[:8]} opened (version {repo.version})")
        self._clean_cache()
        return repo

    def unlocking(self, attempt: Callable[[], T], *, asks: bool) -> T:
        """Whoever types the password at a terminal gets several tries."""
        for _ in range(_PROMPTS - 1 if asks and sys.stdin.isatty() else 0):
            try:
                return attempt()
            except cloudrestic.WrongPasswordError:
                self.console.warn("wrong password; try again")
        return attempt()

    def init(self, **choices: Any) -> Repository:
        if self._is_there_before_asking():
            raise cloudrestic.RepositoryExistsError(
                "there is a repository at this location already", "use it, or choose another"
            )
        return cloudrestic.init(
            self.credentials.url(),
            password=self.credentials.password(is_new=True),
            allow_empty_password=self.credentials.no_password,
            progress=Reporter(self.console),
            **self.common(),
            **choices,
        )

    def open_or_init(self) -> Repository:
        if self._is_there_before_asking():
            return self.open()
        repo = self.init(exist_ok=True, key_hint=self.credentials.key_hint)
        self._clean_cache()
        return repo

    def _is_there_before_asking(self) -> bool:
        """So that nobody types a new password twice in vain."""
        asks = self.credentials.must_ask and sys.stdin.isatty()
        return asks and cloudrestic.exists(self.credentials.url(), **self.common())

    def settings(self) -> Settings:
        flags = self._flags
        from_environment = os.environ.get("RESTIC_CACERT", "").split(",")
        transport = Transport(
            ca_files=flags["cacert"] or [path for path in from_environment if path],
            client_cert=flags["tls_client_cert"],
            insecure_tls=flags["insecure_tls"],
            user_agent=flags["http_user_agent"],
            stuck_timeout=flags["stuck_request_timeout"] or Transport.stuck_timeout,
            upload_limit=flags["limit_upload"] << 10,
            download_limit=flags["limit_download"] << 10,
            traffic=self.console.traffic,
        )
        return Settings(
            compression=flags["compression"],
            pack_size=flags["pack_size"] << 20 or Settings.pack_size,
            extra_verify=not flags["no_extra_verify"],
            cache=not flags["no_cache"],
            cache_dir=flags["cache_dir"] or None,
            no_lock=flags["no_lock"],
            retry_lock=flags["retry_lock"],
            consistency_window=self.consistency_window,
            memory_limit=flags["memory_limit"],
            as_of=flags["as_of"],
            prices=flags["prices"] or None,
            transport=transport,
        )

    def store_options(self, source: SourceRepository | None = None) -> dict[str, str]:
        """A source gets those of `-o` only if the other end cannot be meant by them."""
        options = parse_options(self.profile.get("option", ()))
        options |= _from_environment("RESTIC_", _OPTION_VARIABLES)
        options |= parse_options(self._flags["option"])
        if source is None:
            return options
        if split_url(source.credentials.url())[0] == split_url(self.credentials.url())[0]:
            options = {}
        own = _from_environment("RESTIC_FROM_", _SOURCE_VARIABLES) | parse_options(source.options)
        return options | own

    def common(self, source: SourceRepository | None = None) -> dict[str, Any]:
        settings = self.settings()
        if self.has_source and source is None:
            settings = dataclasses.replace(settings, as_of=None)
        return {"options": self.store_options(source), "settings": settings}

    def _clean_cache(self) -> None:
        if self._flags["cleanup_cache"]:
            try:
                removed = cloudrestic.remove_caches(cache_dir=self._flags["cache_dir"] or None)
                self.console.info(f"removed {plural(len(removed), 'old cache')}")
            except cloudrestic.StorageError as error:
                self.console.warn(str(error))


def command(
    example: str, name: str | None = None
) -> Callable[[Callable[Concatenate[Invocation, ...], None]], Command]:
    """Like `click.command`, with the global flags turned into the first argument."""

    def decorate(function: Callable[Concatenate[Invocation, ...], None]) -> Command:
        @functools.wraps(function)
        def callback(**flags: Any) -> None:
            shared = {o.name: flags.pop(o.name) for o in GLOBAL_OPTIONS if o.name}
            context = click.get_current_context()
            cli = Invocation(shared, context.obj, context.meta.get(PROFILE))
            words = context.command_path.partition(" ")[2]
            with surrounded(words, flags | shared, cli.facts, cli.console):
                try:
                    function(cli, **flags)
                finally:
                    cli.note_traffic()

        made = click.command(
            name,
            cls=Command,
            epilog=f"\b\nExample:\n  cloudrestic {example}",
            context_settings={"help_option_names": ["-h", "--help"]},
        )(callback)
        made.shared = GLOBAL_OPTIONS
        made.params += GLOBAL_OPTIONS
        return made

    return decorate


def with_source(function: Callable[..., None]) -> Callable[..., None]:
    """Adds `--from-repo` and its kin, and passes them on as `source`."""

    @functools.wraps(function)
    def callback(cli: Invocation, **flags: Any) -> None:
        own = {o.name: flags.pop(o.name) for o in SOURCE_OPTIONS if o.name}
        source = SourceRepository(Credentials(own, "from-"), own["from_option"])
        cli.has_source = source.credentials.names_repository
        function(cli, source=source, **flags)

    vars(callback)["__click_params__"] = SOURCE_OPTIONS[::-1]
    return callback


def group(help: str, *commands: Command) -> click.Group:
    """Only for `--help` and look-ups: `take_command` finds the name among the flags."""
    return click.Group(
        commands=commands,
        params=list(GLOBAL_OPTIONS),
        help=help,
        epilog=commands[0].epilog,
        invoke_without_command=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _from_environment(prefix: str, variables: Mapping[str, str]) -> dict[str, str]:
    values = {option: os.environ.get(prefix + name) for name, option in variables.items()}
    return {option: value for option, value in values.items() if value}


def parse_options(pairs: Iterable[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        key, value = key.strip().lower(), value.strip()
        if options.setdefault(key, value) != value:
            raise InputError(f"option {key} was given twice", "keep one")
    return options
