"""The disk cache and the links between kernels, on a copy of the package that tests may edit."""

import marshal
import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from llvmlite.binding import get_host_cpu_features
from processes import run_python

import adaagm_fast

CALLEE = """
from __future__ import annotations
import numpy as np
from adaagm_fast._compile.jit import allocating_kernel, kernel

@kernel
def constant(x) -> float:
    return 1.0 * x

@allocating_kernel
def by_overloads(count) -> float:
    return np.ones(count).sum()

@kernel
def broken(x) -> float:
    return x.no_such_attribute
"""
CALLER = """
from __future__ import annotations
from adaagm_fast._callee import broken, constant
from adaagm_fast._compile.jit import inlined, kernel, portable

@inlined
def piece(x):
    return constant(x) if x > 0 else broken(x)

@kernel
def middle(x) -> float:
    return piece(x)

@portable
def glue(x) -> float:
    return middle(x) + 10
"""
USER = """
import numba
from adaagm_fast._caller import glue

@numba.njit(cache=True)
def inner(x):
    return glue(x)

@numba.njit(cache=True)
def outer(x):
    return inner(x)

@numba.njit(cache=True, parallel=True)
def threaded(x):
    total = 0.0
    for _ in numba.prange(4):
        total += inner(x)
    return total
"""
COUNTING = """
import numba.core.event, pathlib, sys, user
with numba.core.event.install_recorder("numba:compile") as record:
    answer = {}
print(answer, len(record.buffer) > 0)
"""


@pytest.fixture
def project(tmp_path):
    package = tmp_path / "adaagm_fast"
    source = Path(adaagm_fast.__file__).parent / "_compile"
    shutil.copytree(source, package / "_compile", ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in (
        ("__init__", "from adaagm_fast._compile import jit"),
        ("_callee", CALLEE),
        ("_caller", CALLER),
    ):
        (package / f"{name}.py").write_text(text)
    (tmp_path / "user.py").write_text(USER)
    return tmp_path


def private(project):
    """An environment in which nothing outside the project is read or written."""
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(project / "home"))
    return home | {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}


def run(project, expression, before="", **environment):
    """The expression's value, and whether anything was compiled for it."""
    script = before + COUNTING.format(expression)
    value, compiled = run_python(["-c", script], project, **private(project) | environment).split()
    return float(value), compiled == "True"


def entries(folder):
    return sorted(path for path in folder.rglob("*.nbc") if not path.name.startswith("user."))


def upgrade(project, factor="2.0"):
    (project / "adaagm_fast" / "_callee.py").write_text(CALLEE.replace("1.0", factor))


def test_a_second_process_compiles_nothing_until_a_callee_is_edited(project):
    both = "user.inner(1.0) + user.glue(1.0)"
    assert run(project, both) == (22, True)
    assert run(project, both) == (22, False)
    upgrade(project)
    assert run(project, both) == (24, True)


def test_a_caller_of_a_cached_caller_finds_the_kernels(project):
    assert run(project, "user.inner(1.0)") == (11, True)
    assert run(project, "user.outer(1.0)") == (11, True)
    assert run(project, "user.outer(1.0)") == (11, False)


def test_callers_of_a_cached_caller_follow_an_upgrade_of_any_module(project):
    run(project, "user.inner(1.0)")
    both = "user.outer(1.0) + user.threaded(1.0)"
    assert run(project, both) == (55, True)
    upgrade(project)
    assert run(project, both) == (60, True)
    (project / "adaagm_fast" / "_imported_by_nothing.py").touch()
    assert run(project, "user.outer(1.0)") == (12, True)


def test_a_cached_caller_survives_the_removal_of_a_module_that_it_names(project):
    run(project, "user.inner(1.0)")
    run(project, "user.outer(1.0)")
    package = project / "adaagm_fast"
    (package / "_moved.py").write_text(CALLER.replace("+ 10", "+ 20"))
    (package / "_caller.py").unlink()
    alias = "import adaagm_fast._moved as m, sys; sys.modules['adaagm_fast._caller'] = m\n"
    forget = "import user; del sys.modules['adaagm_fast._caller']\n"
    assert run(project, "user.outer(1.0)", alias + forget) == (21, True)


