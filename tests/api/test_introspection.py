"""The public names work with the tools that read annotations and docstrings."""

import inspect
import pydoc
import subprocess
import sys
import typing

import pytest

import cloudrestic
import cloudrestic_backends
from cloudrestic.views.filesystem import SnapshotFileSystem
from cloudrestic_backends.testing import conformance, faulty_proxy

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (cloudrestic, cloudrestic_backends)
    for name in package.__all__
} | {
    each.__name__: each
    for each in (
        SnapshotFileSystem,
        conformance.StoreConformance,
        faulty_proxy.Exchange,
        faulty_proxy.Proxy,
        faulty_proxy.faulty_proxy,
    )
}
# Released by accident, and of no use to a caller. Their types stay private.
INTERNAL = ("Repository.__init__", "Vault.__init__", "Settings.budget", "Settings.time_limit")


def annotated_things():
    for name, value in PUBLIC.items():
        if inspect.isfunction(value) or inspect.isclass(value):
            yield name, value
        for attribute in dir(value) if inspect.isclass(value) else ():
            member = inspect.getattr_static(value, attribute, None)
            function = getattr(member, "fget", getattr(member, "__func__", member))
            is_ours = str(getattr(function, "__module__", "")).startswith("cloudrestic")
            is_public = attribute == "__init__" or not attribute.startswith("_")
            is_method = inspect.isfunction(function) and function.__name__ != "<lambda>"
            if is_method and is_ours and is_public:
                yield f"{name}.{attribute}", function


def classes_in(hint):
    if inspect.isclass(origin := typing.get_origin(hint) or hint):
        yield origin
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from classes_in(part)


def test_every_class_that_a_signature_mentions_is_exported():
    exported, private = [value for value in PUBLIC.values() if inspect.isclass(value)], set()
    of_stores = [v for name, v in PUBLIC.items() if not name.startswith("cloudrestic.")]
    mentioned = set()
    for name, thing in annotated_things():
        hints = [h for n, h in typing.get_type_hints(thing).items() if not n.startswith("_")]
        for kind in () if name.endswith(INTERNAL) else classes_in(hints):
            mentioned.add(kind)
            own = of_stores if name.startswith("cloudrestic_backends.") else exported
            if kind.__module__.startswith("cloudrestic") and kind not in own:
                private.add(f"{name} mentions {kind.__name__}")
    assert cloudrestic_backends.Place in mentioned
    assert not private


def test_type_hints_resolve_before_anything_else_was_loaded():
    script = "import cloudrestic, typing; print(typing.get_type_hints(cloudrestic.open)['return'])"
    assert b"Repository" in subprocess.check_output([sys.executable, "-c", script])


def test_every_public_class_function_and_method_has_a_docstring():
    def is_bare(name, thing):
        is_generated = inspect.isclass(thing) and (thing.__doc__ or "").startswith(thing.__name__)
        return not name.endswith("__init__") and (is_generated or not inspect.getdoc(thing))

    assert [name for name, thing in annotated_things() if is_bare(name, thing)] == []


@pytest.mark.parametrize("package", [cloudrestic, cloudrestic_backends])
def test_help_on_a_package_shows_its_classes_and_functions(package):
    text = pydoc.plain(pydoc.render_doc(package))
    for name in package.__all__:
        value = getattr(package, name)
        if inspect.isclass(value) or inspect.isfunction(value):
            assert (f"class {name}(" if inspect.isclass(value) else f" {name}(") in text


def test_help_on_a_class_describes_each_field():
    for kind in filter(inspect.isclass, PUBLIC.values()):
        text = pydoc.plain(pydoc.render_doc(kind))
        fields = [name for name in inspect.get_annotations(kind) if not name.startswith("_")]
        assert [name for name in fields if f"|      {name}: " not in text] == [], kind
    assert "one_file_system: Do not cross into other" in cloudrestic.BackupOptions.__doc__
