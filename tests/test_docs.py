"""The code in the README, the docs and the docstrings runs."""

import doctest
import importlib
import inspect
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import adaagm_fast.sklearn

ROOT = Path(__file__).parents[1]
PACKAGE = Path(adaagm_fast.__file__).parent
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def script_of(markdown):
    """A page's Python blocks, each on the lines it has in the page, so that tracebacks fit."""
    script = ""
    for block in PYTHON_BLOCK.finditer(markdown):
        script += "\n" * (markdown.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    if script_of(page.read_text(encoding="utf-8"))
]
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def test_only_python_blocks_are_taken_and_they_keep_their_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- Item\n  ```python\n  b = a\n  ```\n"
    assert script_of(page).splitlines() == ["", "", "a = 1", *[""] * 6, "b = a"]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page_runs(page, tmp_path):
    # A real file, because Numba's cache=True needs one. The prefix keeps a page called
    # sklearn.md from hiding the package of that name.
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(script_of(page.read_text(encoding="utf-8")), encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent), "MPLBACKEND": "Agg"}
    finished = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    module = importlib.import_module(name)
    # Public objects name the top level as their module, so doctest must be told to include them.
    defined = re.findall(r"^(?:class|def) (\w+)", inspect.getsource(module), re.MULTILINE)
    finder, runner = (
        doctest.DocTestFinder(),
        doctest.DocTestRunner(verbose=False, optionflags=flags),
    )
    tests = finder.find(module)
    for public in set(defined) & {*adaagm_fast.__all__, *adaagm_fast.sklearn.__all__}:
        tests += finder.find(getattr(module, public), module=False, globs=vars(module))
    for test in tests:
        runner.run(test)
    outcome = runner.summarize(verbose=False)
    plt.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0
