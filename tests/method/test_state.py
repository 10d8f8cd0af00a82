"""Each record of a run is written by one module."""

import ast
import inspect
import re
from pathlib import Path

import adaagm_fast
from adaagm_fast._method import state

OWNERS = {
    name.lower(): named[1]
    for name, record in inspect.getmembers(state, inspect.isclass)
    if (named := re.search(r"\((\w+\.py)\)", record.__doc__ or ""))
}


def record_of(node, variables):
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in OWNERS:
        return node.func.id
    return variables.get(getattr(node, "id", None))


def written_records(function):
    variables = {}
    for node in ast.walk(function):
        if isinstance(node, ast.Assign):
            sides = [getattr(side, "elts", [side]) for side in (node.targets[0], node.value)]
            for target, value in zip(*sides, strict=False):
                if isinstance(target, ast.Name):
                    variables[target.id] = record_of(value, variables)
    for node in ast.walk(function):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield record_of(node.value, variables)


def test_only_its_own_module_writes_a_record():
    writes = {
        (record, path.name)
        for path in Path(adaagm_fast.__file__).parent.rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text()))
        if isinstance(function, ast.FunctionDef) and function.name != "renew_run"
        for record in written_records(function)
        if record
    }
    assert len(OWNERS) == 9
    assert writes == set(OWNERS.items())
