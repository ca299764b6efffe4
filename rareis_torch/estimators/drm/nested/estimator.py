"""`DRM` for a nested model, whose loss L(x) = E[Y | x] is seen only through means of inner paths.

Learning. Three rounds fit a proxy m of L by least squares: one over all scenarios, and two near the tail.

Sampling. The distribution of m is known from a large pool, at no call. The pool is cut into strata by m, most
narrowly where the answer is sensitive, and one scenario of each is run with many fresh inner paths. Their
residuals measure the proxy's error L - m there, and `analysis.deconvolution` adds that error to m. So a bias
of the proxy does not enter the answer, unlike in least-squares Monte Carlo.

With N inner paths of variance s² on n scenarios, and an error of variance v, a quantile's variance is about

    s² / N + v / n + (2 / 3) (v + n s² / N)² / (n l²),

where l is the distance over which the tail's probability falls by a factor e. The last term is the doubt
about v, which moves the quantile by v / (2 l). The final sample takes the n for which the sum is least.

Where the proxy stays poor, a round of `screening` comes before the final sample.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.estimators.drm.initial_design import design_scales, initial_design
from rareis_torch.estimators.drm.nested import screening
from rareis_torch.estimators.nested_calls import (
    FINAL_REPLICATES,
    LEARNING_REPLICATES,
    MOST_SCENARIOS,
    PlainNesting,
    scenarios_at,
    with_inner_paths,
    with_strata,
)
from rareis_torch.estimators.drm.nested.learning import FittedProxy, Learner
from rareis_torch.estimators.subsets import report_proxy
from rareis_torch.inputs import Scenarios
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum
from rareis_torch.surrogates.scenario_features import ScenarioFeatureMap

import os, json
TUNE = dict(shares=[0.1,0.13,0.1], shoulder=0.15, least=48, cap=0.7, cap2=0.25, most=1500, screen=0.6) | json.loads(os.environ.get("TUNE", "{}"))
_N_QUANTILES = 16


class NestedRun(Proposer):
    """`rounds` is None where the user left their number open."""

    def __init__(self, problem: Risk, choices: tuple[Any, ...], rounds: int | None, effort: float, device: torch.device) -> None:
        self._inputs, self._measures = problem.model.inputs, list(problem.measures.values())
        self._rounds, self._effort = rounds or 5, effort
        self._learner = Learner(self._inputs, self._measures, choices, device)

    @torch.no_grad()
    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        """One round: learn from the calls so far, and choose the next scenarios and their inner paths."""
        left, learnt = budget_slice.stop - sample.cost, self._learner.last
        n_done = sum(end > budget_slice.start for end in accumulate(batch.cost for batch in sample.batches))
        shares = self._learning_shares(budget_slice)[n_done:]
        n_paths = round(left * shares[0] / sum(shares) if budget_slice.learn_only else budget_slice.calls * sum(shares[:1]))
        if not sample.batches:
            return self._calls(self._initial_design(self._n_learning(n_paths), random), n_paths, sample, random)
        last = sample.batches[-1]
        if learnt and last.stratum_mass is not None and last.block is None:
            return self._final_sample(screening.screened(learnt, last, self._measures), left, sample, random)

        proxy = self._learner.fit(sample, 2**15 if shares else self._pool_size(budget_slice), random)
        if proxy is None:
            return PlainNesting(self._inputs).propose(sample, budget_slice, random)
        is_poor = screening.is_poor(proxy) or any(screening.has_found_jump(proxy, batch) for batch in sample.batches[2:])
        may_screen = not budget_slice.learn_only and n_done + 2 <= self._rounds and (len(shares) < 2 or n_done + 2 == self._rounds)
        if is_poor and may_screen and (batch := self._screening(proxy, round(TUNE["screen"] * left), sample, random)):
            return batch
        if not shares:
            return self._final_sample(proxy, left, sample, random)
        if len(shares) > 1 or n_done < 2:
            points = proxy.pool.points[random.resample(proxy.sensitivity.density(0.6), self._n_learning(n_paths))]
        else:
            # The last learning round has few scenarios with many paths, so that it shows the proxy's error.
            n = min(_best_count(proxy, n_paths, 80), self._n_learning(n_paths))
            points = proxy.pool.points[random.resample(proxy.sensitivity.density(0.3), n)]
            points = torch.cat([points, screening.suspects(proxy, last)])[: n_paths // LEARNING_REPLICATES]
        return replace_predicted(self._calls(points, n_paths, sample, random), proxy.predict(points))

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        if self._learner.proxies and isinstance(self._inputs, Scenarios):
            report_proxy(self._learner.proxies[0].values_on(self._inputs), self._inputs, sample, measure, reading)

    def _learning_shares(self, budget: BudgetSlice) -> list[float]:
        """The part of the budget that each learning round takes. A run that goes on has learnt already."""
        if budget.start and not budget.learn_only:
            return []
        return {2: [0.3], 3: [0.15, 0.2]}.get(self._rounds, TUNE["shares"])

    def _n_learning(self, n_paths: int) -> int:
        return min(n_paths // LEARNING_REPLICATES, round(TUNE["most"] * self._effort**0.5), 450 + 150 * self._learner.features.n_inputs)

    def _pool_size(self, budget: BudgetSlice) -> int:
        """The pool's error must stay small beside that of the inner paths."""
        return 2 ** round(math.log2(np.clip(budget.stop / 3, 2**16, 2**19) * self._effort))

    def _initial_design(self, n: int, random: Random) -> Tensor:
        """The points of the first scenarios, many of them far out."""
        features, dim = self._learner.features, self._inputs.dim
        if not isinstance(features, ScenarioFeatureMap):
            return initial_design(n, dim, design_scales(self._measures, dim), random).z
        rows = torch.from_numpy(features.scenarios.weight).nonzero()[:, 0].to(random.device)
        rows = rows[features.extremeness(rows).argsort(descending=True, stable=True)]
        return rows[random.resample(1 / (torch.arange(len(rows), device=rows.device) + len(rows) / 50), n), None]

    def _calls(self, points: Tensor, n_paths: int, sample: Sample, random: Random) -> Batch:
        return with_inner_paths(scenarios_at(self._inputs, points), n_paths, LEARNING_REPLICATES, sample, random)

    def _screening(self, proxy: FittedProxy, n_paths: int, sample: Sample, random: Random) -> Batch | None:
        """A stratified sample of the pool with few paths each, or None if the paths allow too few scenarios."""
        pool = proxy.pool
        n = round(min(screening.n_screened(proxy, n_paths), n_paths // LEARNING_REPLICATES, MOST_SCENARIOS, len(pool.mass)))
        if n < min(300, len(pool.mass)):
            return None
        density = 0.5 * proxy.sensitivity.density(0.6) + 0.5 * pool.mass * TUNE.get("body", 0.3)
        chosen, stratum_mass = one_per_stratum(expected_counts(density, n), pool.mass, random)
        scenarios = replace(scenarios_at(self._inputs, pool.points[chosen]), stratum_mass=stratum_mass.cpu(), predicted=pool.predicted[chosen].cpu())
        return with_inner_paths(scenarios, n_paths, LEARNING_REPLICATES, sample, random)

    def _final_sample(self, proxy: FittedProxy, n_paths: int, sample: Sample, random: Random) -> Batch:
        pool, n = proxy.pool, _best_count(proxy, n_paths, TUNE["least"])
        density = proxy.sensitivity.density(TUNE["shoulder"])
        # A scenario of a small pool that would be drawn several times is drawn once, with as many more paths.
        portions = (n * density).clamp(min=1).round()
        n = min(max(round(float((n * density).clamp(max=1).sum())), TUNE["least"]), n, len(density))
        chosen, stratum_mass = one_per_stratum(expected_counts(density, n), pool.mass, random)
        scenarios = with_strata(scenarios_at(self._inputs, pool.points[chosen]), stratum_mass, n_paths)
        scenarios = replace(scenarios, predicted=pool.predicted[chosen].cpu())
        if pool.variance is not None:
            places = (torch.arange(_N_QUANTILES, device=random.device) + 0.5) / _N_QUANTILES
            tails = (stratum_mass.cumsum(0) - stratum_mass)[:, None] + stratum_mass[:, None] * places
            scenarios = replace(scenarios, stratum_quantiles=pool.quantiles(tails).cpu(), pool_error=pool.relative_errors(stratum_mass).cpu())
        return with_inner_paths(scenarios, n_paths, FINAL_REPLICATES, sample, random, portions[chosen])


def replace_predicted(batch: Batch, predicted: Tensor) -> Batch:
    return replace(batch, predicted=predicted.cpu()[batch.outer])


def _best_count(proxy: FittedProxy, n_paths: int, least: int) -> int:
    """The number of scenarios that minimises the variance in this module's docstring."""
    v, squared_length = proxy.error_variance, proxy.sensitivity.decay_length**2
    # More noise than this would hide the shape of the error, on which the tail then depends.
    noise = min(math.sqrt(v**2 + 1.5 * v * squared_length), (TUNE["cap"] if proxy.pool.variance is not None else TUNE["cap2"]) * squared_length)
    n = n_paths * noise / proxy.path_variance if proxy.path_variance > 0 else math.inf
    return min(round(min(max(n, least), MOST_SCENARIOS)), n_paths // FINAL_REPLICATES)
