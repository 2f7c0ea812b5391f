"""Reduce JSON documents to their key paths and value types, and compare those."""

import re

_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    tuple: "array",
    dict: "object",
}


def shape_of(documents, label=""):
    """Map each key path to its types. A document's `message_type` starts its paths."""
    found = {}
    for document in documents:
        kind = document.get("message_type", "") if isinstance(document, dict) else ""
        for path, name in _walk(f"{label}{kind}$", document):
            found.setdefault(path, set()).add(name)
    return {path: " or ".join(sorted(found[path])) for path in sorted(found)}


def _walk(path, value):
    yield path, _TYPES[type(value)]
    if isinstance(value, dict):
        for key, item in value.items():
            # IDs differ from run to run, and the kinds of request are the program's own choice.
            is_data = re.fullmatch("[0-9a-f]{64}", key) or path.endswith(".requests")
            yield from _walk(f"{path}.{'*' if is_data else key}", item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _walk(f"{path}[]", item)


def breaking_changes(released, today):
    """Return one line for each path that is gone or has a new type, and each changed value."""
    return [
        f"{label}: {key} was {old}, is {today.get(label, {}).get(key, 'gone')}"
        for label, entries in released.items()
        for key, old in entries.items()
        if not _is_compatible(old, today.get(label, {}).get(key))
    ]


def _is_compatible(old, new):
    if isinstance(old, str) and isinstance(new, str):
        return set(new.split(" or ")) <= set(
            old.replace("number", "number or integer").split(" or ")
        )
    return old == new
