"""Time adaagm_fast and its peers to a common accuracy, and write the table and the chart."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
from pathlib import Path

COMMAND = "python -m asv_benchmarks.compare"
DOCS = Path(__file__).resolve().parents[2] / "docs"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="run only the problems whose name contains one of these")
    add("--list", action="store_true", help="list the problems and stop")
    add("--threads", type=int, default=1, help="for every solver (default: 1)")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--print-only", action="store_true", help="write no files")
    where("--output", type=Path, help="folder to write to (default: docs, for a full run only)")
    add = parser.add_argument_group("your own data").add_argument
    add("--libsvm", type=Path, metavar="FILE", help="run this file instead of the built-in set")
    add("--loss", choices=["least_squares", "logistic", "huber"], default="logistic")
    add("--l2", type=float, default=1.0, help="the penalty (default: 1)")
    add("--delta", type=float, default=1.0, help="Huber's threshold (default: 1)")
    return parser


def _set_threads(count: int) -> None:
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = str(count)
    # These pin OpenBLAS to older kernels, which would handicap the peers.
    os.environ.pop("OPENBLAS_CORETYPE", None)
    os.environ.pop("OPENBLAS_L2_SIZE", None)


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    if options.libsvm and not options.libsvm.is_file():
        parser.error(f"there is no file {options.libsvm}")
    if not hasattr(os, "fork"):
        parser.error("the comparison needs os.fork; on Windows, run it under WSL")

    # The libraries read their thread counts as they load, so they are imported only now.
    _set_threads(options.threads)
    from asv_benchmarks.compare import catalogue, race, report, worker

    builders = {
        name: build
        for name, build in catalogue.PROBLEMS.items()
        if any(part in name for part in options.names or ([] if options.libsvm else [""]))
    }
    if options.libsvm:
        builders[options.libsvm.name] = catalogue.from_libsvm(
            options.libsvm, options.loss, options.l2, options.delta
        )
    if not builders:
        parser.error(f"no problem matches; the problems are {', '.join(catalogue.PROBLEMS)}")
    if options.list:
        print("\n".join(f"{name:19}{build.__doc__}" for name, build in builders.items()))
        return

    print(f"Milliseconds to a relative gap of {race.ACCURACY:g}\n\n{report.HEADER}", flush=True)
    outcomes = []
    for name, build in builders.items():
        try:
            outcomes.append(race.race(name, build.__doc__ or "", build(), options.threads > 1))
        except worker.SolverError as error:
            sys.exit(f"adaagm_fast failed on {name}: {error}")
        print(report.row(outcomes[-1]), flush=True)
    print(f"\n{report.summary(outcomes, options.threads)}")

    # A partial run must not replace the published table by accident.
    folder = options.output or (DOCS if builders == catalogue.PROBLEMS else None)
    if folder and not options.print_only:
        command = f"{COMMAND} {shlex.join(sys.argv[1:])}".strip()
        print(f"Wrote {report.write(outcomes, options.threads, command, folder)} and its chart.")


if __name__ == "__main__":
    main()
