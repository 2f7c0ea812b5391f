"""Counts the requests and bytes of a botocore client, including redirects."""

from collections.abc import Mapping
from typing import Any

from botocore.utils import determine_content_length

from cloudrestic_backends.traffic import Kind, Traffic

_KINDS: dict[str, Kind] = {
    "GetObject": "get",
    "HeadObject": "head",
    "CopyObject": "copy",
    "RestoreObject": "thaw",
    **dict.fromkeys(
        ("PutObject", "UploadPart", "CreateMultipartUpload", "CompleteMultipartUpload"), "put"
    ),
    **dict.fromkeys(("DeleteObject", "DeleteObjects", "AbortMultipartUpload"), "delete"),
}


def count_requests(client: Any, traffic: Traffic) -> None:
    """Register event handlers that add the client's requests and bytes to `traffic`."""

    def sending(request: Any, event_name: str, **_: object) -> None:
        operation = event_name.rpartition(".")[2]
        kind = _KINDS.get(operation) or ("list" if operation.startswith("List") else "other")
        traffic.count(kind, sent=determine_content_length(request.body) or 0)

    def received(response_dict: Mapping[str, Any] | None, **_: object) -> None:
        if response_dict:
            body, length = response_dict["body"], response_dict["headers"].get("content-length", "")
            size = len(body) if isinstance(body, bytes) else int(length) if length.isdigit() else 0
            traffic.count(None, received=size)

    client.meta.events.register("before-send.s3", sending)
    client.meta.events.register("response-received.s3", received)
