"""The `serve` command, which serves a store over restic's REST protocol."""

import threading
import time
from contextlib import suppress

import click

import cloudrestic
from cloudrestic import Event, Problem, ServeOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter

_MOST_THREADS = 999


@decorators.command(example="-r s3://bucket/prefix serve --htpasswd-file users --append-only")
@takes("options", ServeOptions)
@click.option("--tls", is_flag=True, help="Serve HTTPS. --tls-cert and --tls-key imply this.")
def command(cli: Invocation, options: ServeOptions, tls: bool) -> None:
    """Serve a store over restic's REST protocol.

    Clients use the URL rest:http://user:password@host:8000/name, and need no credentials for the
    store. The server needs no repository password.
    """
    if tls and not options.tls_cert:
        raise click.UsageError("TLS needs both --tls-cert and --tls-key")
    if options.threads > _MOST_THREADS:
        raise click.UsageError(f"--threads must be between 1 and {_MOST_THREADS}")
    report, failed = Reporter(cli.console), threading.Event()

    def progress(event: Event) -> None:
        if isinstance(event, Problem):
            failed.set()  # The end of the `with` block raises it as an error.
        else:
            report(event)

    serving = cloudrestic.serve(
        cli.credentials.url(),
        options,
        store_options=cli.store_options(),
        settings=cli.settings(),
        progress=progress,
    )
    with serving as url, suppress(KeyboardInterrupt):
        if cli.console.json:
            cli.console.event({"message_type": "listening", "url": url})
        while not failed.is_set():
            time.sleep(0.1)
