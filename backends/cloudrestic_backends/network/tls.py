"""Validates the TLS files of a `Transport`, and prepares them for the HTTP libraries."""

import ssl
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from urllib3.exceptions import InsecureRequestWarning

from cloudrestic_backends.base import Transport
from cloudrestic_backends.errors import LocationError


def trusted(
    transport: Transport, cleanup: ExitStack, also: Sequence[str] = ()
) -> bool | str | None:
    """Return the value for a library's `verify` argument.

    It is False for no verification, the path of a CA bundle, or None for the library's default.
    """
    if transport.insecure_tls:
        warnings.simplefilter("ignore", InsecureRequestWarning)
        return False
    files = [*transport.ca_files, *also]
    for path in files:
        _check(path)
    if len(files) < 2:
        return files[0] if files else None
    bundle = cleanup.enter_context(tempfile.NamedTemporaryFile(suffix=".pem"))  # noqa: SIM115
    bundle.write(b"\n".join(Path(path).read_bytes() for path in files))
    bundle.flush()
    return bundle.name


def client_certificate(transport: Transport) -> str | None:
    """Return the path of the client certificate, if there is one, after validating the file."""
    if transport.client_cert:
        _check(transport.client_cert, has_key=True)
    return transport.client_cert or None


def advice(error: BaseException) -> str | None:
    """Return a hint if the error is a TLS failure that a retry cannot fix, or else None."""
    text = str(error).upper()
    if "CERTIFICATE_VERIFY_FAILED" in text or "DOESN'T MATCH" in text:
        return "name the server's certificate authority with `ca_files`"
    if "ALERT" in text and ("CERTIFICATE" in text or "UNKNOWN_CA" in text):
        return "set `client_cert` to a certificate that the server accepts"
    if "WRONG_VERSION_NUMBER" in text or "RECORD_LAYER_FAILURE" in text:
        return "if the server speaks plain HTTP, write http:// in the location"
    return None


def _check(path: str, *, has_key: bool = False) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if has_key:
            context.load_cert_chain(path, password=b"")
        else:
            context.load_verify_locations(path)
    except OSError as error:
        cause = "it is not valid" if isinstance(error, ssl.SSLError) else error.strerror
        contents = "the certificate and its unencrypted key" if has_key else "certificates"
        raise LocationError(
            f"cannot use the certificate {path}: {cause}", f"name a PEM file with {contents}"
        ) from error
