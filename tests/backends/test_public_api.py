"""What the stores, formats and views make public can be inspected, and explains itself."""

import dataclasses
import inspect
import pydoc
import typing
from datetime import timedelta

import pytest

import cloudrestic
import cloudrestic_backends
from cloudrestic.views.filesystem import SnapshotFileSystem
from cloudrestic_backends import Transport
from cloudrestic_backends.testing import conformance, faulty_proxy

EXPORTED = [getattr(cloudrestic_backends, name) for name in cloudrestic_backends.__all__]
OF_STORES = [item for item in EXPORTED if typing.get_origin(item) is None]  # Not the aliases.
OTHERS = [
    cloudrestic.Gap,
    cloudrestic.Node,
    cloudrestic.Snapshot,
    cloudrestic.StoredSettings,
    cloudrestic.Summary,
    cloudrestic.mount,
    cloudrestic.serve,
    SnapshotFileSystem,
    conformance.StoreConformance,
    faulty_proxy.Exchange,
    faulty_proxy.Proxy,
    faulty_proxy.faulty_proxy,
]


def name_of(item):
    return item.__name__


def methods_of(item):
    members = vars(item) if inspect.isclass(item) else {}
    found = [getattr(m, "fget", m) for name, m in members.items() if not name.startswith("_")]
    return [m for m in found if inspect.isfunction(m) and m.__name__ != "<lambda>"]


def hints_of(item):
    constructor = [item.__init__] if inspect.isfunction(getattr(item, "__init__", None)) else []
    for each in (item, *constructor, *methods_of(item)):
        yield from typing.get_type_hints(each).values()


def classes_in(hint):
    for argument in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from classes_in(argument)
    if inspect.isclass(hint):
        yield hint


@pytest.mark.parametrize("item", OF_STORES + OTHERS, ids=name_of)
def test_type_hints_resolve(item):
    assert not [hint for hint in hints_of(item) if isinstance(hint, str | typing.ForwardRef)]


@pytest.mark.parametrize("item", OF_STORES + OTHERS, ids=name_of)
def test_help_describes_the_item_and_each_method_and_field(item):
    assert item.__doc__ and not item.__doc__.startswith(f"{item.__name__}(")
    assert [method.__name__ for method in methods_of(item) if not inspect.getdoc(method)] == []
    fields = inspect.get_annotations(item) if inspect.isclass(item) else {}
    text = pydoc.plain(pydoc.render_doc(item))
    assert [name for name in fields if f"|      {name}: " not in text] == []


def test_every_type_in_a_signature_of_the_stores_is_exported():
    mentioned = {c for item in OF_STORES for hint in hints_of(item) for c in classes_in(hint)}
    own = {c for c in mentioned if c.__module__.startswith("cloudrestic")}
    assert cloudrestic_backends.Place in own
    assert own <= set(OF_STORES)


def test_the_stuck_timeout_takes_a_timedelta_and_keeps_seconds():
    transport = Transport(stuck_timeout=timedelta(minutes=1, milliseconds=500))
    assert transport.stuck_timeout == 60.5
    assert transport == dataclasses.replace(Transport(), stuck_timeout=60.5)
