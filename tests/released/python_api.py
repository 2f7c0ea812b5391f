"""Describe the public Python API, and find the changes to it that would break a caller."""

import dataclasses
import dis
import importlib
import inspect
import typing
from collections.abc import Mapping
from contextlib import suppress

import fsspec

MODULES = ("cloudrestic", "cloudrestic_backends")
ENTRY_POINTS = {
    "cloudrestic.serverless.aws": ["handler"],
    "cloudrestic.serverless.gcp": ["on_event"],
    "cloudrestic_backends.testing.conformance": ["StoreConformance"],
    "cloudrestic_backends.testing.faulty_proxy": ["Exchange", "Proxy", "faulty_proxy"],
}

# Callers get these from functions. Their constructors take private objects.
_NOT_CONSTRUCTED = ("cloudrestic.Repository", "cloudrestic.Vault")
_PROTOCOLS = ("__enter__", "__exit__", "__iter__", "__len__", "__contains__", "__getitem__")


def describe(names=None):
    """Describe these public names, by default all. Those that do not exist are left out.

    Other classes are known only by the attribute that leads to them, so they may be renamed.
    """
    public = _public_objects()
    public = {name: public[name] for name in names or public if name in public}
    classes = {value: name for name, value in public.items() if inspect.isclass(value)}
    return {name: _describe(name, value, classes) for name, value in public.items()}


def _public_objects():
    names = {module: importlib.import_module(module).__all__ for module in MODULES} | ENTRY_POINTS
    found = {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module in names
        for name in sorted(names[module])
    }
    return found | {"fsspec:cloudrestic": fsspec.get_filesystem_class("cloudrestic").__init__}


def _describe(name, value, classes):
    if inspect.isfunction(value):
        return {"()": _signature(value)} | _reachable("()", _hints(value).get("return"), classes)
    if typing.get_args(value):
        return {"union of": [classes[kind] for kind in typing.get_args(value) if kind in classes]}
    if not inspect.isclass(value):
        return {}
    bases = [
        classes.get(base, base.__name__)
        for base in value.__mro__[1:]
        if base in classes or (base.__module__ == "builtins" and base is not object)
    ]
    found = {"bases": bases, "abstract": sorted(getattr(value, "__abstractmethods__", ()))}
    if name not in _NOT_CONSTRUCTED:
        found["()"] = _signature(value)
    return found | _members(value, classes)


def _members(kind, classes):
    found = {"fields": _fields(kind)}
    hints, attributes = _hints(kind), set()
    for base in filter(_is_ours, kind.__mro__):
        attributes |= {*vars(base), *inspect.get_annotations(base), *_assigned_by_init(base)}
    plain = []
    for name in sorted(attributes):
        if name.startswith("_") and name not in _PROTOCOLS:
            continue
        member, label, hint = getattr(kind, name, None), f".{name}", hints.get(name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            label, hint = f".{name}()", _hints(member).get("return")
            found[label] = [] if name in _PROTOCOLS else _signature(member)
        else:
            plain.append(name)
            hint = _hints(member.fget).get("return") if isinstance(member, property) else hint
        found |= _reachable(label, hint, classes)
    return {"attributes": plain} | found


def _reachable(label, hint, classes):
    """Describe the records that an annotation mentions, if they have no public name."""
    found = {}
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        found |= _reachable(label, part, classes)
    if inspect.isclass(hint) and _is_ours(hint) and hint not in classes and _fields(hint):
        members = _members(hint, classes | {hint: label})
        found |= {f"{label} -> {key}": value for key, value in members.items()}
    return found


def _is_ours(kind):
    return kind.__module__.startswith("cloudrestic")


def _hints(value):
    with suppress(NameError):
        return typing.get_type_hints(value)
    return {}


def _assigned_by_init(kind):
    init = vars(kind).get("__init__")
    steps = dis.get_instructions(init) if inspect.isfunction(init) else ()
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


def _fields(kind):
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = getattr(kind, "_fields", None) or getattr(kind, "__struct_fields__", ())
    return [name for name in names if not name.startswith("_")]


def _signature(function):
    """List the parameters as they are written in a definition, without annotations."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # The constructor is that of a built-in class.
        return ["*args"]
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    factories = {f.name: f.default_factory for f in fields if callable(f.default_factory)}
    words = []
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append("*args" if parameter.kind is parameter.VAR_POSITIONAL else "**kwargs")
        elif parameter.default is not parameter.empty:
            default = factories[name]() if name in factories else parameter.default
            words.append(f"{name}={_spelled(default)}")
        elif name != "self":
            words.append(name)
        if parameter.kind is parameter.POSITIONAL_ONLY:
            words = [*(word for word in words if word != "/"), "/"]
    return words


def _spelled(default):
    if isinstance(default, Mapping):
        return repr(dict(default))
    if isinstance(default, str | bytes | int | float | tuple | list | frozenset | None):
        return repr(default)
    return f"{type(default).__name__}()"


def breaking_changes(released, today):
    """Return one line for each change. Additions are none."""
    changes = [f"{name} is gone" for name in released if name not in today]
    for name in (name for name in released if name in today):
        for key, old in released[name].items():
            new = today[name].get(key)
            if new is None or not _is_compatible(key, old, new):
                changes.append(f"{name} {key}: was {old}, is {new}")
    return changes


def _is_compatible(key, old, new):
    if key.endswith("()"):
        return _takes_the_same_calls(old, new)
    if key.endswith("fields"):
        return [name for name in new if name in old] == old
    return set(new) <= set(old) if key == "abstract" else set(old) <= set(new)


def _takes_the_same_calls(old, new):
    (old_places, old_named), (new_places, new_named) = _split(old), _split(new)
    old_defaults, new_defaults = (
        dict(word.partition("=")[::2] for word in words if word not in ("*", "/"))
        for words in (old, new)
    )
    added = [name for name in new_defaults if name not in old_defaults and name[0] != "*"]
    return (
        new_places[: len(old_places)] == old_places
        and ("*args" not in old or new_places == old_places or old == ["*args"])
        and old_named <= new_named
        and all(new_defaults.get(name) == value for name, value in old_defaults.items() if value)
        and all(new_defaults[name] for name in added)
    )


def _split(words):
    """Return the parameters that can be given by position, and those that can be named."""
    names = [word.partition("=")[0] for word in words]
    end = next((i for i, name in enumerate(names) if name[0] == "*"), len(names))
    start = names.index("/") + 1 if "/" in names else 0
    return [name for name in names[:end] if name != "/"], set(names[start:]) - {"*"}
