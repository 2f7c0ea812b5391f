"""Finds out where botocore would send a request for a bucket, and how it would sign it.

botocore prepares a sample request, which is never sent. So its endpoint rules, its settings and the
region that it has learned from a redirect all apply to the thin path too.
"""

import os
import re
import threading
from typing import Any, NamedTuple

from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.session import Session
from botocore.utils import get_environ_proxies

from cloudrestic_backends.network.thin.connecting import Settings
from cloudrestic_backends.s3.thin.signing import UNSIGNED_PAYLOAD

SAMPLE_KEY = "cloudrestic-sample"

_URL = re.compile(rf"(https?://[^/]+)((?:/[\w.~-]+)*)/{SAMPLE_KEY}", re.ASCII)
_SIGNATURE = re.compile(r"AWS4-HMAC-SHA256 Credential=[^,]*/\d{8}/([^/,]+)/s3/aws4_request, ")
_SIGNED = ("x-amz-request-payer",)
_UNSIGNED = ("user-agent", "x-amzn-trace-id")
_KNOWN = {
    *_SIGNED,
    *_UNSIGNED,
    *("authorization", "x-amz-content-sha256", "x-amz-date", "x-amz-security-token"),
    *("amz-sdk-invocation-id", "amz-sdk-request"),
}


class Route(NamedTuple):
    """What all requests for one bucket share."""

    origin: str
    path: str
    """The path before the slash that precedes a key. It is empty if the host names the bucket."""
    region: str | None
    """The region to sign for, or None for anonymous requests."""
    signed: dict[str, str]
    unsigned: dict[str, str]


class _SampledError(Exception):
    """Stops botocore before it sends the sample request."""


class RouteFinder(threading.local):
    """Takes sample requests from a botocore client."""

    _is_sampling = False

    def stop_sample(self, request: Any, **_: object) -> None:
        """Handle botocore's event for a request that has been signed."""
        if self._is_sampling:
            self._is_sampling = False
            raise _SampledError(request)

    def find(self, client: Any, bucket: str) -> Route | None:
        """Return the route, or None if botocore does something that the thin path does not."""
        self._is_sampling = True
        try:
            client.head_object(Bucket=bucket, Key=SAMPLE_KEY)
        except _SampledError as sampled:
            return _route_of(sampled.args[0])
        finally:
            self._is_sampling = False
        return None


def _route_of(request: Any) -> Route | None:
    headers = {name.lower(): value for name, value in request.headers.items()}
    url, signature = _URL.fullmatch(request.url), _SIGNATURE.match(headers.get("authorization", ""))
    is_ours = signature and headers.get("x-amz-content-sha256") == UNSIGNED_PAYLOAD
    if not url or headers.keys() - _KNOWN or ("authorization" in headers and not is_ours):
        return None
    return Route(
        url[1].lower(),
        url[2],
        signature[1] if signature else None,
        {name: headers[name] for name in _SIGNED if name in headers},
        {name: headers[name] for name in _UNSIGNED if name in headers},
    )


def settings_of(client: Any, session: Session, verify: bool | str | None) -> Settings:
    """Return how a new client connects. `verify` is the argument that it was created with."""
    if verify is None:
        verify = session.get_config_variable("ca_bundle")
    if verify is None:
        verify = os.environ.get("REQUESTS_CA_BUNDLE", True)
    endpoint, config = client.meta.endpoint_url, client.meta.config
    proxies: Any = ProxyConfiguration(get_environ_proxies(endpoint))
    trusted = get_cert_path(True) if verify is True else verify
    return Settings(
        proxies.proxy_url_for(endpoint),
        None if trusted is False else str(trusted),
        config.client_cert,
        config.connect_timeout,
        config.read_timeout,
    )
