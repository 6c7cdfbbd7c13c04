"""Everything public is documented in full, and everything else says what it is."""

import ast
import dataclasses
import functools
import inspect
import re
import runpy
from collections import defaultdict

import pytest

import dendropy_cir as dc
from tests.support.outside import ROOT

MODULES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "dendropy_cir").rglob("*.py"))
}
CLASSES = [
    (path, node)
    for path, module in MODULES.items()
    for node in ast.walk(module)
    if isinstance(node, ast.ClassDef)
]
PUBLIC_CLASSES = [name for name in dc.__all__ if inspect.isclass(getattr(dc, name))]


INNER_MEMBERS = set(runpy.run_path(ROOT / "docs" / "build_site.py")["inner_members"]())


def is_for_users(thing, member):
    is_a_model = thing.__module__.startswith("dendropy_cir.models")
    return not (member.startswith("_") or (is_a_model and member in INNER_MEMBERS))


def public_functions():
    """The public functions, and the methods that the public classes have from this package."""
    found = {}
    for name in dc.__all__:
        thing = getattr(dc, name)
        members = inspect.getmembers(thing) if inspect.isclass(thing) else [(name, thing)]
        for member, value in members:
            ours = (getattr(value, "__module__", None) or "").startswith("dendropy_cir")
            if ours and inspect.isroutine(value) and is_for_users(thing, member):
                found[value.__qualname__] = value
    return found


def section(docstring, title):
    """The text of one numpydoc section, which is empty if there is none."""
    pieces = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring or "", flags=re.MULTILINE)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True)).get(title, "")


def entries(docstring, title):
    """The names that a section lists, in order."""
    heads = re.findall(r"^\S[^:\n]*", section(docstring, title), flags=re.MULTILINE)
    return [name.strip(" *") for head in heads for name in head.split(",")]


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


@pytest.mark.parametrize("name", public_functions())
def test_a_public_function_lists_its_parameters_and_its_result(name):
    function = public_functions()[name]
    docstring = inspect.getdoc(function)
    assert docstring
    assert entries(docstring, "Parameters") == parameters(function)
    if inspect.signature(function).return_annotation not in (None, "None"):
        assert section(docstring, "Returns")


@pytest.mark.parametrize("name", PUBLIC_CLASSES)
def test_a_public_class_names_its_fields(name):
    kind = getattr(dc, name)
    # A dataclass without a docstring is given its signature as one.
    assert kind.__doc__ and not kind.__doc__.startswith(f"{name}(")
    docstring = inspect.getdoc(kind)
    if listed := entries(docstring, "Parameters"):
        assert listed == parameters(kind)
    if dataclasses.is_dataclass(kind):
        # A subclass need not repeat what a public base class says.
        bases = [base for base in kind.__mro__ if base.__name__ in PUBLIC_CLASSES]
        words = set(re.findall(r"\w+", " ".join(base.__doc__ for base in bases)))
        fields = {field.name for field in dataclasses.fields(kind)}
        assert {field for field in fields - words if is_for_users(kind, field)} == set()


def test_no_two_classes_share_a_name():
    paths = defaultdict(list)
    for path, node in CLASSES:
        paths[node.name.lstrip("_")].append(path)
    assert {name: found for name, found in paths.items() if len(found) > 1} == {}


@functools.cache
def documented_methods(class_name):
    """The names of the methods that have a docstring in this class or in one of its bases."""
    names = set()
    for node in (node for _, node in CLASSES if node.name == class_name):
        methods = (each for each in node.body if isinstance(each, ast.FunctionDef))
        names |= {method.name for method in methods if ast.get_docstring(method)}
        for base in node.bases:
            names |= documented_methods(ast.unparse(base).partition("[")[0].rpartition(".")[2])
    return names


def undocumented(scope):
    """Yield the classes and functions that need a docstring. Nested functions do not."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            overload = "overload" in map(ast.unparse, node.decorator_list)
            inherited = node.name in documented_methods(getattr(scope, "name", None))
            if not (ast.get_docstring(node) or node.name.startswith("_") or overload or inherited):
                yield node.name
        if not isinstance(node, ast.FunctionDef):
            yield from undocumented(node)


def test_every_module_class_and_function_has_a_docstring():
    missing = [path for path, module in MODULES.items() if not ast.get_docstring(module)]
    missing += [
        f"{path}: {name}" for path, module in MODULES.items() for name in undocumented(module)
    ]
    assert not missing, "\n".join(missing)
