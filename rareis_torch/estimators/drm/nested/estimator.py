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
from typing import Any

import numpy as np
import torch

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.estimators.drm.initial_design import design_scales, initial_design
from rareis_torch.estimators.drm.nested import screening
from rareis_torch.estimators.drm.nested.learning import FittedProxy, Learner
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.nested_calls import (
    FINAL_REPLICATES,
    LEARNING_REPLICATES,
    MOST_SCENARIOS,
    PlainNesting,
    scenarios_at,
    with_inner_paths,
    with_strata,
)
from rareis_torch.estimators.subsets import report_proxy
from rareis_torch.inputs import Scenarios
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum
from rareis_torch.surrogates.scenario_features import ScenarioFeatureMap

# The part of the budget that each learning round takes, by the most rounds that a run may have.
_LEARNING_SHARES = {2: [0.3], 3: [0.15, 0.2], 4: [0.1, 0.13, 0.1]}
_SCREENING_SHARE = 0.6
# The part of each kind of round that goes below the tail.
_LEARNING_SHOULDER, _PILOT_SHOULDER, _FINAL_SHOULDER = 0.6, 0.3, 0.15
# Fewer scenarios than these show too little of the proxy's error, or of the tail.
_FEWEST_PILOT, _FEWEST_FINAL, _FEWEST_SCREENED = 80, 48, 300
_N_QUANTILES = 16


