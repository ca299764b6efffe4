"""The error of DRM on nested models, beside least-squares Monte Carlo and plain nesting with as many paths.

The figures are in docs/benchmarks/scenarios_and_nesting.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special, stats

import rareis_torch as rt
from benchmarks import scored_runs
from benchmarks.cases.nested import NESTED, NestedCase
from benchmarks.log import Job, Record, Task
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure
from rareis_torch.models.life_insurer import life_insurer

MEASURES: dict[str, Measure] = {
    "VaR 99.5%": rt.ValueAtRisk(level=0.995),
    "ES 99%": rt.ExpectedShortfall(level=0.99),
}
REFERENCE_CASES = ("long_put", "savings_contract", "guarantee_book")
# From the docstring of `life_insurer`.
_INSURER_TRUTHS = (49.46, 52.36)
_SEEDS = 30
# Plain nesting gets these multiples of the cube root of the budget as its inner paths.
_SPLITS = (1, 3, 9)


def main(arguments: Sequence[str] | None = None) -> None:
    options = scored_runs.parser_for("nested", __doc__, [*NESTED, "life_insurer"]).parse_args(arguments)
    # The reference cases run each measure by itself, and the others both from the same paths.
    tasks = [
        Task((name, measure), budget)
        for name in REFERENCE_CASES
        for measure in MEASURES
        for budget in (10**4, 10**5, 10**6)
    ]
    tasks += [
        Task((name, *MEASURES), 10**5) for name in (*NESTED, "life_insurer") if name not in REFERENCE_CASES
    ]
    jobs = [
        Job(task, "drm", options.first_seed + k) for task in tasks for k in range(options.seeds or _SEEDS)
    ]
    baselines = {"limit": "Limit", "least_squares": "Least squares", "plain": "Plain nesting"}
    print(scored_runs.report(scored_runs.records_of(run_job, jobs, options), baselines))


def run_job(job: Job) -> Record:
    (name, *asked), budget, rng = job.task.cases, job.task.budget, np.random.default_rng(job.seed)
    case = NESTED.get(name)
    nested = rt.NestedModel(case.mean_of_paths, rt.Inputs.normal(case.dim)) if case else _insurer()
    model, truths = (
        scored_runs.TimedModel(nested.fn),
        dict(zip(MEASURES, case.truths if case else _INSURER_TRUTHS, strict=True)),
    )
    problem = rt.Risk(nested.with_settings(fn=model), {key: MEASURES[key] for key in asked})
    record = scored_runs.measured(
        job, model, lambda: rt.estimate(problem, budget=budget, seed=job.seed, progress=False), truths
    )
    by_least_squares = _least_squares(nested, budget, rng)
    by_nesting = [_plain_nesting(nested, budget, round(split * budget ** (1 / 3)), rng) for split in _SPLITS]
    for key, answer in record.get("answers", {}).items():
        answer["least_squares"] = MEASURES[key].evaluate(by_least_squares) / truths[key] - 1
        answer["plain"] = [MEASURES[key].evaluate(own) / truths[key] - 1 for own in by_nesting]
        if name in REFERENCE_CASES:
            answer["limit"] = _deviation_of_a_path(name, key) / budget**0.5 / truths[key]
    return record


@cache
def _insurer() -> rt.NestedModel:
    return life_insurer()


def _means(model: rt.NestedModel, z: np.ndarray, paths: int, rng: np.random.Generator) -> np.ndarray:
    return model(model.inputs.from_normal(z), paths, rng.integers(2**31, size=len(z))).numpy()


def _sobol_normals(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    return special.ndtri(stats.qmc.Sobol(dim, seed=rng).random(n).clip(1e-12, 1 - 1e-12))


def _plain_nesting(
    model: rt.NestedModel, budget: int, paths: int, rng: np.random.Generator
) -> WeightedLosses:
    return scored_runs.equally_likely(
        _means(model, rng.standard_normal((budget // paths, model.inputs.dim)), paths, rng)
    )


def _least_squares(model: rt.NestedModel, budget: int, rng: np.random.Generator) -> WeightedLosses:
    """The loss is taken to be the polynomial that Akaike's criterion prefers on widely spread scenarios."""
    dim, n = model.inputs.dim, 4096
    z = 1.5 * _sobol_normals(n, dim, rng).clip(-2.6, 2.6)
    means, fits = _means(model, z, round(budget / n), rng), []
    for degree in range(1, 7 if dim <= 2 else 4):
        terms = _monomials(z, degree)
        slopes = np.linalg.solve(terms.T @ terms, terms.T @ means)
        fits.append((n * np.log(np.mean((terms @ slopes - means) ** 2)) + 2 * len(slopes), degree, slopes))
    _, degree, slopes = min(fits, key=lambda fit: fit[0])
    pool = np.split(_sobol_normals(2**17, dim, rng), 32)
    return scored_runs.equally_likely(np.concatenate([_monomials(piece, degree) @ slopes for piece in pool]))


def _monomials(z: np.ndarray, degree: int) -> np.ndarray:
    columns = {(): np.ones(len(z))}
    for power in range(1, degree + 1):
        for term in itertools.combinations_with_replacement(range(z.shape[1]), power):
            columns[term] = columns[term[:-1]] * z[:, term[-1]]
    return np.array(list(columns.values())).T


@cache
def _deviation_of_a_path(name: str, key: str) -> float:
    """That of one inner path where the measure looks. Over the root of the budget, no method beats it."""
    case: NestedCase = NESTED[name]
    rng = np.random.default_rng(0)
    z = _sobol_normals(2**17, case.dim, rng)
    falling = np.argsort(-case.loss(z))
    n_tail = round(len(z) * MEASURES[key].tail_probability)
    x = z[falling[n_tail - 100 : n_tail + 100] if MEASURES[key].has_step_influence else falling[:n_tail]]
    return float(case.inner(x.repeat(1000, 0), rng).reshape(len(x), -1).std(1).mean())