def test_a_damaged_entry_is_only_a_miss(project):
    def cut(stored):
        return stored[:100]

    def flipped(stored):
        return stored[:600] + bytes([stored[600] ^ 1]) + stored[601:]

    def another_kernel(stored):
        return wrong

    run(project, "user.glue(1.0)")
    wrong = next(e for e in entries(project) if e.name.startswith("_enter")).read_bytes()
    for damage in cut, flipped, another_kernel:
        for entry in entries(project):
            entry.write_bytes(damage(entry.read_bytes()))
        assert run(project, "user.glue(1.0)") == (11, True)
    assert run(project, "user.glue(1.0)") == (11, False)


def test_versions_share_a_folder(project):
    shared = {"NUMBA_CACHE_DIR": str(project / "shared")}
    other_numba = "import numba; numba.__version__ += '.post1'\n"
    for is_first in True, False:
        for factor, before in ("1.0", ""), ("2.0", ""), ("2.0", other_numba):
            upgrade(project, factor)
            expected = 10 + float(factor), is_first
            assert run(project, "user.glue(1.0)", before, **shared) == expected


@pytest.mark.parametrize("imported", ["adaagm_fast", "user"])
def test_an_upgrade_under_a_running_process_mixes_no_versions(project, imported):
    text = CALLEE.replace("1.0", "2.0")
    replace = f"import {imported}; open('adaagm_fast/_callee.py', 'w').write({text!r})\n"
    assert run(project, "user.glue(1.0)", replace)[0] == (11 if imported == "user" else 12)
    assert run(project, "user.glue(1.0)")[0] == 12
    upgrade(project, "1.0")
    assert run(project, "user.glue(1.0)")[0] == 11


def test_a_package_in_a_zip_is_cached_and_never_stale(project):
    package = (project / "adaagm_fast").rename(project / "source")
    for factor, expected in ("1.0", (11, True)), ("1.0", (11, False)), ("2.0", (12, True)):
        (package / "_callee.py").write_text(CALLEE.replace("1.0", factor))
        with zipfile.ZipFile(project / "application.zip", "w") as archive:
            for path in package.rglob("*.py"):
                archive.write(path, "adaagm_fast" / path.relative_to(package))
        assert run(project, "user.glue(1.0)", PYTHONPATH="application.zip") == expected


FROZEN = """
import importlib.machinery, importlib.util, marshal, pathlib, sys
sys.frozen, sys.executable = True, "program"
modules = marshal.loads(pathlib.Path("program").read_bytes())

class Importer:
    def find_spec(name, path, target=None):
        if name in modules:
            return importlib.machinery.ModuleSpec(name, Importer, is_package=True)
    def create_module(spec):
        pass
    def exec_module(module):
        module.__file__ = f"bundle/{module.__name__.replace('.', '/')}.pyc"
        exec(compile(modules[module.__name__], module.__file__, "exec"), vars(module))
sys.meta_path.insert(0, Importer)
"""


def test_a_frozen_program_is_cached_and_never_stale(project):
    package = (project / "adaagm_fast").rename(project / "source")
    modules = {
        ".".join(("adaagm_fast", *path.relative_to(package).with_suffix("").parts)): path
        for path in package.rglob("*.py")
    }
    for factor, expected in ("1.0", (11, True)), ("1.0", (11, False)), ("2.0", (12, True)):
        (package / "_callee.py").write_text(CALLEE.replace("1.0", factor))
        texts = {name.removesuffix(".__init__"): path.read_text() for name, path in modules.items()}
        (project / "program").write_bytes(marshal.dumps(texts, 2))
        assert run(project, "user.glue(1.0)", FROZEN) == expected


# Permissions do not stop root, so this does.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes and "adaagm_fast" in str(arguments[0]):
        raise SystemExit(f"{arguments[0]} was written")
sys.addaudithook(refuse)
os.access = lambda path, mode: not mode & os.W_OK
"""


@pytest.mark.parametrize("folder", ["", "cache"])
def test_a_warm_cache_serves_without_being_written(project, folder):
    run(project, "user.glue(1.0)", NUMBA_CACHE_DIR=folder)
    assert run(project, "user.glue(1.0)", READ_ONLY, NUMBA_CACHE_DIR=folder) == (11, False)


def test_importing_the_whole_package_writes_nothing():
    script = """
