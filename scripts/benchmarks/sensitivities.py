"""The error of `Estimate.sensitivities` at 2,000 calls, beside the score function without a control variate.

The figures are in docs/benchmarks/model_risk.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special, stats

import rareis_torch as rt
from benchmarks import scored_runs
from benchmarks.cases import CASES
from benchmarks.log import Job, Record, Task
from benchmarks.markdown import number, percent, share, table
from rareis_torch.measures import Measure
from rareis_torch.models.alm import alm
from rareis_torch.sample import Sample

_BUDGET, _SEEDS, _SLOW_SEEDS = 2000, 20, 6
_ES, _VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
_CORRELATIONS = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
_SKEWED = [stats.lognorm(0.5), stats.gamma(2), stats.norm(1, 0.5)]
_BOUNDED = [stats.uniform(), stats.expon(scale=0.2), stats.beta(2, 0.7), stats.truncnorm(-1, 1.5)]
# An effect counts towards the error if it is at least this share of the largest one.
_NOTABLE = 0.2


def _linear() -> rt.BlackBox:
    return rt.BlackBox(lambda x: 3 * x[:, 0] + 4 * x[:, 1], rt.Inputs.normal(2))


def _option(copula: Callable[[], object]) -> Callable[[], rt.BlackBox]:
    def loss(x: np.ndarray) -> np.ndarray:
        return 2 * x[:, 0] + np.maximum(x[:, 1] - 2, 0) * np.abs(x[:, 2]) ** 0.7 + np.sin(2 * x[:, 2])

    return lambda: rt.BlackBox(loss, rt.Inputs(_SKEWED, copula()))


def _bounded() -> rt.BlackBox:
    def loss(x: np.ndarray) -> np.ndarray:
        return np.exp(1.5 * x[:, 0]) + np.hypot(x[:, 2], x[:, 3] + 1) - 2 * np.sqrt(x[:, 1] + 0.2)

    return rt.BlackBox(loss, rt.Inputs(_BOUNDED))


_GAUSSIAN, _STUDENT, _GUMBEL = map(
    _option,
    (
        lambda: rt.GaussianCopula(_CORRELATIONS),
        lambda: rt.StudentCopula(_CORRELATIONS, 4),
        lambda: rt.GumbelCopula(1.5),
    ),
)
QUESTIONS: dict[str, tuple[Callable[[], rt.BlackBox], Measure]] = {
    "linear:es99": (_linear, _ES),
    "linear:var99": (_linear, _VAR),
    "linear:probability": (_linear, rt.Exceedance(12)),
    "gaussian_copula:es99": (_GAUSSIAN, _ES),
    "gaussian_copula:var99": (_GAUSSIAN, _VAR),
    "student_copula:es99": (_STUDENT, _ES),
    "gumbel_copula:es99": (_GUMBEL, _ES),
    "bounded:es99": (_bounded, _ES),
    "bounded:var99": (_bounded, _VAR),
    "bounded:probability": (_bounded, rt.Exceedance(5.3)),
    "alm:es99": (alm, _ES),
    "alm:var99": (alm, _VAR),
}
_SLOW = ("with_profits:es99", "hedged_call:es99", "option_book:es99")
QUESTIONS |= {name: (CASES[name].model, CASES[name].measure) for name in _SLOW}


def main(arguments: Sequence[str] | None = None) -> None:
    options = scored_runs.parser_for("sensitivities", __doc__, QUESTIONS).parse_args(arguments)
    jobs = [
        Job(Task((name,), _BUDGET), "drm", options.first_seed + k)
        for name in QUESTIONS
        for k in range(options.seeds or (_SLOW_SEEDS if name in _SLOW else _SEEDS))
    ]
    print(_report(scored_runs.records_of(run_job, jobs, options)))


def run_job(job: Job) -> Record:
    make, measure = QUESTIONS[job.task.cases[0]]
    model = make()
    timed = scored_runs.TimedModel(model.fn)

    def solve() -> Record:
        problem = rt.Risk(model.with_settings(fn=timed), measure)
        result = rt.estimate(problem, budget=job.task.budget, seed=job.seed, progress=False)
        plain = Sample(tuple(replace(batch, predicted_gradient=None) for batch in result.sample.batches))
        found, by_score = result.sensitivities(), replace(result, sample=plain).sensitivities()
        entries = {
            f"{name} {kind}": [
                getattr(own, kind).value,
                *getattr(own, kind).ci,
                getattr(by_score[name], kind).value,
            ]
            for name, own in found.items()
            for kind in ("location", "scale")
        }
        return {"entries": entries, "spreads": {name: own.spread for name, own in found.items()}}

    return scored_runs.timed(job, timed, solve)


@cache
def truths(case: str, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    """Each derivative and its standard error, by central differences on common quasi-random scenarios."""
    make, measure = QUESTIONS[case]
    model = make()
    inputs, rng, found = model.inputs, np.random.default_rng(1), []
    medians = np.median(inputs.sample(2**15, seed=0), 0)
    for marginal, members in inputs.groups:
        medians[[inputs.random_columns[j] for j in members]] = marginal.quantile(np.zeros(1))
    n = 2**20 if inputs.dim <= 4 else 2**17
    for _ in range(8):
        x = inputs.from_normal(special.ndtri(stats.qmc.Sobol(inputs.dim, rng=rng).random(n).clip(1e-12)))
        deviations, worst = x.std(0), x[np.argsort(-model(x).numpy())[: n // 8]]
        row = []
        for name in names:
            columns = inputs.series.get(name) or [inputs.names.index(name)]
            for speed, unit in ((1.0, deviations[columns].mean()), (worst[:, columns] - medians[columns], 1)):
                step, values = 0.01 * unit / len(columns) ** 0.5, []
                for t in (step, -step):
                    moved = worst.copy()
                    moved[:, columns] += t * speed
                    values.append(_evaluated(measure, model(moved).numpy(), n))
                row.append((values[0] - values[1]) / (2 * step))
        found.append(row)
    keys = [f"{name} {kind}" for name in names for kind in ("location", "scale")]
    pairs = zip(np.mean(found, 0), np.std(found, 0, ddof=1) / 8**0.5, strict=True)
    return dict(zip(keys, pairs, strict=True))


def _evaluated(measure: Measure, largest: np.ndarray, n: int) -> float:
    """From the largest of `n` losses. A step is smoothed a little, so that its differences are not noise."""
    largest = np.sort(largest)[::-1]
    if isinstance(measure, rt.Exceedance):
        width = 0.02 * (largest[n // 200] - largest[n // 50])
        return float(special.expit((largest - measure.threshold) / width).sum() / n)
    k = measure.tail_probability * n
    return float(
        largest[
            round(0.9 * k) * measure.has_step_influence : round(k * (1 + 0.1 * measure.has_step_influence))
        ].mean()
    )


def _report(records: list[Record]) -> str:
    rows, all_held = [], []
    for case in QUESTIONS:
        if not (runs := [run for run in records if run["cases"][0] == case and "entries" in run]):
            continue
        spreads = runs[0]["spreads"]
        true = truths(case, tuple(sorted(spreads)))
        truth, truth_error = np.array(list(true.values())).T
        value, low, high, plain = np.array([[run["entries"][key] for key in true] for run in runs]).transpose(
            2, 0, 1
        )
        effect = np.abs(
            truth * [spreads[key.rpartition(" ")[0]] if key.endswith("location") else 1 for key in true]
        )
        is_notable = effect >= _NOTABLE * effect.max()
        errors, plain_errors = (
            (own / np.where(is_notable, truth, 1) - 1)[:, is_notable] for own in (value, plain)
        )
        held = (low - 2 * truth_error <= truth) & (truth <= high + 2 * truth_error)
        all_held.append(held.ravel())
        rows.append(
            [
                f"`{case}`",
                len(runs),
                percent(scored_runs.rms(errors.ravel())),
                percent(max(map(scored_runs.rms, errors.T))),
                percent(scored_runs.rms(plain_errors.ravel())),
                percent(float(np.median((high - low)[:, is_notable] / 2 / np.abs(truth[is_notable])))),
                percent(held[:, is_notable].mean()),
                percent(held.mean()),
                number(float(np.median([run["seconds"] for run in runs]))),
            ]
        )
    header = [
        "Case",
        "Runs",
        "RMSE",
        "Worst derivative",
        "Score function",
        "Half-width",
        "Held",
        "Held, all",
        "Seconds",
    ]
    held = np.concatenate(all_held)
    summary = f"Intervals that held: {share(int(held.sum()), len(held))}."
    return "\n".join([table(header, rows), "", summary, *scored_runs.costs_and_failures(records)])
