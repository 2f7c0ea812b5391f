"""Defines `serve`, which starts a REST server for a store, and its options."""

import ipaddress
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from cloudrestic.api.sites import Url, connect
from cloudrestic.errors import InputError, RepositoryNotFoundError
from cloudrestic.format.limits import MIB
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.runtime.arguments import expect
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.options import (
    NUMBER,
    PATH,
    SIZE,
    SWITCH,
    TEXT,
    DeclaredOptions,
    ValueType,
    of_type,
    option,
)
from cloudrestic.runtime.text_files import expect_plain_file, read_text
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry

_PATIENCE = 20.0
"""For how many seconds the server retries. Clients retry too, so it need not wait long."""


@dataclass(frozen=True, kw_only=True)
class ServeOptions(DeclaredOptions):
    """The options of `cloudrestic.serve`."""

    listen: str = option("127.0.0.1:8000", TEXT, "The address to listen on.", metavar="HOST:PORT")
    htpasswd_file: str | None = option(
        None, PATH, "Read the users from this file, made with `htpasswd -B`.", metavar="FILE"
    )
    no_auth: bool = option(
        False, ValueType("switch", of_type(bool)), "Ask for no password: admit every client."
    )
    private_repos: bool = option(
        False, SWITCH, "Let each user reach only the path that has the user's name."
    )
    append_only: bool = option(
        False, SWITCH, "Refuse to replace any file, and to delete any file but a lock."
    )
    tls_cert: str | None = option(
        None, PATH, "Serve HTTPS with the certificate in this file.", metavar="FILE"
    )
    tls_key: str | None = option(None, PATH, "The private key of `tls_cert`.", metavar="FILE")
    max_body_size: int = option(
        256 * MIB, SIZE, "Refuse uploads larger than this size.", zero_is_default=True
    )
    threads: int = option(16, NUMBER, "Handle this many requests at once.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.max_body_size and self.threads):
            raise InputError("`max_body_size` and `threads` cannot be 0", "leave them out")
        if bool(self.htpasswd_file) == self.no_auth:
            raise InputError(
                "the server needs either `htpasswd_file` or `no_auth`", "give exactly one of them"
            )
        if self.private_repos and self.no_auth:
            raise InputError(
                "`private_repos` needs users, so it cannot be used with `no_auth`",
                "give `htpasswd_file` instead",
            )
        if bool(self.tls_cert) != bool(self.tls_key):
            raise InputError("TLS needs both `tls_cert` and `tls_key`", "give the other one too")


@contextmanager
def serve(
    url: Url,
    options: ServeOptions,
    *,
    store_options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
) -> Iterator[str]:
    """Serve the store at `url` over restic's REST protocol during a `with` block.

    Yields the server's URL. The server runs in background threads, and needs no repository
    password. `store_options` and `settings` apply to the store. `progress` receives the server's
    log as `Notice` events.

    Raises `InputError` if an option is not valid, the address cannot be used, or the packages
    bcrypt and h11 are missing, and `StorageError` if the store cannot be reached. If the server can
    no longer accept connections, `progress` receives a `Problem`, and the end of the block raises
    `Error`.
    """
    try:
        from cloudrestic.views.rest_server.app import RestApp, Rules
        from cloudrestic.views.rest_server.connections import Connections
        from cloudrestic.views.rest_server.server import listening, parse_listen
        from cloudrestic.views.rest_server.users import Users
    except ImportError as error:
        raise InputError(
            f"serve needs the package {error.name}", "run `pip install bcrypt h11`"
        ) from error
    expect("the options argument", options, ServeOptions)
    job, address, file = Job(progress), parse_listen(options.listen), options.htpasswd_file
    tls = (options.tls_cert, options.tls_key) if options.tls_cert and options.tls_key else None
    for path in tls or ():
        expect_plain_file(path, "certificate or key")
    rules = Rules(
        users=Users(partial(read_text, os.fspath(file), "htpasswd file"), job.warn)
        if file
        else None,
        private_repos=options.private_repos,
        append_only=options.append_only,
        max_body=options.max_body_size,
    )
    with connect(url, store_options, settings) as site, site.store:
        retry = Retry(patience=_PATIENCE, on_retry=lambda error, _: job.detail(str(error)))
        store = ReliableStore(site.store, retry, site.settings.transport)
        if store.lifecycle and store.lifecycle.has_bulk_options:
            raise InputError(
                "a storage class or tags apply only to data packs, which the server cannot tell"
                " from tree packs",
                "leave out the store options storage-class, access-tier and data-tags",
            )
        with suppress(RepositoryNotFoundError), store_errors():  # A client's `init` may create it.
            next(store.list("keys/"), None)
        connections = Connections(options.threads)
        app = RestApp(store, rules, connections.threads, job.warn, job.detail)
        with listening(app, address, connections, tls, job) as served:
            if not tls and not _is_loopback(address[0]):
                job.warn("without `tls_cert`, passwords cross the network unencrypted")
            job.info(f"serving {store.url} at {served}")
            yield served


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