class NestedRun(Proposer):
    """`rounds` is None where the user left their number open."""

    def __init__(
        self, problem: Risk, choices: tuple[Any, ...], rounds: int | None, effort: float, device: torch.device
    ) -> None:
        self._inputs, self._measures = problem.model.inputs, list(problem.measures.values())
        self._output, self._rounds, self._effort = problem.output, rounds or SETTINGS.rounds, effort
        self._learner = Learner(self._inputs, self._measures, choices, device)

    @torch.no_grad()
    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        """One round: learn from the calls so far, and choose the next scenarios and their inner paths."""
        left, n_done = budget_slice.stop - sample.cost, budget_slice.rounds_done(sample)
        sizes = self._learning_sizes(budget_slice)[n_done:]
        if not sample.batches:
            return self._initial_design(sizes[0], random)
        if self._learner.last and screening.is_screening(sample.batches[-1]):
            return self._final_sample(
                screening.screened(self._learner.last, sample.batches[-1], self._measures),
                left,
                sample,
                random,
            )
        proxy = self._learner.fit(sample, 2**15 if sizes else self._pool_size(budget_slice), random)
        if proxy is None:
            return PlainNesting(self._inputs).propose(sample, budget_slice, random)
        rounds_left = self._rounds - n_done
        if not budget_slice.learn_only and (rounds_left == 2 or (rounds_left > 2 and not sizes)):
            n_paths = round(_SCREENING_SHARE * left)
            n = min(screening.n_screened(proxy, n_paths), n_paths // LEARNING_REPLICATES, MOST_SCENARIOS)
            if n >= min(_FEWEST_SCREENED, len(proxy.pool.mass)) and screening.is_needed(proxy, sample):
                return self._screening(proxy, round(n), n_paths, sample, random)
        if sizes:
            return self._learning_round(proxy, sizes[0], n_done == 2, sample, random)
        return self._final_sample(proxy, left, sample, random)

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        if self._learner.proxies and isinstance(self._inputs, Scenarios):
            proxy = self._learner.proxies[0].values_on(self._inputs)
            report_proxy(proxy, self._inputs, self._output, sample, measure, reading)

    def _learning_sizes(self, budget: BudgetSlice) -> list[int]:
        """The inner paths of each learning round. A run that goes on has learnt already."""
        if budget.start and not budget.learn_only:
            return []
        ends = np.cumsum(_LEARNING_SHARES[min(self._rounds, 4)])
        ends = np.round(budget.calls * ends / (ends[-1] if budget.learn_only else 1))
        return np.diff(ends, prepend=0).astype(int).tolist()

    def _n_learning(self, n_paths: int) -> int:
        """Least squares gains from many scenarios with few paths, but each scenario costs the user a call."""
        enough = min(450 + 150 * self._learner.features.n_inputs, round(1500 * self._effort**0.5))
        return min(n_paths // LEARNING_REPLICATES, enough)

    def _pool_size(self, budget: BudgetSlice) -> int:
        """The pool's error must stay small beside that of the inner paths."""
        return 2 ** round(math.log2(np.clip(budget.stop / 3, 2**16, 2**19) * min(self._effort, 8)))

    def _initial_design(self, n_paths: int, random: Random) -> Batch:
        """Scenarios from all over, many of them far out."""
        features, dim, n = self._learner.features, self._inputs.dim, self._n_learning(n_paths)
        if isinstance(features, ScenarioFeatureMap):
            rows = torch.from_numpy(features.scenarios.weight).nonzero()[:, 0].to(random.device)
            rows = rows[features.extremeness(rows).argsort(descending=True, stable=True)]
            points = rows[
                random.resample(1 / (torch.arange(len(rows), device=rows.device) + len(rows) / 50), n), None
            ]
        else:
            points = initial_design(n, dim, design_scales(self._measures, dim), random).z
        return with_inner_paths(
            scenarios_at(self._inputs, points), n_paths, LEARNING_REPLICATES, Sample(), random
        )

    def _learning_round(
        self, proxy: FittedProxy, n_paths: int, is_pilot: bool, sample: Sample, random: Random
    ) -> Batch:
        """Scenarios near the tail. The pilot has few with many paths, so that it shows the proxy's error."""
        n, shoulder = self._n_learning(n_paths), _LEARNING_SHOULDER
        if is_pilot:
            n, shoulder = min(_best_count(proxy, n_paths, _FEWEST_PILOT), n), _PILOT_SHOULDER
        points = proxy.pool.points[random.resample(proxy.sensitivity.density(shoulder), n)]
        if is_pilot:
            points = torch.cat([points, screening.suspects(proxy, sample.batches[-1])])[
                : n_paths // LEARNING_REPLICATES
            ]
        scenarios = replace(scenarios_at(self._inputs, points), predicted=proxy.predict(points).cpu())
        return with_inner_paths(scenarios, n_paths, LEARNING_REPLICATES, sample, random)

    def _screening(self, proxy: FittedProxy, n: int, n_paths: int, sample: Sample, random: Random) -> Batch:
        """A stratified sample of the pool that reaches far into the body."""
        pool = proxy.pool
        density = proxy.sensitivity.density(_LEARNING_SHOULDER) + 0.3 * pool.mass
        chosen, stratum_mass = one_per_stratum(
            expected_counts(density, min(n, len(density))), pool.mass, random
        )
        scenarios = replace(
            scenarios_at(self._inputs, pool.points[chosen]),
            stratum_mass=stratum_mass.cpu(),
            predicted=pool.predicted[chosen].cpu(),
        )
        return with_inner_paths(scenarios, n_paths, LEARNING_REPLICATES, sample, random)

    def _final_sample(self, proxy: FittedProxy, n_paths: int, sample: Sample, random: Random) -> Batch:
        pool, n = proxy.pool, _best_count(proxy, n_paths, _FEWEST_FINAL)
        density = proxy.sensitivity.density(_FINAL_SHOULDER)
        # A scenario of a small pool that would be drawn several times is drawn once, with as many more paths.
        portions = (n * density).clamp(min=1).round()
        n = min(max(round(float((n * density).clamp(max=1).sum())), _FEWEST_FINAL), n, len(density))
        chosen, stratum_mass = one_per_stratum(expected_counts(density, n), pool.mass, random)
        scenarios = with_strata(scenarios_at(self._inputs, pool.points[chosen]), stratum_mass, n_paths)
        scenarios = replace(scenarios, predicted=pool.predicted[chosen].cpu())
        if not pool.is_screened:
            places = (torch.arange(_N_QUANTILES, device=random.device) + 0.5) / _N_QUANTILES
            tails = (stratum_mass.cumsum(0) - stratum_mass)[:, None] + stratum_mass[:, None] * places
            scenarios = replace(
                scenarios,
                stratum_quantiles=pool.quantiles(tails).cpu(),
                pool_error=pool.relative_errors(stratum_mass).cpu(),
            )
        return with_inner_paths(scenarios, n_paths, FINAL_REPLICATES, sample, random, portions[chosen])


def _best_count(proxy: FittedProxy, n_paths: int, least: int) -> int:
    """The number of scenarios that minimises the variance in this module's docstring."""
    v, squared_length = proxy.error_variance, proxy.sensitivity.decay_length**2
    # More noise than this would hide the shape of the error, which matters most after screening.
    most_noise = (0.25 if proxy.pool.is_screened else 0.7) * squared_length
    noise = min(math.sqrt(v**2 + 1.5 * v * squared_length), most_noise)
    n = n_paths * noise / proxy.path_variance if proxy.path_variance > 0 else math.inf
    return min(round(min(max(n, least), MOST_SCENARIOS)), n_paths // FINAL_REPLICATES)
