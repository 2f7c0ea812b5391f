"""Generates the API reference of a package from its signatures and docstrings."""

import ast
import dataclasses
import inspect
import re
import textwrap
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

from cloudrestic.runtime.options import DeclaredOptions
from infra.manual.docstrings import alias_definition, class_text, field_texts, is_ours
from infra.manual.markdown import code, fenced, link, paragraphs, prose, table

_FUNCTIONS, _CLASSES, _OPTIONS, _VALUES, _ERRORS, _ALIASES = _SECTIONS = (
    "Functions",
    "Classes",
    "Option classes",
    "Results and other values",
    "Errors",
    "Type aliases",
)
_WIDTH = 88


def api_reference(package: types.ModuleType) -> Iterator[str]:
    """Yield the blocks of Markdown: an overview, and then each public name."""
    public = {name: getattr(package, name) for name in sorted(package.__all__) if name[0] != "_"}
    sections = {s: [n for n, v in public.items() if _section(v) == s] for s in _SECTIONS}
    sections = {section: names for section, names in sections.items() if names}
    rows = ([s, ", ".join(link(name, name) for name in names)] for s, names in sections.items())
    yield table(["Kind", "Names"], rows)
    if "__version__" in package.__all__:
        yield f"`{package.__name__}.__version__` is the version of the package, as text."
    for section, names in sections.items():
        yield f"## {section}"
        for name in names:
            yield f"### {name}"
            if section == _FUNCTIONS:
                yield from _function(public[name])
            elif section == _ALIASES:
                source, text = alias_definition(name, public[name])
                yield from (fenced(source, "python"), paragraphs(text))
            else:
                yield from _class(public[name], public)


def _section(value: object) -> str:
    if inspect.isfunction(value):
        return _FUNCTIONS
    if not isinstance(value, type):
        return _ALIASES
    if issubclass(value, BaseException):
        return _ERRORS
    if issubclass(value, DeclaredOptions):
        return _OPTIONS
    return _VALUES if _fields(value) else _CLASSES


def _class(cls: type, public: dict[str, Any]) -> Iterator[str]:
    yield paragraphs(class_text(cls))
    bases = [base for base in cls.__mro__[1:] if base in public.values()]
    if bases:
        yield f"Base class: {link(bases[0].__name__, bases[0].__name__)}."
    yield from _field_tables(cls)
    # Members of private base classes are shown here, because those have no entry of their own.
    inherited = bases[0].__mro__ if bases else ()
    owners = [base for base in cls.__mro__ if is_ours(base) and base not in inherited]
    members = {name: m for base in reversed(owners) for name, m in vars(base).items()}
    members = {name: m for name, m in sorted(members.items()) if name[0] != "_"}
    yield table(
        ["Property", "Type", "Meaning"],
        (
            [code(name), code(_returns(m.fget)), prose(inspect.getdoc(m) or "")]
            for name, m in members.items()
            if isinstance(m, property) and m.fget
        ),
    )
    for name in members:
        if inspect.isfunction(method := inspect.unwrap(members[name])):
            yield f"#### {cls.__name__}.{name}"
            yield from _function(method, inspect.getdoc(getattr(cls, name)))


def _field_tables(cls: type) -> Iterator[str]:
    texts, fields = field_texts(cls), _fields(cls)
    hints = typing.get_type_hints(cls) if fields else {}
    rows = [
        [code(name), code(_type(hints[name])), code(default), prose(texts.pop(name, ""))]
        for name, default in fields.items()
    ]
    if any(fields.values()):
        yield table(["Field", "Type", "Default", "Meaning"], rows)
    else:
        yield table(["Field", "Type", "Meaning"], ([*row[:2], row[3]] for row in rows))
    others = ([code(name), prose(text)] for name, text in texts.items() if name[0] != "_")
    yield table(["Attribute", "Meaning"], others)


def _fields(cls: type) -> dict[str, str]:
    """Return the public fields of a dataclass, a named tuple or a struct, with their defaults."""
    is_record = hasattr(cls, "_fields") or hasattr(cls, "__struct_fields__")
    if not is_record and not dataclasses.is_dataclass(cls):
        return {}
    defaults = {
        name: "" if parameter.default is parameter.empty else repr(parameter.default)
        for name, parameter in inspect.signature(cls).parameters.items()
    }
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = f"{_type(field.default_factory)}()"
    return {name: default for name, default in defaults.items() if name[0] != "_"}


def _type(hint: object) -> str:
    """Write a type without module names, and in the same way on every version of Python."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " | ".join(map(_type, arguments))
    if origin is typing.Annotated:
        return _type(arguments[0])
    if origin is typing.Literal:
        return f"Literal[{', '.join(map(repr, arguments))}]"
    if origin is not None:
        return (
            f"{_type(origin)}[{', '.join(map(_type, arguments))}]" if arguments else _type(origin)
        )
    if isinstance(hint, list):
        return f"[{', '.join(map(_type, hint))}]"
    if hint is types.NoneType:
        return "None"
    return "..." if hint is ... else str(getattr(hint, "__name__", hint))


def _returns(function: Callable[..., object]) -> str:
    return _type(typing.get_type_hints(function)["return"])


def _function(function: Callable[..., object], text: str | None = None) -> Iterator[str]:
    yield fenced(_signature(function), "python")
    yield paragraphs(text or inspect.getdoc(function) or "")


def _signature(function: Callable[..., object]) -> str:
    """Return a signature as the source has it, which keeps the names of type aliases."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(node, ast.FunctionDef)
    parameters = [p for p in _parameters(node.args) if p not in ("self", "cls")]
    ending = f") -> {_annotation(node.returns)}" if node.returns else ")"
    line = f"{node.name}({', '.join(parameters)}{ending}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{node.name}(", *(f"    {p}," for p in parameters), ending])


def _parameters(arguments: ast.arguments) -> Iterator[str]:
    positional = [*arguments.posonlyargs, *arguments.args]
    required = [None] * (len(positional) - len(arguments.defaults))
    yield from map(_parameter, positional, [*required, *arguments.defaults])
    if arguments.vararg:
        yield f"*{_parameter(arguments.vararg)}"
    elif arguments.kwonlyargs:
        yield "*"
    yield from map(_parameter, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        yield f"**{_parameter(arguments.kwarg)}"


def _parameter(argument: ast.arg, default: ast.expr | None = None) -> str:
    annotation = f": {_annotation(argument.annotation)}" if argument.annotation else ""
    return argument.arg + annotation + (f" = {ast.unparse(default)}" if default else "")


def _annotation(node: ast.expr) -> str:
    text = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
    return re.sub(r"\bcloudrestic\.", "", text)
