"""How often the intervals of the further answers, and of runs with failed calls, hold their exact values.

The figures are in docs/benchmarks/coverage.md.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy import optimize, stats

import rareis_torch as rt
from benchmarks import markdown
from benchmarks.arguments import parser_of, positive
from benchmarks.suites import FIRST_SEED

ALPHA, SLOPES, GAP = 0.01, np.array([3.0, 2.0, 1.0, 0.0]), 0.5
DEVIATION = float(np.linalg.norm(SLOPES))
TAILS = np.array([0.3, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 1e-3, 1e-4, 1e-5, 1e-6])
LINEAR = rt.BlackBox(lambda x: (x * SLOPES)[:, :3], rt.Inputs.normal(4), parts=["x0", "x1", "x2"])
TWO_REGIONS = rt.BlackBox(lambda x: np.maximum(x[:, 0], x[:, 1] - GAP), rt.Inputs.normal(3))
FAILS_ABOVE = 3.0
FAILING = rt.BlackBox(
    lambda x: np.where(x[:, 1] > FAILS_ABOVE, np.nan, x.sum(1)), rt.Inputs.normal(2), on_failure="worst"
)
RUNS = {
    "DRM for ES": (rt.DRM(), rt.ExpectedShortfall(alpha=ALPHA), 1000),
    "DRM for VaR": (rt.DRM(), rt.ValueAtRisk(alpha=ALPHA), 1000),
    "Crude for ES": (rt.Crude(), rt.ExpectedShortfall(alpha=ALPHA), 10_000),
}
# A question, its interval, the truth, and whether the answer said that it is not to be relied on.
Check = tuple[str, tuple[float, float], float, bool]


def normal_measure(measure: object, mean: float, deviation: float) -> float:
    assert isinstance(measure, rt.ValueAtRisk | rt.ExpectedShortfall)
    score = stats.norm.isf(measure.alpha)
    is_var = isinstance(measure, rt.ValueAtRisk)
    return mean + deviation * (score if is_var else stats.norm.pdf(score) / measure.alpha)


@cache
def with_student_input(measure: object, df: float) -> float:
    """The linear loss with a Student law for its third input, by quadrature over that input."""
    t = np.sinh(np.linspace(-9, 9, 4001))
    weight, rest = stats.t.pdf(t, df) * np.gradient(t), float(np.linalg.norm(SLOPES[:2]))
    var = optimize.brentq(lambda v: weight @ stats.norm.sf((v - t) / rest) - ALPHA, 0, 100)
    u = (var - t) / rest
    excess = rest * weight @ (stats.norm.pdf(u) - u * stats.norm.sf(u)) / ALPHA
    return var + excess * isinstance(measure, rt.ExpectedShortfall)


def of_linear(result: rt.Estimate) -> Iterator[Check]:
    measure, scores = result.problem.measure, stats.norm.isf(TAILS)
    for name, curve, truths in (
        ("Exceedance curve", result.exceedance_curve(DEVIATION * scores), TAILS),
        ("VaR curve", result.var_curve(1 - TAILS), DEVIATION * scores),
    ):
        for low, high, truth, reached in zip(curve.low, curve.high, truths, curve.reached, strict=True):
            yield name, (low, high), truth, not reached
    for tail in TAILS:
        other = result.read(rt.ExpectedShortfall(alpha=tail))
        yield (
            "ES at other levels",
            other.ci,
            normal_measure(other.problem.measure, 0, DEVIATION),
            bool(other.warnings),
        )
    drivers, parts = result.drivers(), result.contributions()
    depth = normal_measure(rt.ExpectedShortfall(alpha=ALPHA), 0, 1)
    for j, slope in enumerate(SLOPES[:3]):
        share = (slope / DEVIATION) ** 2
        yield "Drivers' shares", drivers[f"x{j}"].share.ci, share, False
        yield "Drivers' means", drivers[f"x{j}"].tail_mean.ci, depth * slope / DEVIATION, False
        yield "Contributions", parts[f"x{j}"].amount.ci, share * normal_measure(measure, 0, DEVIATION), False
    yield from of_changes(result)


def of_changes(result: rt.Estimate) -> Iterator[Check]:
    measure = result.problem.measure
    sizes = {
        "What-if, small": [(0, 0.2, 1), (0, -0.2, 1), (0, 0, 1.1), (1, 0, 0.8), (2, 0.5, 1), (3, 0.5, 1)],
        "What-if, large": [
            (0, 1, 1),
            (0, 2, 1),
            (0, -1, 1),
            (0, 0, 1.5),
            (0, 0, 0.5),
            (2, 0, 2),
            (2, 0, 4),
            (3, 2, 1),
        ],
    }
    for size, changes in sizes.items():
        for j, mean, scale in changes:
            found = result.what_if({f"x{j}": stats.norm(mean, scale)})
            deviation = np.sqrt(DEVIATION**2 + SLOPES[j] ** 2 * (scale**2 - 1))
            yield size, found.ci, normal_measure(measure, SLOPES[j] * mean, deviation), bool(found.warnings)
    for df in (3, 5, 10):
        found = result.what_if({"x2": stats.t(df)})
        yield "What-if, Student for normal", found.ci, with_student_input(measure, df), bool(found.warnings)
    for rho in (-0.1, 0.2, 0.5):
        corr = np.full((4, 4), rho) + (1 - rho) * np.eye(4)
        found, deviation = result.what_if(copula=rt.GaussianCopula(corr)), np.sqrt(SLOPES @ corr @ SLOPES)
        yield "What-if, correlation", found.ci, normal_measure(measure, 0, deviation), bool(found.warnings)


def of_two_regions(result: rt.Estimate) -> Iterator[Check]:
    edge = optimize.brentq(lambda v: stats.norm.cdf(v) * stats.norm.cdf(v + GAP) - (1 - ALPHA), 0, 9)
    first = stats.norm.expect(lambda v: stats.norm.cdf(v + GAP), lb=edge) / ALPHA
    found = result.scenarios()
    yield "Two regions found", (len(found), len(found)), 2, False
    yield "The larger region's share", found[0].share.ci, first, False


def further_answers(seeds: range) -> str:
    outcomes: dict[str, dict[str, list[tuple[bool, bool]]]] = defaultdict(lambda: defaultdict(list))
    for run, (estimator, measure, budget) in RUNS.items():
        for seed in seeds:
            for model, checks in ((LINEAR, of_linear), (TWO_REGIONS, of_two_regions)):
                result = rt.estimate(rt.Risk(model, measure), estimator, budget=budget, seed=seed)
                for question, (low, high), truth, doubted in checks(result):
                    outcomes[question][run].append((low <= truth <= high, doubted))

    def cell(pairs: list[tuple[bool, bool]]) -> str:
        held, doubted = np.array(pairs).T
        trusted = f"{held[~doubted].mean():.0%}" if not doubted.all() else markdown.MISSING
        return trusted + (f" ({doubted.mean():.0%} flagged)" if doubted.any() else "")

    rows = [[question, *(cell(by_run[run]) for run in RUNS)] for question, by_run in outcomes.items()]
    return markdown.table(["Answer", *RUNS], rows)


def var_of_working_calls(tail: float) -> float:
    """The loss that a call of `FAILING` exceeds, without failing, with this probability."""
    return optimize.brentq(
        lambda loss: stats.norm.expect(lambda x: stats.norm.sf(loss - x), ub=FAILS_ABOVE) - tail, 0, 9
    )


def failed_calls(seeds: range) -> str:
    failing = stats.norm.sf(FAILS_ABOVE)
    truths = {
        "probability": failing,
        "worst": var_of_working_calls(ALPHA - failing),
        "best": var_of_working_calls(ALPHA),
    }
    problem = rt.Risk(FAILING, rt.ValueAtRisk(alpha=ALPHA))
    found = [rt.estimate(problem, budget=600, seed=seed).diagnostics["failures"] for seed in seeds]
    rows = []
    for name, truth in truths.items():
        held = sum(own[name]["ci"][0] <= truth <= own[name]["ci"][1] for own in found)
        rows.append([name, markdown.share(held, len(seeds))])
    return markdown.table(["With failed calls", "Intervals that held"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("analysis_coverage", __doc__)
    parser.add_argument(
        "seeds", nargs="?", type=positive, default=40, help="runs for each column; default: 40"
    )
    seeds = range(FIRST_SEED["full"], FIRST_SEED["full"] + parser.parse_args(arguments).seeds)
    warnings.simplefilter("ignore", rt.EstimateWarning)
    for table in (further_answers, failed_calls):
        print(table(seeds), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
