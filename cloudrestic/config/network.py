"""Declares the flags and variables that set up a `Transport`.

`Transport` belongs to the stores, which do not import this package, so it cannot declare them.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cloudrestic.runtime.arguments import as_patience
from cloudrestic.runtime.options import (
    DURATION,
    LIST,
    NUMBER,
    SWITCH,
    TEXT,
    DeclaredOptions,
    option,
)
from cloudrestic_backends import Traffic, Transport

_RATE = dataclasses.replace(NUMBER, syntax="KiB")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(DeclaredOptions):
    """The fields of `Transport` that users can set."""

    upload_limit: int = option(
        0, _RATE, "Limit uploads to this many KiB per second.", flags="--limit-upload"
    )
    download_limit: int = option(
        0, _RATE, "Limit downloads to this many KiB per second.", flags="--limit-download"
    )
    ca_files: Sequence[str] = option(
        (),
        LIST,
        "Trust the certificate authorities in this PEM file instead of the system's.",
        flags="--cacert",
        metavar="FILE",
        env="RESTIC_CACERT",
    )
    client_cert: str | None = option(
        None,
        TEXT,
        "Authenticate with the TLS client certificate and key in this PEM file.",
        flags="--tls-client-cert",
        metavar="FILE",
        env="RESTIC_TLS_CLIENT_CERT",
    )
    insecure_tls: bool = option(False, SWITCH, "Do not verify the server's TLS certificate.")
    user_agent: str | None = option(
        None,
        TEXT,
        "Send this User-Agent header.",
        flags="--http-user-agent",
        env="RESTIC_HTTP_USER_AGENT",
    )
    stuck_timeout: float = option(
        Transport.stuck_timeout,
        replace(DURATION, check=as_patience),
        "Retry a request that makes no progress for this long.",
        flags="--stuck-request-timeout",
        zero_is_default=True,
    )

    def transport(self, traffic: Traffic) -> Transport:
        return Transport(**vars(self), traffic=traffic)
