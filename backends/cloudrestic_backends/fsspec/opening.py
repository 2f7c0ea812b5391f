"""Creates the fsspec file system for a location, or says why that location cannot be used."""

import json
from typing import Any

import fsspec
from fsspec.implementations.cached import CachingFileSystem

from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.redaction import without_secrets

SSH_SCHEMES = ("sftp", "ssh")


def check_location(location: Location) -> None:
    """Raise `LocationError` unless fsspec has the location's protocol and can use it safely."""
    scheme, address = location.scheme, location.address
    if scheme == "b2" and not address.startswith("//"):
        raise LocationError("cloudrestic reaches B2 only through its S3 API", _b2_hint(address))
    _check_protocol(scheme)
    # Without the slashes, fsspec reads the location as a local folder.
    if not (address.startswith(("//", ":")) or scheme == "file"):
        raise LocationError(
            f"a location of {scheme} must start with {scheme}://",
            f"write {scheme}://HOST-OR-BUCKET/PATH; a folder whose name has a colon needs the"
            " prefix local:",
        )
    chain = [link.partition("://")[0] for link in f"{scheme}:{address}".split("::")]
    if len(chain) > 1 and set(chain) & set(SSH_SCHEMES):
        raise LocationError(
            "in a chain of protocols, fsspec does not check the host key of an SFTP server",
            "name the sftp:// location alone",
        )


def open_file_system(location: Location) -> tuple[Any, str]:
    """Return the file system and the location's path in it. This raises the package's errors."""
    url = f"{location.scheme}:{location.address}"
    options = {k.replace("-", "_"): v for k, v in location.options.items() if k != "connections"}
    arguments = {name: _typed(value) for name, value in options.items()}
    if location.scheme in SSH_SCHEMES:
        from cloudrestic_backends.sftp.fsspec_source import SSH_OPTIONS, CheckedSftp

        arguments = {name: v for name, v in arguments.items() if name not in SSH_OPTIONS}
        arguments = CheckedSftp._get_kwargs_from_urls(url) | arguments
        return CheckedSftp(location, **arguments), CheckedSftp._strip_protocol(url)
    arguments["skip_instance_cache"] = True
    try:
        system, root = fsspec.core.url_to_fs(url, use_listings_cache=False, **arguments)
    except TypeError:  # webdav4 refuses that argument.
        system, root = fsspec.core.url_to_fs(url, **arguments)
    while isinstance(system, CachingFileSystem):  # It would return a replaced file's old bytes.
        system = system.fs
    return system, root


def _check_protocol(scheme: str) -> None:
    try:
        fsspec.get_filesystem_class(scheme)
    except ImportError as error:
        raise LocationError(
            f"the package for {scheme}: locations is missing", str(error)
        ) from error
    except ValueError:
        raise LocationError(
            f"there is no store for locations that start with {scheme}:",
            "use its S3 endpoint, or rclone:remote:path"
            if scheme == "swift"
            else "use s3, gs, azure, sftp, rest, rclone or a protocol of fsspec; a folder whose"
            " name has a colon needs the prefix local:",
        ) from None


def _b2_hint(address: str) -> str:
    """Return what to write instead of restic's `b2:bucket:path`."""
    bucket, _, path = without_secrets(address).partition(":")
    location = f"s3:s3.REGION.backblazeb2.com/{bucket}/{path.strip('/')}".rstrip("/")
    return (
        f"write {location}, with the endpoint that the bucket's page shows, such as"
        " s3.us-west-004.backblazeb2.com; set AWS_ACCESS_KEY_ID=$B2_ACCOUNT_ID and"
        " AWS_SECRET_ACCESS_KEY=$B2_ACCOUNT_KEY, which must not be the master key; and set the"
        ' bucket\'s lifecycle to "Keep only the last version", or pruned data is still billed'
    )


def _typed(value: str) -> object:
    """Parse an option's value as JSON (`true`, `21`, `{"a": 1}`, `"21"`), or else as text."""
    try:
        return json.loads(value)
    except ValueError:
        return value
