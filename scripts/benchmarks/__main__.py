"""Run one of the benchmarks. `scripts/benchmark NAME --help` lists its own arguments."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Sequence

# Each is a module with `main(arguments)`. Only the chosen one is imported, since some need an extra.
BENCHMARKS = {
    "drm": "error, coverage and cost of DRM, beside crude Monte Carlo and OpenTURNS",
    "scenario_sets": "DRM on a fixed set of scenarios, beside a random subset",
    "nested": "DRM on nested models, beside least-squares Monte Carlo and plain nesting",
    "worst_cases": "worst cases of black-box models, beside exact answers",
    "sensitivities": "derivatives in the inputs' locations and scales, beside the score function alone",
    "bettels_weber": "PivotDRM beside the figures of Bettels and Weber",
    "convex": "CIS and DRIS: precision, coverage and the figures of Ahn and Zheng",
    "exits": "SequentialExit: precision, speed, coverage and the figures of Song and Fellouris",
    "analysis_coverage": "coverage of the further answers",
    "fit_error_coverage": "coverage of the error of a fit",
    "tables": "time to read a large table, and accuracy on the Danish fire losses",
    "scenario_files": "time and memory to read a large set of scenarios, beside pandas",
    "workbooks": "formula engines beside LibreOffice, and the time of a recalculation",
    "limits": "start-up time, growth with size, large runs and refusals",
    "running": "use of the workers, cost of the store, and calls lost to a kill",
    "report_cost": "time and size of the HTML report",
    "scoring_memory": "memory that a surrogate takes to score a million points",
    "seeded": "seeded results of every estimator, to compare before and after a refactoring",
}
_HELP = ("-h", "--help")


def main(arguments: Sequence[str]) -> None:
    name, rest = _choose(arguments)
    importlib.import_module(f"benchmarks.{name}").main(rest)


def _choose(arguments: Sequence[str]) -> tuple[str, Sequence[str]]:
    """The benchmark's name and its own arguments. Those of `drm` need no name before them."""
    first = arguments[0] if arguments else "quick"
    if first in ("quick", "full") or (first.startswith("-") and first not in _HELP):
        return "drm", arguments
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        usage="%(prog)s [NAME] [arguments]",
        description=__doc__,
        epilog="\n".join(["benchmarks:", *(f"  {name:20}{about}" for name, about in BENCHMARKS.items())]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME", help="default: drm")
    return parser.parse_args([first]).name, arguments[1:]


if __name__ == "__main__":
    main(sys.argv[1:])
