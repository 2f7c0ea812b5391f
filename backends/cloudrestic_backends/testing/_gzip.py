"""Compresses and decompresses replies on the way, as some services do (transcoding)."""

import gzip
import zlib
from contextlib import suppress
from dataclasses import replace

from cloudrestic_backends.testing._http import Reply, Request
from cloudrestic_backends.testing._rule import Send


def decompressed(request: Request, send: Send) -> Reply:
    """Return all of a gzip object, decompressed and without a length, whatever range was asked."""
    headers = request.headers.copy()
    headers.discard("Range")
    headers["Accept-Encoding"] = "gzip"
    reply = send(replace(request, headers=headers))
    reply.headers.discard("Content-Encoding")
    with suppress(OSError, EOFError, zlib.error):
        reply.body = gzip.decompress(reply.body)
    return replace(reply, has_length=False)


def compressed(reply: Reply) -> Reply:
    reply.headers["Content-Encoding"] = "gzip"
    return replace(reply, body=gzip.compress(reply.body), has_length=False)
