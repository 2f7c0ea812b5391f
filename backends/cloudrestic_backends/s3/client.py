"""Setting up a client of botocore, the core of boto3, with all its credential sources."""

import re
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from botocore import UNSIGNED
from botocore.config import Config
from urllib3.exceptions import InsecureRequestWarning

from cloudrestic_backends.base import Transport
from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.options import Options
from cloudrestic_backends.s3.checksums import md5_header
from cloudrestic_backends.s3.models import new_session

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_ADDRESSING: dict[str, Literal["auto", "virtual", "path"]] = {
    "auto": "auto",
    "dns": "virtual",
    "path": "path",
}
_GLOBAL_AWS = "https://s3.amazonaws.com"
_REGIONAL_AWS = re.compile(
    r"https://s3[.-](?:dualstack\.)?([a-z]+(?:-[a-z]+)+-\d+)\.amazonaws\.com"
)


def connect(
    endpoint: str | None,
    options: Options,
    transport: Transport,
    connections: int,
    cleanup: ExitStack,
) -> "S3Client":
    """A client with a session of its own, so that two locations never share credentials."""
    regional = _REGIONAL_AWS.match(endpoint or "")
    # boto3's own session adds nothing that we use, and takes 40 ms to load.
    session = new_session()
    if profile := options.text("profile"):
        session.set_config_variable("profile", profile)
    region = options.text("region") or (regional[1] if regional else None)
    config = Config(
        s3={
            "addressing_style": _ADDRESSING[options.choice("bucket-lookup", list(_ADDRESSING))],
            # The checksum header is signed and the server checks the body against it.
            "payload_signing_enabled": False,
        },
        # boto3's own checksums use a framing that other services reject, or store as data.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        retries={"mode": "standard", "total_max_attempts": 1},
        max_pool_connections=2 * connections + 4,
        connect_timeout=min(15.0, transport.stuck_timeout),
        read_timeout=transport.stuck_timeout,
        tcp_keepalive=True,
        client_cert=_readable(transport.client_cert) if transport.client_cert else None,
        user_agent=transport.user_agent,
        ignore_configured_endpoint_urls=True if endpoint else None,  # type: ignore[call-arg]
    )
    if options.flag("unsafe-anonymous-auth"):
        config = config.merge(Config(signature_version=UNSIGNED))
    options.reject_unknown()
    client: Any = session.create_client(
        "s3",
        region_name=region,
        # boto3 follows a bucket to its region only if it chose the endpoint itself.
        endpoint_url=None if endpoint == _GLOBAL_AWS else endpoint,
        verify=_trust(transport, cleanup),
        config=config,
    )
    cleanup.callback(client.close)
    client.meta.events.register("before-sign.s3.DeleteObjects", _add_content_md5)
    return cast("S3Client", client)


def _add_content_md5(request: Any, **_: object) -> None:
    """Older services insist on this header for batched deletes, and boto3 no longer sends it."""
    if "Content-MD5" not in request.headers:
        request.headers["Content-MD5"] = md5_header(request.body)


def _trust(transport: Transport, cleanup: ExitStack) -> bool | str | None:
    if transport.insecure_tls:
        warnings.simplefilter("ignore", InsecureRequestWarning)
        return False
    files = [_readable(path) for path in transport.ca_files]
    if len(files) < 2:
        return files[0] if files else None
    bundle = cleanup.enter_context(tempfile.NamedTemporaryFile(suffix=".pem"))  # noqa: SIM115
    bundle.write(b"\n".join(Path(path).read_bytes() for path in files))
    bundle.flush()
    return bundle.name


def _readable(path: str) -> str:
    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise LocationError(
            f"cannot read the certificate {path}: {error.strerror}", "check the path"
        ) from error
    return path
