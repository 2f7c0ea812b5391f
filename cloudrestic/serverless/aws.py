"""The handler for AWS Lambda."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from cloudrestic.serverless.dispatcher import dispatch
from cloudrestic.serverless.log import Log

__all__ = ["handler"]


def handler(event: object, context: Any) -> dict[str, object]:
    """Run the action that an event names, or update a snapshot from a bucket's notifications.

    Return the result as a dictionary. If its "status" is "incomplete", invoke the function again
    with its "next" as the event. A failure is raised as a `cloudrestic.Error`.
    """
    remaining = getattr(context, "get_remaining_time_in_millis", None)
    seconds = max(remaining(), 1) / 1000 if remaining else None
    memory = int(getattr(context, "memory_limit_in_mb", None) or 0) << 20
    function = getattr(context, "function_name", None) or "cloudrestic"
    request = {"requestId": getattr(context, "aws_request_id", None)}
    return dispatch(event, seconds, memory, Log(request, partial(_embedded_metrics, function)))


def _embedded_metrics(
    function: str, action: str, values: Mapping[str, tuple[float, str]]
) -> Mapping[str, object]:
    declaration = {
        "Namespace": "cloudrestic",
        "Dimensions": [["FunctionName", "Action"]],
        "Metrics": [{"Name": name, "Unit": unit} for name, (_, unit) in values.items()],
    }
    return {
        "_aws": {"Timestamp": time.time_ns() // 10**6, "CloudWatchMetrics": [declaration]},
        "FunctionName": function,
        "Action": action,
        **{name: value for name, (value, _) in values.items()},
    }
