"""Reads the options for server-side encryption, which applies on top of the repository's own."""

import base64
import binascii
from contextlib import suppress
from typing import Any, NamedTuple

from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.options import Options

_KEY_SIZE = 32
_KEY_HINT = "give 32 bytes in base64, as `openssl rand -base64 32` prints them"


class Encryption(NamedTuple):
    """The request arguments for server-side encryption."""

    to_create: dict[str, Any]
    to_access: dict[str, Any]
    """The customer's key (SSE-C), which each later request for the content must repeat."""


def encryption_in(options: Options) -> Encryption:
    mode = options.choice("sse", ["none", "AES256", "aws:kms", "aws:kms:dsse"])
    kms_key = options.text("sse-kms-key-id")
    if key := _customer_key(options):
        if kms_key or mode != "none":
            raise LocationError("a customer key excludes s3.sse and a KMS key", "keep one")
        arguments = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": key}
        return Encryption(arguments, arguments)
    if kms_key:
        if mode == "AES256":
            raise LocationError("s3.sse=AES256 takes no KMS key", "set s3.sse=aws:kms")
        mode = "aws:kms" if mode == "none" else mode
        return Encryption({"ServerSideEncryption": mode, "SSEKMSKeyId": kms_key}, {})
    return Encryption({} if mode == "none" else {"ServerSideEncryption": mode}, {})


def _customer_key(options: Options) -> bytes | None:
    text, path = options.text("sse-customer-key"), options.text("sse-customer-key-file")
    if text is not None and path is not None:
        raise LocationError("the customer key is given both as text and as a file", "keep one")
    if path is not None:
        try:
            with open(path, "rb") as file:
                content = file.read(256)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "it is not a path")
            # The path is not shown, because it may be the key itself.
            raise LocationError(
                f"cannot read the customer key's file: {cause}", _KEY_HINT
            ) from None
        if len(content) == _KEY_SIZE:
            return content
        encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
        text = content.decode(encoding, errors="replace")
    if text is None:
        return None
    with suppress(binascii.Error, ValueError):
        if len(key := base64.b64decode(text.strip(), validate=True)) == _KEY_SIZE:
            return key
    raise LocationError("the customer key is not a key of 256 bits", _KEY_HINT)
