"""The command line: `python -m adaagm_fast precompile`."""

from __future__ import annotations

import argparse
import sys

from adaagm_fast._precompile.closure import precompile


def main() -> None:
    parser = argparse.ArgumentParser("python -m adaagm_fast")
    parser.add_subparsers(dest="command", required=True).add_parser(
        "precompile",
        help="compile all that the built-in solvers can need, for this machine",
        description="Fills the disk cache, which is NUMBA_CACHE_DIR if that is set.",
    )
    parser.parse_args()
    try:
        precompile()
    except OSError as error:
        sys.exit(f"adaagm_fast: {error}")


if __name__ == "__main__":
    main()
