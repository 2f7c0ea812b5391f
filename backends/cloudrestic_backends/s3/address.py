"""Parses the different forms of an S3 location into endpoint, bucket and prefix."""

import posixpath
import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from cloudrestic_backends.errors import LocationError

_FORMS = "write s3://bucket/prefix, s3:host/bucket/prefix or s3:http://host:port/bucket/prefix"
_ACCESS_POINT = re.compile(
    r"(?://)?(arn:[\w-]+:s3[\w-]*:[\w-]*:\d+:(?:outpost[/:][\w-]+[/:])?accesspoint[/:][\w.-]+)"
    r"(?:/(.*))?",
    re.ASCII | re.DOTALL,
)


@dataclass(frozen=True)
class S3Address:
    """The parts of an S3 location."""

    endpoint: str | None
    """The endpoint's URL. With None, botocore uses its configured endpoint, or else AWS."""
    bucket: str
    """The bucket's name, or the ARN of an access point."""
    prefix: str
    """The common start of the keys. It is empty or ends in `/`."""
    ambiguity_hint: str = ""
    """A hint to show if the location fails, when the user may have meant it differently."""

    @property
    def is_directory_bucket(self) -> bool:
        """Whether AWS reserves the name for a directory bucket, or for an access point of one."""
        return self.bucket.endswith(("--x-s3", "--xa-s3"))


def parse_address(address: str) -> S3Address:
    """Parse the part of a location that follows `s3:`."""
    if access_point := split_access_point(address):
        return S3Address(None, access_point[0], _prefix(access_point[1]))
    if address.startswith(("http://", "https://")):
        scheme, _, rest = address.partition("://")
        host, _, path = rest.partition("/")
        return _on_host(scheme, host, unquote(path))
    first, _, path = address.removeprefix("//").partition("/")
    if not address.startswith("//"):
        return _on_host("https", first, path, f"if {first} is a bucket, write s3://{address}")
    if "." in first or ":" in first or "@" in first or first == "localhost":
        hint = f"{first} was taken for a host, as in restic; if it is a bucket, write"
        return _on_host("https", first, path, f"{hint} s3:s3.amazonaws.com/{first}/{path}")
    hint = f"{first} was taken for a bucket; if it is a host, write s3:{first}/{path}"
    return S3Address(None, _bucket(first), _prefix(path), hint)


def split_access_point(address: str) -> tuple[str, str] | None:
    """Split an address into an access point's ARN and the rest, if it starts with an ARN."""
    if match := _ACCESS_POINT.fullmatch(address):
        return match[1], match[2] or ""
    if address.removeprefix("//").startswith("arn:"):
        raise LocationError(
            "the ARN is not that of an access point",
            "write s3://arn:aws:s3:REGION:ACCOUNT:accesspoint/NAME/prefix, or s3://bucket/prefix",
        )
    return None


def _on_host(scheme: str, host: str, path: str, hint: str = "") -> S3Address:
    # A secret key may hold a slash, so its "@" can also end up in the path.
    if "@" in host + path.partition("/")[0] or ("@" in path and not _is_host(host)):
        raise LocationError(
            "an S3 location cannot hold credentials",
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile",
        )
    if not _is_host(host):
        raise LocationError("the S3 location has no valid host and port", _FORMS)
    bucket, _, prefix = path.partition("/")
    hint = "" if "@" in path else hint  # The hint quotes the path, which may hold a secret.
    if not bucket:
        raise LocationError("the S3 location names no bucket", hint or _FORMS)
    could_be_bucket = ":" not in host and host not in ("localhost", "s3.amazonaws.com")
    return S3Address(
        f"{scheme}://{host}", _bucket(bucket), _prefix(prefix), hint if could_be_bucket else ""
    )


def _is_host(host: str) -> bool:
    try:
        parts = urlsplit(f"//{host}")
        return bool(parts.hostname) and parts.port != 0 and parts.netloc == host
    except ValueError:
        return False


def _bucket(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,255}", name):
        raise LocationError(f"{name!r} is not a valid bucket name", _FORMS)
    return name


def _prefix(path: str) -> str:
    try:
        path.encode()
    except UnicodeEncodeError:
        raise LocationError("the S3 prefix is not valid UTF-8", "choose another prefix") from None
    cleaned = posixpath.normpath("/" + path.strip("/")).strip("/")
    return f"{cleaned}/" if cleaned else ""
