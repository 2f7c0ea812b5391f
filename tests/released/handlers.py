"""Describe what the serverless handlers accept, return and log."""

import base64
import dataclasses
import io
import json
import os
from contextlib import redirect_stdout

import cloudrestic
from cloudrestic.serverless import aws, gcp
from tests.released import records, samples
from tests.released.s3_proxy import BUCKET
from tests.released.shapes import shape_of

_SOURCE = f"s3://{BUCKET}/objects"
_LEAST = {
    "backup": {"source": _SOURCE, "host": "function"},
    "check": {},
    "forget": {"keep_last": 100, "prune": True},
    "mirror": {"destination": f"s3://{BUCKET}/mirror"},
    "protect": {},
    "prune": {},
    "restore": {"target": f"s3://{BUCKET}/out"},
    "thaw": {},
}
"""For each action, the fields that make a valid event."""

_OTHER_FIELDS = (
    "source",
    "init",
    "prune",
    "snapshot",
    "target",
    "destination",
    "destination_options",
)
_TEXTS = ["5m", "64M", "7d", "5%", "always", "standard", "2020-01-02T03:04:05Z", "/data"]
_VALUES = [[False], [7], [["host"]], [{}], [*_TEXTS, _SOURCE]]
"""The values to try for a field, by JSON type."""


def accepts(action, field, value, patch):
    """An event is checked before the repository is opened, so the kind of error tells."""
    patch.setenv("RESTIC_REPOSITORY", os.path.abspath("no-such-repository"))
    try:
        with redirect_stdout(io.StringIO()):
            aws.handler({"action": action} | _LEAST[action] | {field: value}, None)
    except cloudrestic.RepositoryNotFoundError:
        return True
    except cloudrestic.InputError:
        return False
    raise AssertionError("the handler has run without a repository")


def describe_events(patch):
    """For each action and field, list a value of each JSON type that is accepted."""
    kinds = [
        getattr(cloudrestic, n) for n in cloudrestic.__all__ if n.endswith(("Options", "Filter"))
    ]
    names = sorted({*_OTHER_FIELDS, *(f.name for kind in kinds for f in dataclasses.fields(kind))})

    def examples(action, name):
        firsts = (
            next((v for v in group if accepts(action, name, v, patch)), None) for group in _VALUES
        )
        found = [value for value in firsts if value is not None]
        return [False] if False in found else found

    def is_known(action, name):
        return name in _LEAST[action] or accepts(action, name, None, patch)

    return {a: {n: examples(a, n) for n in names if is_known(a, n)} for a in _LEAST}


def describe_results(release, bucket, patch):
    """The working directory must be empty, and `bucket` the one that the environment leads to."""
    samples.unpack(release, "v2", ".")
    snapshots = records.read(release, "repositories")["v2"]["snapshots"]
    bucket.fill("objects", samples.OBJECTS)
    bucket.fill("slow", samples.as_objects({"large": samples.large("slow")}))
    patch.setenv("RESTIC_REPOSITORY", os.path.abspath("v2"))
    patch.setenv("RESTIC_PASSWORD", samples.PASSWORD)
    events = {action: {"action": action} | fields for action, fields in _LEAST.items()}
    for action in ("restore", "thaw"):
        events[action]["snapshot"] = snapshots["bucket"]
    short = {"max_duration": "1ms"}
    events["backup, incomplete"] = events["backup"] | short | {"source": f"s3://{BUCKET}/slow"}
    one_at_a_time = {"snapshot": snapshots["large"], "target_options": {"connections": "1"}}
    events["restore, incomplete"] = events["restore"] | short | one_at_a_time
    events["unknown action"] = {"action": "sleep"}
    change = {"bucket": {"name": BUCKET}, "object": {"key": "objects/plain"}}
    events["notification"] = {"Records": [{"s3": change}]}
    found = {label: _call(aws.handler, event, None) for label, event in events.items()}
    message = {"message": {"data": base64.b64encode(b'{"action": "check"}').decode()}}
    found["check, on Google Cloud"] = _call(gcp.on_event, _CloudEvent(message))
    return found


class _CloudEvent(dict):
    def __init__(self, data):
        super().__init__(id="1")
        self.data = data


def _call(handler, *arguments):
    """Describe the result or the error, and the last line of the log."""
    with redirect_stdout(io.StringIO()) as log:
        try:
            result = handler(*arguments)
            found = ({"status": result["status"]} if result else {}) | shape_of([result], "result ")
        except cloudrestic.Error as error:
            found = {"raises": type(error).__name__}
    return found | shape_of([json.loads(log.getvalue().splitlines()[-1])], "log ")
