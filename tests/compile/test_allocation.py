"""New arrays in compiled code."""

import mmap
from pathlib import Path

import pytest
from processes import run_python

ADVISED = """
import numba
from adaagm_fast._compile.allocation import empty

array = numba.njit(lambda: empty(2**23))()
middle, inside = array.ctypes.data + array.nbytes // 2, False
for line in open("/proc/self/smaps", errors="replace"):
    first, *rest = line.split()
    if "-" in first:
        start, end = (int(bound, 16) for bound in first.split("-"))
        inside = start <= middle < end
    elif inside and first == "VmFlags:":
        print("hg" in rest)
"""


@pytest.mark.skipif(
    not (hasattr(mmap, "MADV_HUGEPAGE") and Path("/sys/kernel/mm/transparent_hugepage").exists()),
    reason="needs transparent huge pages",
)
@pytest.mark.parametrize(("setting", "expected"), [("1", "True"), ("0", "False")])
def test_huge_pages_follow_numpys_setting(setting, expected):
    assert run_python(["-c", ADVISED], NUMPY_MADVISE_HUGEPAGE=setting).strip() == expected
