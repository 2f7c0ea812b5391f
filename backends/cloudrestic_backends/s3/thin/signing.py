"""Signs requests to S3 with AWS Signature Version 4. The body is covered by its checksum header."""

import hashlib
import hmac
import time
from collections.abc import Callable
from typing import Any, NamedTuple

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"


class _Moment(NamedTuple):
    """What all signatures with the same credentials in the same second share."""

    second: int
    credentials: Any
    headers: dict[str, str]
    text_to_sign: str
    """The text to sign, up to the digest of the request."""
    authorization: str
    """The Authorization header, up to the names of the signed headers."""
    mac: hmac.HMAC


class Signer:
    """Signs requests for one region. It is thread-safe."""

    def __init__(
        self, credentials: Callable[[], Any], region: str, now: Callable[[], float] = time.time
    ) -> None:
        """`credentials` returns botocore's frozen credentials. It is asked for each request."""
        self._credentials = credentials
        self._region = region
        self._now = now
        self._moment: _Moment | None = None

    def sign(self, method: str, path: str, query: str, headers: dict[str, str]) -> None:
        """Sign all `headers`, which have names in lower case, and add the signature to them.

        The path and the query must be percent-encoded, and the query must be sorted by name.
        """
        credentials, second, moment = self._credentials(), int(self._now()), self._moment
        if moment is None or moment.second != second or moment.credentials != credentials:
            moment = self._moment = self._new_moment(second, credentials)
        headers |= moment.headers
        names = sorted(headers)
        lines = "\n".join([f"{name}:{' '.join(headers[name].split())}" for name in names])
        signed = ";".join(names)
        request = f"{method}\n{path}\n{query}\n{lines}\n\n{signed}\n{UNSIGNED_PAYLOAD}"
        digest = hashlib.sha256(request.encode(errors="replace")).hexdigest()
        mac = moment.mac.copy()
        mac.update((moment.text_to_sign + digest).encode())
        headers["authorization"] = f"{moment.authorization}{signed}, Signature={mac.hexdigest()}"

    def _new_moment(self, second: int, credentials: Any) -> _Moment:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(second))
        parts = stamp[:8], self._region, "s3", "aws4_request"
        key, scope = f"AWS4{credentials.secret_key}".encode(), "/".join(parts)
        for part in parts:
            key = hmac.digest(key, part.encode(), "sha256")
        headers = {"x-amz-date": stamp, "x-amz-content-sha256": UNSIGNED_PAYLOAD}
        if credentials.token:
            headers["x-amz-security-token"] = credentials.token
        return _Moment(
            second,
            credentials,
            headers,
            f"AWS4-HMAC-SHA256\n{stamp}\n{scope}\n",
            f"AWS4-HMAC-SHA256 Credential={credentials.access_key}/{scope}, SignedHeaders=",
            hmac.new(key, digestmod="sha256"),
        )
