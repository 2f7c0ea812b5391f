"""Turns an ordinary reply into the result that botocore would return for it."""

import io
import re
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import Any

from botocore.utils import parse_timestamp

from cloudrestic_backends.network.thin.replies import Reply, is_number
from cloudrestic_backends.s3.sessions import parse_time
from cloudrestic_backends.s3.thin.listings import parse_listing
from cloudrestic_backends.s3.thin.requests import Operation

_METADATA = "x-amz-meta-"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_HTTP_TIME = re.compile(r"\w{3}, (\d\d) (\w{3}) (2\d{3}) (\d\d:\d\d:\d\d) GMT", re.ASCII)


def _number(text: str) -> int:
    if not is_number(text):
        raise ValueError("it is not a number")
    return int(text)


def _time(text: str) -> datetime | None:
    """Parse a header's time. The usual form takes a quarter as long here as in `parse_time`."""
    if not (match := _HTTP_TIME.fullmatch(text)):
        return parse_time(text)
    day, month, year, clock = match.groups()
    return datetime.fromisoformat(f"{year}-{_MONTHS.index(month) + 1:02}-{day}T{clock}Z")


_PARSERS: dict[str, Callable[[str], object]] = {
    "boolean": "true".__eq__,
    "integer": _number,
    "long": _number,
    "string": str,
    "timestamp": _time,
}
_check_expires = lru_cache(256)(parse_timestamp)


class ResultParser:
    """Parses the replies to one operation, with the fields that botocore's model gives it."""

    def __init__(self, client: Any, operation: Operation) -> None:
        members = client.meta.service_model.operation_model(operation.name).output_shape.members
        self._kind = operation.kind
        self._members = frozenset(members)
        self._fields = {
            shape.serialization["name"].lower(): (name, _PARSERS[shape.type_name])
            for name, shape in members.items()
            if shape.serialization.get("location") == "header" and shape.type_name in _PARSERS
        }

    def parse(self, reply: Reply) -> dict[str, Any] | None:
        """Return the result, or None if botocore must look at the reply."""
        kind, result = self._kind, None
        if kind == "get":
            if reply.status in (200, 206):
                result = {"Body": io.BytesIO(reply.body)}
        elif reply.status == 200 and kind == "list":
            result = parse_listing(reply.body, self._members)
        elif reply.status == 200 and not reply.body:  # The body of a PUT's reply may be an error.
            result = {}
        try:
            return None if result is None else self._with_headers(result, reply)
        except (ValueError, RuntimeError, OverflowError):
            return None

    def _with_headers(self, result: dict[str, Any], reply: Reply) -> dict[str, Any]:
        headers, fields, metadata = reply.headers, self._fields, {}
        for header, value in headers.items():
            if header in fields:
                name, parse = fields[header]
                result[name] = parse(value)
            elif header.startswith(_METADATA):
                metadata[header.removeprefix(_METADATA)] = value
        if "expires" in headers:  # botocore removes the header if it is not a time.
            _check_expires(headers["expires"])
        if "Metadata" in self._members:
            result["Metadata"] = metadata
        result["ResponseMetadata"] = {"HTTPStatusCode": reply.status, "HTTPHeaders": headers}
        return result
