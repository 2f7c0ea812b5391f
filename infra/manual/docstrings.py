"""Finds the documentation of fields and type aliases, which Python does not keep at run time."""

import ast
import functools
import inspect
import itertools
import re
import sys
import textwrap
from types import ModuleType

from cloudrestic.runtime.options import DeclaredOptions, declared

_ATTRIBUTES = re.compile(r"\n+Attributes:\n((?:    .*\n?)+)")


def class_text(cls: type) -> str:
    """Return a class's docstring as it was written, without its list of fields."""
    return _ATTRIBUTES.sub("\n", _docstring(cls)).strip()


def field_texts(cls: type) -> dict[str, str]:
    """Return the descriptions of a class's fields, including inherited ones."""
    texts: dict[str, str] = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        if section := _ATTRIBUTES.search(_docstring(base)):
            texts |= re.findall(r"(?m)^(\w+): (.*(?:\n .*)*)", textwrap.dedent(section[1]))
        texts |= {name: text for name, (_, text) in _assignments(_class_node(base)).items() if text}
    if issubclass(cls, DeclaredOptions):
        texts |= {option.name: f"{option.help} {option.kind.unit}" for option in declared(cls)}
    return texts


def alias_definition(name: str, value: object) -> tuple[str, str]:
    """Return the source and the description of a type alias, from the module that defines it."""
    for module_name, module in sorted(sys.modules.items()):
        defines_it = module_name.startswith("cloudrestic") and vars(module).get(name) is value
        if defines_it and (found := _assignments(_parse(module)).get(name)):
            return found
    raise LookupError(f"no module defines {name}")


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("cloudrestic")


def _docstring(cls: type) -> str:
    return ast.get_docstring(_class_node(cls)) or ""


@functools.cache
def _parse(module: ModuleType) -> ast.Module:
    return ast.parse(inspect.getsource(module))


def _class_node(cls: type) -> ast.ClassDef:
    body = _parse(sys.modules[cls.__module__]).body
    return next(n for n in body if isinstance(n, ast.ClassDef) and n.name == cls.__name__)


def _assignments(scope: ast.Module | ast.ClassDef) -> dict[str, tuple[str, str]]:
    """Return the source of each assignment by its name, with the string that follows it."""
    found = {}
    for statement, following in itertools.pairwise([*scope.body, None]):
        match statement:
            case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
                found[name] = ast.unparse(statement), _string_in(following)
    return found


def _string_in(statement: ast.stmt | None) -> str:
    match statement:
        case ast.Expr(value=ast.Constant(value=str(text))):
            return inspect.cleandoc(text)
    return ""
