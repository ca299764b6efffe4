"""The figures that sum up the runs of many problems."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.cases import CASES
from benchmarks.log import Task
from benchmarks.markdown import number, percent, share
from benchmarks.methods import ABLATED, CRUDE, OURS, WITH_EFFORT
from benchmarks.scores import Score, Scores, significantly_under_90
from benchmarks.suites import SUITES, scaling_task

# Crude RMSE over theirs for gamma 0.5, 1 and 2: the better of the paper's two methods.
_PRINTED_RATIOS = {
    "normal": (35.61, 20.81, 14.87),
    "sum_of_normals": (35.02, 21.70, 15.04),
    "product_of_normals": (10.90, 9.40, 7.48),
    "sum_of_squares": (13.55, 8.89, 7.17),
}


class Row(NamedTuple):
    figure: str
    measured: str


def summary_rows(scores: Scores) -> Iterator[Row]:
    for rows in (
        _realistic,
        _reliability,
        _smooth,
        _own,
        _finance,
        _table_1,
        _coverage,
        _time,
        _cheap,
        _scaling,
        _ablations,
    ):
        yield from rows(scores)


def ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf


def _ours(scores: Scores, suite: str) -> list[Score]:
    return [score for score in scores.within(SUITES[suite].tasks, OURS) if score.runs]


def _geometric_mean(values: Iterable[float]) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(list(values)).mean()))


def _over_crude(scores: Scores, ours: Score) -> float:
    return ratio(scores.get(ours.task, ours.case, CRUDE).rmse, ours.rmse)


def _pooled_coverage(ours: Iterable[Score]) -> tuple[int, int]:
    ours = list(ours)
    return sum(score.covered for score in ours), sum(len(score.runs) for score in ours)


def _against_peers(scores: Scores, ours: list[Score], title: str) -> Iterator[Row]:
    pairs = [(score.rmse, best.rmse) for score in ours if (best := scores.best_peer(score.task))]
    if pairs:
        theirs = [best for _, best in pairs]
        gain = np.median([ratio(best, rmse) for rmse, best in pairs])
        figures = f"median {percent(np.median(theirs))}, geometric mean {percent(_geometric_mean(theirs))}"
        yield Row(f"{title}: best OpenTURNS RMSE", f"{figures}; over ours, median {number(gain)}")


def _realistic(scores: Scores) -> Iterator[Row]:
    for suite in ("realistic", "undeclared", "shuffled", "realistic_held_out"):
        if ours := _ours(scores, suite):
            covered, runs = _pooled_coverage(ours)
            yield Row(f"{SUITES[suite].title}: coverage", share(covered, runs))
            yield Row(f"{SUITES[suite].title}: runs that warn", share(sum(own.warned for own in ours), runs))


def _ablations(scores: Scores) -> Iterator[Row]:
    """Stated errors are compared seed by seed, since an RMSE would need far more runs."""
    for method in (*ABLATED, *WITH_EFFORT):
        for is_realistic, title in (True, "realistic models"), (False, "formulas"):
            own = [
                s
                for s in scores
                if s.method == method and (CASES[s.case].group == "realistic") == is_realistic
            ]
            pairs = {score.case: _paired(score, scores.get(score.task, score.case, OURS)) for score in own}
            if pairs := {case: found for case, found in pairs.items() if found}:
                errors = {case: _geometric_mean(error for error, _ in found) for case, found in pairs.items()}
                seconds = _geometric_mean(seconds for found in pairs.values() for _, seconds in found)
                worst = max(errors, key=errors.__getitem__)
                figures = (
                    f"stated error × {number(_geometric_mean(errors.values()))}, "
                    f"at most × {number(errors[worst])} ({worst}); time × {number(seconds)}"
                )
                yield Row(f"{method} on {len(pairs)} {title}", figures)


def _paired(changed: Score, usual: Score) -> list[tuple[float, float]]:
    """For each seed that both have, the ratios of the stated errors and of the seconds."""

    def by_seed(score: Score) -> dict[int, tuple[float, float]]:
        return {run["seed"]: (run["answers"][score.case]["stderr"], run["seconds"]) for run in score.runs}

    new, old = by_seed(changed), by_seed(usual)
    return [(ratio(new[k][0], old[k][0]), ratio(new[k][1], old[k][1])) for k in new if k in old]


def _reliability(scores: Scores) -> Iterator[Row]:
    if ours := _ours(scores, "reliability"):
        title = f"{len(ours)} reliability problems, 2,000 calls"
        mean, worst = _geometric_mean(score.rmse for score in ours), max(ours, key=lambda score: score.rmse)
        yield Row(f"{title}: geometric mean RMSE", percent(mean))
        yield Row(f"{title}: worst RMSE", f"{percent(worst.rmse)} ({worst.case})")
        yield from _against_peers(scores, ours, title)


def _smooth(scores: Scores) -> Iterator[Row]:
    if ours := _ours(scores, "smooth"):
        title = f"{len(ours)} smooth problems, 200 calls"
        median, pooled = np.median([score.rmse for score in ours]), _pooled_coverage(ours)
        yield Row(f"{title}: median RMSE", percent(median))
        yield Row(f"{title}: coverage", share(*pooled))
        yield from _against_peers(scores, ours, title)


def _own(scores: Scores) -> Iterator[Row]:
    for suite in ("own", "held_out"):
        if ours := _ours(scores, suite):
            title = f"{len(ours)} {suite.replace('_', '-')} problems, 2,000 calls"
            gains = {score.case: _over_crude(scores, score) for score in ours}
            least = min(gains, key=gains.__getitem__)
            figures = (
                f"median {number(np.median(list(gains.values())))}, least {number(gains[least])} ({least})"
            )
            yield Row(f"{title}: crude RMSE over ours", figures)
            yield Row(f"{title}: coverage", share(*_pooled_coverage(ours)))
            yield from _against_peers(scores, ours, title)


def _finance(scores: Scores) -> Iterator[Row]:
    for score in _ours(scores, "finance"):
        measure = f"{score.case}, {score.setting} calls: crude RMSE over ours"
        yield Row(measure, number(_over_crude(scores, score)))


def _table_1(scores: Scores) -> Iterator[Row]:
    for score in _ours(scores, "table1"):
        printed = _PRINTED_RATIOS[score.case.partition(":")[0]][score.task.cases.index(score.case)]
        measure = f"Table 1, {score.case}: crude RMSE over ours (printed {printed:g})"
        yield Row(measure, number(_over_crude(scores, score)))


def _coverage(scores: Scores) -> Iterator[Row]:
    every = [score for score in scores if score.method == OURS]
    # Measures that share calls are not independent, so each run counts once.
    ours = [score for score in every if score.case == score.task.cases[len(score.task.cases) // 2]]
    covered, runs = _pooled_coverage(ours)
    if failed := sum(len(score.errors) for score in ours):
        yield Row("Runs that gave no answer", share(failed, failed + runs))
    if not runs:
        return
    yield Row("Coverage, all runs", share(covered, runs))
    fixed = [score for score in ours if score.task.rtol is None]
    for name, part in {
        **{
            f"{n:,} calls": [score for score in fixed if score.task.budget == n] for n in (200, 2_000, 20_000)
        },
        "VaR": [score for score in ours if ":var" in score.case],
        "runs with rtol": [score for score in ours if score.task.rtol],
    }.items():
        if part:
            yield Row(f"Coverage, {name}", share(*_pooled_coverage(part)))
    yield Row("Problems significantly under 90%", "; ".join(_undercovered(every)) or "none")
    far_off, warned = sum(score.far_off for score in ours), sum(score.warned for score in ours)
    yield Row("Over 5 standard errors off, unwarned", share(far_off, runs))
    yield Row("Runs that warn", share(warned, runs))
    if overspent := sum(run["calls"] > run["budget"] for score in ours for run in score.runs):
        yield Row("Runs over budget", share(overspent, runs))


def _undercovered(ours: list[Score]) -> list[str]:
    """Each problem is tested at each budget, and over all its budgets."""
    parts = {f"{score.case} at {score.setting}": [score] for score in ours}
    for case, count in Counter(score.case for score in ours).items():
        if count > 1:
            parts[case] = [score for score in ours if score.case == case]
    pooled = {name: _pooled_coverage(part) for name, part in parts.items()}
    return [f"{name}: {k} of {n}" for name, (k, n) in pooled.items() if significantly_under_90(k, n)]


def _time(scores: Scores) -> Iterator[Row]:
    if ours := _ours(scores, "reliability"):
        threads = "/".join(sorted({str(run["threads"]) for score in ours for run in score.runs}))
        title, median = f"Seconds at 2,000 calls, {threads} thread(s)", np.median([s.seconds for s in ours])
        yield Row(f"{title}: median", number(median))
        if wide := [score.seconds for score in ours if len(CASES[score.case].model().inputs) >= 100]:
            yield Row(f"{title}: slowest problem of 100 inputs", number(max(wide)))


def _cheap(scores: Scores) -> Iterator[Row]:
    def work(score: Score) -> float:
        return score.rmse**2 * score.seconds

    gains = []
    suite = SUITES["cheap"]
    for task in suite.tasks:
        ours = scores.get(task, task.cases[0], OURS)
        peers = [
            score
            for budget in set(suite.budgets.values())
            for score in scores.usable_peers(replace(task, budget=budget))
            if suite.budgets.get(score.method) == budget
        ]
        if ours.runs and peers:
            best = min(peers, key=work)
            gains.append(ratio(work(best), work(ours)))
            figures = f"{number(gains[-1])} (our runs take {number(ours.seconds)} s)"
            yield Row(f"Cheap {ours.case}: MSE × seconds, {best.method} over ours", figures)
    if gains:
        yield Row("Cheap models: median of those ratios", number(np.median(gains)))


def _scaling(scores: Scores) -> Iterator[Row]:
    def ours(task: Task) -> Score:
        return scores.get(task, task.cases[0], OURS)

    for title, smaller, larger in [
        ("10,000 to 100,000 calls", (10, 10_000), (10, 100_000)),
        ("100,000 to 1,000,000 calls", (10, 100_000), (10, 1_000_000)),
        ("10 to 100 inputs", (10, 10_000), (100, 10_000)),
        ("100 to 1,000 inputs", (100, 10_000), (1_000, 10_000)),
    ]:
        before, after = ours(scaling_task(*smaller)).seconds, ours(scaling_task(*larger)).seconds
        if not math.isnan(growth := after / before):
            figures = f"{number(growth)} ({number(before)} to {number(after)} s)"
            yield Row(f"Growth of time, {title}", figures)
    for inputs, budget in (10, 1_000_000), (1_000, 10_000):
        if not math.isnan(peak := ours(scaling_task(inputs, budget)).peak_mb):
            measure = f"Peak memory, {budget:,} calls of {inputs:,} inputs"
            yield Row(measure, number(peak / 1_000, " GB"))
