"""Counts the requests and bytes of a botocore client, including redirects."""

from typing import Any

from cloudrestic_backends.traffic import RequestKind, Traffic

_KINDS: dict[str, RequestKind] = {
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
        traffic.count(kind, sent=int(request.headers.get("Content-Length", 0)))

    def received(response: tuple[Any, object] | None, operation: Any, **_: object) -> None:
        """Count a response's body. botocore calls this after every try, even a successful one."""
        if response is None:
            return
        http = response[0]
        if operation.has_streaming_output and http.status_code < 300:  # The body is still unread.
            length = http.headers.get("content-length", "")
            traffic.count(None, received=int(length) if length.isdigit() else 0)
        else:
            traffic.count(None, received=len(http.content))

    client.meta.events.register("before-send.s3", sending)
    client.meta.events.register("needs-retry.s3", received)
