"""Creates the botocore client for S3, with all of botocore's sources of credentials."""

import re
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, Literal, cast

from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError
from botocore.session import Session

from cloudrestic_backends.base import Location, Transport
from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.network import tls
from cloudrestic_backends.options import Options, expect_credentials
from cloudrestic_backends.redaction import without_secrets
from cloudrestic_backends.s3.address import S3Address
from cloudrestic_backends.s3.counting import count_requests
from cloudrestic_backends.s3.failures import SDK_ERRORS, settings_hint
from cloudrestic_backends.s3.odd_replies import tolerate_odd_replies
from cloudrestic_backends.s3.request_hooks import Expectation, adjust_requests, send_content_md5
from cloudrestic_backends.s3.roles import Role
from cloudrestic_backends.s3.sessions import borrow_from, new_session

if TYPE_CHECKING:
    import boto3
    from mypy_boto3_s3 import S3Client

    from cloudrestic_backends.s3.thin.path import ThinPath

_ADDRESSING: dict[str, Literal["auto", "virtual", "path"]] = {
    "auto": "auto",
    "dns": "virtual",
    "path": "path",
}
_GLOBAL_AWS = "https://s3.amazonaws.com"
_REGIONAL_AWS = re.compile(
    r"https://s3[.-](?:dualstack\.)?([a-z]+(?:-[a-z]+)+-\d+)\.amazonaws\.com"
)
_REGION_IN_ARN = re.compile(r"arn:[^:]*:[^:]*:([^:]+):")


