"""Finds the changed objects in a bucket's notifications, also inside SQS, SNS or Pub/Sub."""

import base64
import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from cloudrestic import InputError

_MAX_ENVELOPES = 5
_FORMS = (
    'send {"action": "backup", "source": "s3://bucket/prefix"} or another action, or the'
    " notifications of a bucket"
)


class ChangedObject(NamedTuple):
    """An object that a notification names."""

    scheme: str
    bucket: str
    key: str


class Message(NamedTuple):
    """One record of an event, with the objects that it names or the reason why it is invalid."""

    id: str
    """The SQS message ID, or empty if the record did not come from SQS."""
    changes: list[ChangedObject]
    error: InputError | None = None


def unknown_event(event: object) -> InputError:
    """Make the error for an unknown event. It quotes no values, because they may be secrets."""
    fields = sorted(map(str, event))[:10] if isinstance(event, Mapping) else None
    what = f"a {type(event).__name__}" if fields is None else f"with the fields {fields}"
    return InputError(f"the event is not known: {what[:300]}", _FORMS)


def messages_in(event: object) -> list[Message]:
    """Split an event into messages. An invalid one carries its error, so the others still count."""
    records = event.get("Records") if isinstance(event, Mapping) else None
    messages = []
    for record in records if isinstance(records, list) else [event]:
        fields = record if isinstance(record, Mapping) else {}
        id = str(fields.get("messageId") or "") if fields.get("eventSource") == "aws:sqs" else ""
        try:
            messages.append(Message(id, list(_changes(record, _MAX_ENVELOPES))))
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
            named = InputError(f"the event is not known: the message {id[:80]}", _FORMS)
            messages.append(Message(id, [], named if id else unknown_event(record)))
    return messages


def pubsub_payload(message: Mapping[str, Any]) -> object:
    """Return the object that a GCS notification names, or else the message's data as JSON."""
    try:
        attributes = message.get("attributes") or {}
        if "objectId" in attributes:
            return {"bucket": attributes["bucketId"], "name": attributes["objectId"]}
        return json.loads(base64.b64decode(message["data"]))
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
        raise unknown_event(message) from None


def _changes(event: Any, depth: int) -> Iterator[ChangedObject]:
    if not depth or not isinstance(event, Mapping):
        raise TypeError
    if "Records" in event:
        for record in event["Records"]:
            yield from _changes(record, depth - 1)
    elif "s3" in event:
        yield _change(
            "s3", event["s3"]["bucket"]["name"], unquote_plus(event["s3"]["object"]["key"])
        )
    elif event.get("source") == "aws.s3":
        bucket, key = event["detail"]["bucket"]["name"], event["detail"]["object"]["key"]
        # AWS does not say whether EventBridge encodes keys. Checking a wrong key is harmless.
        yield from (_change("s3", bucket, each) for each in {key, unquote_plus(key)})
    elif "bucket" in event and "name" in event:
        yield _change("gs", event["bucket"], event["name"])
    elif "Sns" in event:
        yield from _changes(event["Sns"], depth - 1)
    elif event.get("Event") != "s3:TestEvent":
        body = event["body"] if event.get("eventSource") == "aws:sqs" else event["Message"]
        yield from _changes(json.loads(body), depth - 1)


def _change(scheme: str, bucket: object, key: object) -> ChangedObject:
    if not isinstance(bucket, str) or not isinstance(key, str) or not key.encode():
        raise TypeError
    return ChangedObject(scheme, bucket, key)
