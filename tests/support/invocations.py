"""Calls the Lambda handler in the test's own process."""

import json
from types import SimpleNamespace

from cloudrestic.serverless.aws import handler


def invoke(event, memory="256"):
    context = SimpleNamespace(
        get_remaining_time_in_millis=lambda: 900_000,
        memory_limit_in_mb=memory,
        function_name="fn",
        aws_request_id="42",
    )
    return json.loads(json.dumps(handler(event, context)))


def direct(folder, *keys):
    places = [
        {"bucket": {"name": folder.bucket}, "object": {"key": f"{folder.prefix}/{k}"}} for k in keys
    ]
    return {"Records": [{"eventSource": "aws:s3", "eventVersion": "2.6", "s3": p} for p in places]}
