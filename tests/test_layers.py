"""Imports point one way: each part of the package builds only on those before it."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import adaagm_fast
from adaagm_fast._compile.fingerprint import LAYERS

PACKAGE = Path(adaagm_fast.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(source):
    """The package's modules that `source` imports, at any depth."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            children = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {child if child in MODULES else node.module for child in children}
    return {name for name in names if name.partition(".")[0] == "adaagm_fast"}


def layer(module):
    """The top level gathers the public names, so it comes straight after `_api`."""
    if module == "adaagm_fast":
        return LAYERS.index("_api") + 0.5
    part = module.split(".")[1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


IMPORTS = {name: imported_by(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def test_imports_are_found_in_every_form():
    source = "import adaagm_fast._api\ndef f():\n from adaagm_fast._linear import driver, x"
    expected = {"adaagm_fast._api", "adaagm_fast._linear", "adaagm_fast._linear.driver"}
    assert imported_by(source) == expected


def test_every_private_folder_has_its_place():
    folders = {path.parent.name for path in PACKAGE.glob("_*/__init__.py")}
    assert folders <= set(LAYERS)


def test_no_module_imports_from_a_later_layer():
    pairs = ((name, other) for name, others in IMPORTS.items() for other in others)
    assert sorted(pair for pair in pairs if layer(pair[1]) > layer(pair[0])) == []


def test_no_modules_import_each_other():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_numbas_insides_are_imported_in_one_folder():
    insides = re.compile(r"^\s*(from|import) (llvmlite|numba\.(?!extending))", re.MULTILINE)
    users = {name for name, path in MODULES.items() if insides.search(path.read_text("utf-8"))}
    assert {name.split(".")[1] for name in users} == {"_compile"}
