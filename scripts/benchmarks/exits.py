"""SequentialExit: precision, speed, coverage, and the figures that Song and Fellouris print.

The figures are in docs/benchmarks/exits.md.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import stats

import rareis_torch as rt
from benchmarks import exits_cases as cases
from benchmarks import exits_peer as peer
from benchmarks.arguments import add_parts, parser_of
from benchmarks.markdown import MISSING, number, percent, share, table
from benchmarks.methods import peak_megabytes
from rareis_torch.models.exit_examples import gap, half_wrong, siegmund, siegmund_exponential

PUBLISHED = rt.SequentialExit(refine=False)
Clock = Callable[[], float]


def _timed(clock: Clock, job: Callable[[], object]) -> tuple:
    started = clock()
    return job(), clock() - started


def _variance(result: rt.Estimate) -> float:
    """Relative, and for each path spent, the pilot's included."""
    return result.n_calls * result.relative_error**2


def figures(clock: Clock) -> str:
    rows, worst = [], 0.0
    for figure in (*cases.thresholds(), *cases.tilts()):
        ours = figure.ours()
        worst = max(worst, abs(ours - figure.reference) / (abs(figure.reference) or 1))
        if figure.printed is not None:
            rows.append([figure.name, f"{figure.printed:g}", f"{ours:.5g}"])
    summary = f"Largest relative difference from the independent values: {worst:.1g}."
    return f"{table(['', 'Printed', 'Ours'], rows)}\n\n{summary}"


def precision(clock: Clock) -> str:
    rows = []
    for case, published in zip(cases.LARGE, (22, 26, 950, 240), strict=True):
        # A 95% interval within 3.92% is a standard error of 2%.
        runs = [
            _timed(clock, lambda: rt.estimate(case.problem(), budget=10**6, rtol=0.0392, seed=seed))  # noqa: B023
            for seed in range(3)
        ]
        variances, value = [_variance(run) for run, _ in runs], np.mean([run.value for run, _ in runs])
        rows.append(
            [
                case.name,
                f"{value:.3g}",
                f"{case.truth:.3g} ± {case.error:.0%}",
                f"{number(np.mean(variances))} ({number(max(variances))})",
                published,
                number(max(seconds for _, seconds in runs), " s"),
            ]
        )
    header = ["Case", "Ours", "Reference", "Relative variance (worst of 3)", "Paper's mixture"]
    return table([*header, "Longest time to 2%"], rows)


def _increments_a_second(clock: Clock, problem: rt.WrongExit, estimator: object, paths: int) -> float:
    """After the first 2,000 paths. Weights, sums and later tuning count, and the set-up does not."""
    pipeline = rt.Pipeline(problem, estimator, seed=0)
    results = [pipeline.estimate(budget=budget) for budget in (2000, 32)]
    result, seconds = _timed(clock, lambda: pipeline.estimate(budget=paths))
    before, after = (
        run.diagnostics["mean_steps"] * (run.n_calls - run.diagnostics["pilot_paths"])
        for run in (results[1], result)
    )
    return (after - before) * problem.walk.dim / seconds


def speed(clock: Clock) -> str:
    loops = [
        (peer.equicorrelated(0.2), peer.siegmund(20), [0.35] + [-0.4] * 99),
        (peer.exponential, peer.siegmund(21), [0.85] + [0.5] * 399),
        (peer.equicorrelated(0.1), peer.gap(50, 21), [-0.3] + [0.5] * 49 + [-0.5] * 49 + [0.3]),
        (peer.equicorrelated(0.1), peer.sum_intersection(2, 22.5), [0.2] * 2 + [-0.45] * 48),
    ]
    rows = []
    for case, (draw, stops, parameters), paths in zip(
        cases.LARGE, loops, (20_000, 3000, 30_000, 50_000), strict=True
    ):
        count, seconds = _timed(clock, partial(peer.increments, draw, stops, np.array(parameters), 2000, 0))
        rates = [
            _increments_a_second(clock, case.problem(), estimator, paths) for estimator in (PUBLISHED, None)
        ]
        cells = [f"{rate / 1e6:.0f} ({rate * seconds / count:.1f}×)" for rate in rates]
        rows.append([case.name, f"{count / seconds / 1e6:.0f}", *cells])
    return table(["Million increments a second", "NumPy loop", "`refine=False`", "Default"], rows)