import os, sys, numba, scipy.optimize
def note(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        print(arguments[0])
sys.addaudithook(note)
import adaagm_fast
"""
    assert run_python(["-B", "-c", script]) == ""


def ship(project, **environment):
    """Move what a solve compiles into the archive of a precompiled wheel."""
    script = """
import user
from adaagm_fast._compile import cache, loader
user.glue(1.0)
keys = [kernel.key(kinds) for kernel in loader.kernels.values() for kinds in kernel.binaries]
cache.write_archive(keys, "adaagm_fast/" + cache.ARCHIVE)
"""
    run_python(["-c", script], project, **private(project) | environment)
    shutil.rmtree(project / "adaagm_fast" / "__pycache__")


def test_shipped_kernels_serve_only_where_they_match(project):
    ship(project)
    assert run(project, "user.glue(1.0)") == (11, False)
    assert not entries(project)
    assert run(project, "user.glue(1.0)", NUMBA_CPU_NAME="generic") == (11, True)
    other_llvm = "import llvmlite; llvmlite.__version__ += '.post1'\n"
    assert run(project, "user.glue(1.0)", other_llvm) == (11, True)
    archive = project / "adaagm_fast" / "kernels.zip"
    archive.write_bytes(archive.read_bytes()[:-50])
    assert run(project, "user.glue(1.0)") == (11, True)


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64") or not get_host_cpu_features().get("avx2"),
    reason="needs an x86-64-v3 processor",
)
def test_portable_kernels_serve_any_processor_that_has_their_features(project):
    ship(project, NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="")
    assert run(project, "user.glue(1.0)") == (11, False)
    assert run(project, "user.glue(1.0)", NUMBA_ENABLE_AVX="0") == (11, True)


def test_kernels_are_compiled_with_the_jit_switched_off(project):
    imports = "from adaagm_fast._callee import by_overloads\n"
    assert run(project, "by_overloads(3)", imports, NUMBA_DISABLE_JIT="1") == (3, True)
    still_off = "by_overloads(3) + numba.config.DISABLE_JIT"
    assert run(project, still_off, imports, NUMBA_DISABLE_JIT="1") == (4, False)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_only_a_terminal_is_told_of_compiling_and_only_once(project):
    def shown(stream, folder):
        command = [sys.executable, "-c", "import user; user.glue(1.0)"]
        environment = os.environ | private(project) | {"NUMBA_CACHE_DIR": folder}
        reader, writer = stream()
        subprocess.run(command, cwd=project, env=environment, stdout=writer, stderr=writer)
        os.write(writer, b"end\n")
        with open(reader, "rb") as lines, open(writer, "wb"):
            return list(iter(lambda: lines.readline().strip(), b"end"))

    assert shown(os.pipe, "first") == []
    (line,) = shown(os.openpty, "second")
    assert b"python -m adaagm_fast precompile" in line
    assert shown(os.openpty, "second") == []


def test_nowhere_to_write(project):
    # A file in a folder's place stops even root from writing.
    blocked = project / "adaagm_fast" / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"], str(blocked / "cache"))
    assert run(project, "user.glue(1.0)", **places) == (11, True)
    assert not list(project.rglob("*.nbc"))


def test_a_user_without_a_home_gets_no_folder_named_tilde(project):
    (project / "adaagm_fast" / "__pycache__").touch()
    homeless = "import os; os.path.expanduser = str; del os.environ['XDG_CACHE_HOME']\n"
    assert run(project, "user.glue(1.0)", homeless) == (11, True)
    assert not (project / "~").exists()


def test_a_failure_while_binding_reaches_python(project):
    script = """
import numba, pytest, user
with pytest.raises(numba.TypingError, match="no_such_attribute"):
    user.inner(-1.0)
print(user.inner(1.0))
"""
    assert run_python(["-c", script], project) == "11.0\n"


def test_threads_may_be_the_first_to_reach_a_kernel(project):
    script = """
import numba, user
glue = user.glue

@numba.njit(parallel=True)
def many(count):
    total = 0.0
    for _ in numba.prange(count):
        total += glue(1.0)
    return total
print(many(100))
"""
    assert run_python(["-c", script], project) == "1100.0\n"
