"""CIS and DRIS: precision, coverage, and the figures that Ahn and Zheng print.

The figures are in docs/benchmarks/convex.md.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

import rareis_torch as rt
from benchmarks import ahn_zheng
from benchmarks.arguments import add_parts, parser_of, positive
from benchmarks.convex_cases import CASES, ORTHANT_1000, ConvexCase
from benchmarks.markdown import number, share, table
from benchmarks.methods import peak_megabytes

# By case: the variance per point of DRIS as published, over the squared answer, from quadrature.
PUBLISHED_VARIANCE = {
    "wedge_2": 7.2213,
    "wedge_3": 4.3270,
    "wedge_4": 1.5717,
    "wedge_5": 0.44668,
    "option_portfolio_2": 0.23018,
    "option_portfolio_3": 0.033711,
    "option_portfolio_4": 0.0097233,
}
# By case: the budget at which precision and time are measured.
POINTS = {
    "asian_put_60": 2**16,
    "bridge_0.1": 2**17,
    **{f"robust_bridge_{deadline}": 2**16 for deadline in (0.1, 0.01, 0.001)},
    **dict.fromkeys(PUBLISHED_VARIANCE, 2**16),
    "ball_50": 2**16,
    "orthant_10": 2**16,
    "orthant_1000": 2**14,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("convex", __doc__)
    add_parts(parser, ("precision", "coverage", "papers"))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=positive, default=5, help="for each case of precision")
    parser.add_argument("--coverage-runs", type=positive, default=50, help="for each case of coverage")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rt.EstimateWarning)
    first = options.first_seed
    parts = {
        "precision": precision(range(first, first + options.runs)),
        "coverage": coverage(range(first, first + options.coverage_runs)),
        "papers": ahn_zheng.tables(first),
    }
    for name in options.parts:
        for text in parts[name]:
            print(text, end="\n\n", flush=True)


def precision(seeds: range) -> Iterator[str]:
    """A time is that of a whole call, geometry included."""
    rows, seconds = [], {}
    for name, points in POINTS.items():
        case = CASES.get(name, ORTHANT_1000)
        problem = case.problem()
        runs = [rt.estimate(problem, budget=points, seed=seed) for seed in seeds]
        stated, true = _errors(case, runs)
        seconds[name] = float(np.median([run.seconds for run in runs]))
        longest = max(run.seconds for run in runs)
        published = rt.DRIS(refine=False) if isinstance(problem, rt.WorstCase) else rt.CIS(refine=False)
        baseline = rt.estimate(problem, published, budget=points, seed=seeds[0])
        rows.append(
            [
                name,
                f"{points:,}",
                f"{stated:.1e}",
                f"{true:.1e}",
                f"{seconds[name]:.2f} ({longest:.2f})",
                f"{baseline.relative_error:.1e} in {baseline.seconds:.2f} s" if baseline.value else "no hit",
            ]
        )
    header = ["Case", "Points", "Stated error", "True error", "Seconds (longest)", "As published"]
    yield table(header, rows)
    yield f"Peak memory: {peak_megabytes():.0f} MB."
    yield _against_scipy(seconds["orthant_10"], seeds[0])


def _errors(case: ConvexCase, runs: list[rt.Estimate]) -> tuple[float, float]:
    """The root mean squares of the runs' own relative errors, and of those against the truth."""
    stated, true = np.sqrt(np.mean([(run.relative_error**2, case.error(run) ** 2) for run in runs], 0))
    return float(stated), float(true)


def _against_scipy(our_seconds: float, first_seed: int, n_runs: int = 20) -> str:
    """SciPy's points are doubled until it takes at least as long as CIS."""
    case, cov = CASES["orthant_10"], (1 + np.eye(10)) / 2

    def scipy_run(points: int, seed: int) -> tuple[float, float]:
        started = time.perf_counter()
        law = stats.multivariate_normal(cov=cov, seed=seed, maxpts=points, abseps=0, releps=0)
        return law.cdf(np.full(10, -3.0)) / math.exp(case.log_truth) - 1, time.perf_counter() - started

    points = 2**14
    while min(scipy_run(points, seed)[1] for seed in range(2)) < our_seconds:
        points *= 2
    seeds = range(first_seed, first_seed + n_runs)
    ours = [rt.estimate(case.problem(), budget=2**16, seed=seed) for seed in seeds]
    found = {
        "CIS, 65,536 points": [(case.error(run), run.seconds) for run in ours],
        f"SciPy's `multivariate_normal.cdf`, `maxpts={points}`": [scipy_run(points, seed) for seed in seeds],
    }
    rows = [
        [
            name,
            f"{math.sqrt(np.mean([e**2 for e, _ in runs])):.1e}",
            number(float(np.median([s for _, s in runs]))),
        ]
        for name, runs in found.items()
    ]
    return table([f"orthant_10, {n_runs} runs", "True error", "Seconds"], rows)


def coverage(seeds: range, points: int = 4096) -> Iterator[str]:
    """Each case has seeds of its own, since like cases would err together."""
    rows, held, sampled, warned = [], [], [], 0
    for number_of_case, (name, case) in enumerate(CASES.items()):
        problem, offset = case.problem(), number_of_case * len(seeds)
        runs = [rt.estimate(problem, budget=points, seed=seed + offset) for seed in seeds]
        hits, (stated, true) = list(map(case.is_held, runs)), _errors(case, runs)
        held, warned = held + hits, warned + sum(bool(run.warnings) for run in runs)
        sampled += hits if stated > 1e-12 else []
        is_under = stats.binom.cdf(sum(hits), len(hits), 0.9) < 0.05
        rows.append(
            [
                name,
                f"{sum(hits)} of {len(hits)}{' (UNDER 90%)' * bool(is_under)}",
                f"{stated:.1e}",
                f"{true:.1e}",
            ]
        )
    yield table([f"Case, {points:,} points", "Held", "Stated error", "True error"], rows)
    yield (
        f"Intervals held {share(sum(held), len(held))}; without the answers that are exact, "
        f"{share(sum(sampled), len(sampled))}. {warned} runs warned."
    )


if __name__ == "__main__":
    main()