def scaling(clock: Clock) -> str:
    rows = []
    for name, problem, streams, paths in (
        ("Siegmund, normals", siegmund, 100, 10_000),
        ("Siegmund, exponentials", siegmund_exponential, 100, 5000),
        ("gap", lambda streams: gap(streams=streams, signals=streams // 2), 100, 20_000),
    ):
        costs = [
            1e9 / _increments_a_second(clock, problem(streams=streams * k), None, paths // k) for k in (1, 10)
        ]
        rows.append([name, *map(number, costs), number(costs[1] / costs[0])])
    return table(["Nanoseconds an increment", "100 coordinates", "1,000", "Ratio"], rows)


def setup(clock: Clock) -> str:
    rows = []
    for rule in ("Siegmund", "gap"):
        pipeline, seconds = _timed(clock, lambda: rt.Pipeline(cases.unsymmetric(rule), seed=0))  # noqa: B023
        result = pipeline.estimate(budget=20_000)
        facts = [f"{result.diagnostics['mixture_size']:,.0f}", result.diagnostics["efficiency"]]
        rows.append(
            [
                rule,
                number(seconds, " s"),
                *facts,
                f"{result.value:.2g}",
                number(_variance(result)),
            ]
        )
    return table(
        ["Unsymmetric, 100 coordinates", "Set-up", "Tilts", "Efficiency", "Value", "Relative variance"], rows
    )


def coverage(clock: Clock) -> str:
    rows = []
    for label, group, runs in (("exact", cases.EXACT, 120), ("simulated", cases.SIMULATED, 60)):
        total = 0
        for offset, case in enumerate(group):
            problem = case.problem()
            results = [rt.estimate(problem, budget=2000, seed=1000 * offset + seed) for seed in range(runs)]
            held = sum(result.ci[0] <= case.truth <= result.ci[1] for result in results)
            errors = np.array([result.value / case.truth - 1 for result in results])
            bias = f"{errors.mean():+.2%} ± {math.hypot(stats.sem(errors), case.error):.2%}"
            rows.append(
                [case.name, share(held, runs), bias, sum(bool(result.warnings) for result in results)]
            )
            total += held
        rows.append([f"**all {label}**", share(total, runs * len(group)), "", ""])
    return table(["Case", "Intervals that held", "Bias", "Warned"], rows)


def calibration(clock: Clock) -> str:
    rows = []
    for case, runs in ((cases.EXACT[5], 100), (cases.SIMULATED[2], 20)):
        problem = case.problem()
        results = [rt.calibrate(problem, case.truth, budget=8000, seed=seed) for seed in range(runs)]
        held = sum(result.ci[0] <= problem.rule.threshold <= result.ci[1] for result in results)
        rows.append(
            [case.name, share(held, runs), number(np.mean([np.ptp(result.ci) / 2 for result in results]))]
        )
    return table(["Calibration, 8,000 paths", "Intervals that held", "Half-width"], rows)


def half(clock: Clock) -> str:
    rows = []
    for streams, threshold in ((10, 2), (10, 5), (20, 5), (40, 5)):
        problem = half_wrong(streams=streams, threshold=threshold)
        published = rt.estimate(problem, PUBLISHED, budget=40_000, seed=0)
        ours, seconds = _timed(clock, partial(rt.estimate, problem, budget=40_000, seed=0))
        errors = [percent(run.relative_error) + ", warned" * bool(run.warnings) for run in (published, ours)]
        value = MISSING if ours.warnings else f"{ours.value:.2g}"
        rows.append(
            [
                streams,
                threshold,
                f"{math.comb(streams, streams // 2):.3g}",
                value,
                *errors,
                number(seconds, " s"),
            ]
        )
    return table(
        ["Streams", "Threshold", "Tilts", "Value", "Error, `refine=False`", "Error, default", "Time"], rows
    )


PARTS = {
    part.__name__: part for part in (figures, precision, speed, scaling, setup, coverage, calibration, half)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("exits", __doc__)
    add_parts(parser, PARTS)
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rt.EstimateWarning)
    for name in options.parts:
        print(
            f"## {name}\n\n{PARTS[name](time.process_time if options.cpu_time else time.perf_counter)}\n",
            flush=True,
        )
    print(f"Peak memory: {peak_megabytes():,.0f} MB")


if __name__ == "__main__":
    main()