class S3Connection:
    """An S3 client with its own botocore session, so that two locations never share credentials.

    Attributes:
        service: The endpoint, or the domain that all of AWS's endpoints share.
        checksum: The checksum that whole objects are uploaded with.
    """

    def __init__(
        self,
        address: S3Address,
        options: Options,
        location: Location,
        pool_size: int,
        *,
        has_thin_path: bool,
    ) -> None:
        transport, self._own = location.transport, _own_session(location)
        endpoint = _endpoint(address, options.text("endpoint"))
        regional = _REGIONAL_AWS.match(endpoint or "") or _REGION_IN_ARN.match(address.bucket)
        self._is_directory_bucket = address.is_directory_bucket
        self._bucket = address.bucket
        is_special = address.is_directory_bucket or address.bucket.startswith("arn:")
        self._has_thin_path = has_thin_path and not is_special
        self.thin: ThinPath | None = None
        self.checksum = _checksum(options, address)
        self.requester_pays = options.flag("requester-pays")
        self._profile = options.text("profile")
        self._keys = _keys(options)
        self._role = Role.from_options(options)
        self._traffic = transport.traffic
        self._cleanup = ExitStack()
        self._renewing = threading.Lock()
        bundle = options.path("ca-bundle")
        self._arguments: dict[str, Any] = {
            "region_name": options.text("region") or (regional[1] if regional else None),
            # botocore follows a redirect to the bucket's region only if it chose the endpoint.
            "endpoint_url": None if endpoint == _GLOBAL_AWS else endpoint,
            "config": _config(options, transport, pool_size, has_endpoint=bool(endpoint)),
            "verify": tls.trusted(transport, self._cleanup, [bundle] if bundle else []),
        }
        options.reject_unknown()
        try:
            self._source = self._new_session()
            self.client = self._connect(self._source)
        except (BotoCoreError, ValueError, OSError) as error:
            raise LocationError(
                f"cannot set up S3: {without_secrets(str(error))}", settings_hint(error)
            ) from error

    def call(self, method: str, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """Get, describe, put or list objects, as the client's method of this name does."""
        if self.thin:
            return self.thin.call(method, arguments)
        answer: Mapping[str, Any] = getattr(self.client, method)(**arguments)
        return answer

    def renew(self, refused: "S3Client") -> bool:
        """Reload the credentials, because another program may have written new ones to a file.

        Returns whether the current client has different credentials than the `refused` client.
        """
        with self._renewing, suppress(*SDK_ERRORS):
            if refused is self.client:
                source = self._new_session()
                if (keys := _frozen(source)) and keys != _frozen(self._source):
                    self.client, self._source = self._connect(source), source
        return refused is not self.client

    def close(self) -> None:
        self._cleanup.close()

    def _new_session(self) -> Session:
        # boto3's own session adds nothing that we use, and takes 40 ms to load.
        session = new_session()
        if self._own:
            borrow_from(self._own, session)
        if self._profile:
            session.set_config_variable("profile", self._profile)
        if self._keys:
            session.set_credentials(*self._keys)
        return session

    def _connect(self, session: Session) -> "S3Client":
        if self._role:
            session = self._role.assume(
                session, self._arguments["region_name"], self._arguments["verify"]
            )
        client: Any = session.create_client("s3", **self._arguments)
        self._cleanup.callback(client.close)
        count_requests(client, self._traffic)
        on_aws = re.search(r"\.amazonaws\.com(\.cn)?/?$", client.meta.endpoint_url)
        self.is_on_aws = bool(on_aws)
        self.service: str = (on_aws[0] if on_aws else client.meta.endpoint_url).rstrip("/")
        if self.checksum == "auto":
            self.checksum = "sha256" if on_aws else "md5"
        tolerate_odd_replies(client)
        adjust_requests(client, expectation := Expectation(), requester_pays=self.requester_pays)
        if not self._is_directory_bucket:
            send_content_md5(client, alone=self.checksum == "md5")
        if self._has_thin_path:
            # It takes 10 ms to load, and a repository does not need it.
            from cloudrestic_backends.s3.thin.path import ThinPath

            verify = self._arguments["verify"]
            self.thin = ThinPath(client, session, self._bucket, verify, expectation, self._traffic)
            self._cleanup.callback(self.thin.close)
        return cast("S3Client", client)


def _own_session(location: Location) -> "boto3.Session | None":
    if location.credentials is None:
        return None
    import boto3

    is_fit = isinstance(location.credentials, boto3.Session)
    rivals = "profile", "access-key-id", "unsafe-anonymous-auth"
    expect_credentials(location, is_fit, "a boto3.Session", *rivals)
    return cast(boto3.Session, location.credentials)


def _endpoint(address: S3Address, option: str | None) -> str | None:
    if option and (address.endpoint or not re.fullmatch(r"https?://[^/@\s]+/?", option)):
        raise LocationError(
            "option s3.endpoint is not valid for this location",
            "give http[s]://host[:port], with an s3://bucket URL",
        )
    return address.endpoint or option or None


def _checksum(options: Options, address: S3Address) -> str:
    checksum = options.choice("checksum", ["auto", "sha256", "md5"])
    if address.is_directory_bucket and checksum == "md5":
        raise LocationError("a directory bucket takes no MD5", "leave out s3.checksum")
    return "sha256" if address.is_directory_bucket else checksum


def _keys(options: Options) -> tuple[str, str, str | None] | None:
    key, secret, token = map(options.text, ("access-key-id", "secret-access-key", "session-token"))
    if key and secret:
        return key, secret, token
    if key or secret or token:
        raise LocationError(
            "the S3 credentials are not complete",
            "set the store options s3.access-key-id and s3.secret-access-key",
        )
    return None


def _frozen(session: Session) -> object:
    """Return the session's current credentials as a comparable value, or None."""
    with suppress(*SDK_ERRORS):
        credentials = session.get_credentials()
        return credentials and credentials.get_frozen_credentials()
    return None


def _config(
    options: Options, transport: Transport, pool_size: int, *, has_endpoint: bool
) -> Config:
    config = Config(
        s3={
            "addressing_style": _ADDRESSING[options.choice("bucket-lookup", list(_ADDRESSING))],
            # The checksum header is signed and the server checks the body against it.
            "payload_signing_enabled": False,
        },
        # botocore's own checksums use a framing that other services reject, or store as data.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        retries={"mode": "standard", "total_max_attempts": 1},
        max_pool_connections=pool_size,
        connect_timeout=min(60.0, transport.stuck_timeout),  # It also applies to sending.
        read_timeout=transport.stuck_timeout,
        tcp_keepalive=True,
        client_cert=tls.client_certificate(transport),
        user_agent=transport.user_agent,
        ignore_configured_endpoint_urls=has_endpoint or None,  # type: ignore[call-arg]
    )
    is_anonymous = options.flag("unsafe-anonymous-auth")
    return config.merge(Config(signature_version=UNSIGNED)) if is_anonymous else config
