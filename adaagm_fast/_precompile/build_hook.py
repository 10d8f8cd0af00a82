"""With ADAAGM_FAST_PRECOMPILE=1, a wheel carries the compiled kernels and is tagged to match."""

import os
import subprocess
import sys
import tempfile
from typing import Any

_WANTED = os.environ.get("ADAAGM_FAST_PRECOMPILE", "0") not in ("", "0")
_COMMAND = "import sys, adaagm_fast._precompile.closure as c; c.precompile(sys.argv[1])"


def get_build_hook() -> type:
    """Hatchling calls this, and is installed only while it builds."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class PrecompileHook(BuildHookInterface):
        def dependencies(self) -> list[str]:
            """Dask is there for the kernels that only its blocks call."""
            return [*self.metadata.core.dependencies, "dask[array]"] if _WANTED else []

        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            if _WANTED and version != "editable":
                self._scratch = tempfile.TemporaryDirectory()
                archive = os.path.join(self._scratch.name, "kernels.zip")
                # With -c, Python finds the package in the working folder.
                subprocess.run([sys.executable, "-c", _COMMAND, archive], cwd=self.root, check=True)
                build_data["force_include"][archive] = "adaagm_fast/kernels.zip"
                build_data.update(pure_python=False, infer_tag=True)

    return PrecompileHook
