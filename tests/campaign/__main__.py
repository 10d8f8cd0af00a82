"""Judge the solvers' verdicts on the generated tables with seeds FIRST to LAST - 1.

The losses take turns. To look into a table, give its seed and its loss to `tables.draw`.
The exit status is 1 if there is any fault.
"""

from __future__ import annotations

import argparse
import collections
import sys
from collections.abc import Sequence

from campaign.judge import FAULTS, REMARKS
from campaign.losses import LOSSES
from campaign.tables import SIZES
from campaign.trials import KINDS, trials


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m campaign", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--size", choices=SIZES, default="small")
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    kinds = "constrained adds L1 penalties and bounds, and combined takes two features to extremes"
    parser.add_argument("--kind", choices=KINDS, default="smooth", help=kinds)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--show", type=int, default=10, help="tables to list for each finding")
    given = parser.parse_args(arguments)

    seeds, statuses, counts = (
        range(given.first, given.last),
        collections.Counter(),
        collections.Counter(),
    )
    settings = given.losses, given.size, given.processes, given.kind
    for table, status, findings in trials(seeds, *settings):
        statuses[status] += 1
        counts.update(findings.keys())
        for name, evidence in findings.items():
            if counts[name] <= given.show:
                print(f"{name}: {table}\n    {evidence}", flush=True)
    print(f"\n{len(seeds):,} tables:", ", ".join(f"{n:,} {s}" for s, n in statuses.most_common()))
    for name, meaning in (FAULTS | REMARKS).items():
        print(f"{counts[name]:7,}  {name:16} {meaning}")
    return int(any(counts[name] for name in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
