"""Reads the fields of an object's resource, which is the JSON by which GCS describes it."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

Resource = Mapping[str, Any]

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?Z", re.ASCII)


def resource_of(blob: Any) -> Resource:
    """Return the fields of one of the library's blobs, which has no public way to them all."""
    if not isinstance(blob._properties, dict):
        raise ValueError("the reply is not a JSON object")
    return {**blob._properties, "name": blob.name}


def time_in(resource: Resource, field: str) -> datetime | None:
    if (text := resource.get(field)) is None:
        return None
    if not (match := _TIME.match(text)):
        raise ValueError(f"{field} is not a time")
    return datetime.fromisoformat(match[0])


def generation_in(resource: Resource) -> int | None:
    generation = resource.get("generation")
    return None if generation is None else int(generation)


def nanoseconds(moment: datetime | None) -> int:
    return int(moment.timestamp() * 1000) * 10**6 if moment else 0
