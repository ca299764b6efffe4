"""`DRM`: importance sampling of a black-box loss, guided by surrogates.

The inputs are a function of a standard normal vector Z with density p, and L(z) is the model's loss. Every
measure is read from estimates of E f(L(Z)), such as P(L > t) for f = 1{L > t}.

Learning. A few rounds of active learning fit a cross-validated ensemble of surrogates to L. Subset simulation
on the ensemble finds the tail, and a defensive Gaussian mixture q is fitted to what it finds.

Sampling. Each of B independent blocks draws a pool of M quasi-Monte Carlo points from q. The pool is sorted
by predicted loss and cut into strata, and the model is called at one random point of each stratum. If pi_i is
the probability that point i is the one drawn from its stratum, its Horvitz-Thompson weight is

    w_i = p(z_i) / (M q(z_i) pi_i),

and block b estimates E f(L(Z)) by

    S_b = sum over the block's calls of w_i f(L(z_i)).

The ensemble enters only through q and pi, which are positive everywhere and fixed before the block's calls.
So each S_b is unbiased, however poor the surrogates are. The estimate is the mean of the S_b, and their
spread gives its interval. Learning calls have no weights and never enter the answer. If a run goes on to
further samples, they are averaged with shares that are fixed before each is drawn.

Where the surrogates are too poor to locate a rare tail, `safety_net` takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch._utils.validation import finite_number, whole_number
from rareis_torch.blackbox import NestedModel
from rareis_torch.estimators.base import BudgetSlice, ModelEstimator, Proposer
from rareis_torch.estimators.drm import missed_regions, review, safety_net
from rareis_torch.estimators.drm.acquisition import acquire
from rareis_torch.estimators.drm.failed_calls import FailureModel
from rareis_torch.estimators.drm.final_sample import (
    cautious_blocks,
    stratified_blocks,
    unguided_blocks,
    with_gradients,
)
from rareis_torch.estimators.drm.initial_design import initial_design, wider
from rareis_torch.estimators.drm.nested import NestedRun
from rareis_torch.estimators.drm.pools import PoolSource, checked_pool
from rareis_torch.estimators.drm.scenario_set import ScenarioSetRun
from rareis_torch.estimators.drm.schedule import Plan, Schedule, is_lost
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, fit_proposal, fit_surrogates
from rareis_torch.estimators.drm.warm_start import WarmStart
from rareis_torch.estimators.drm.worst_case.estimator import WorstCaseRun, move_rounds
from rareis_torch.estimators.drm.worst_case.sources import source_blocks
from rareis_torch.inputs import Scenarios
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk, WorstRisk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed
from rareis_torch.surrogates.choice import check_choices, checked_choices, described
from rareis_torch.surrogates.features import FeatureMap


class DRM(ModelEstimator):
    """Importance sampling guided by surrogates, for distortion risk measures (DRM) and probabilities.

    It is the default for an `rt.Risk`. The surrogates only decide where the model is called, and the answer
    rests on true model values and exact weights. The method extends that of Bettels and Weber.

    Args:
        surrogate: A name (`"linear"`, `"polynomial"`, `"svm"`, `"linear_svm"`, `"polynomial_svm"`, `"knn"`,
            `"gaussian_process"`, `"neural"`, `"sequence"`, `"ridge_functions"` or `"deep_sets"`), a
            scikit-learn regressor, a torch module to train, a `NeuralSurrogate`, a cheap approximate model (a
            function or a `BlackBox`), such a proxy's value for every scenario of a set (an array, a series or
            a file), an instance of your own `Surrogate` class, or a list of these. By
            default, cheap surrogates are tried first, and dearer ones join while the error stays large.
        rounds: The most batches of model calls that one budget is spent in, the final sample included. The
            least is 2. If it is not given, there are 5, or some dozens where we call the model ourselves
            and no surrogate can locate its tail. A scenario set takes 2 to 4, and a nested model 4 or 5.
        effort: A factor, from 0.1 to 100, on the estimator's own work: the training of networks, the search
            of the surrogates and the pool of candidates. Raise it where model calls take minutes.
    """

    learns = True

    def __init__(self, surrogate: Any = None, *, rounds: int | None = None, effort: float = 1.0) -> None:
        self.choices = checked_choices(surrogate)
        self.rounds = SETTINGS.rounds if rounds is None else whole_number("rounds", rounds, 2)
        self.may_add_rounds = rounds is None
        self.effort = finite_number("effort", effort)
        if not 0.1 <= self.effort <= 100:
            raise ValueError(f"effort must lie between 0.1 and 100, not {effort!r}.")

    def __repr__(self) -> str:
        settings = [f"surrogate={described(self.choices)}"] * bool(self.choices)
        settings += [f"rounds={self.rounds}"] * (self.rounds != SETTINGS.rounds)
        settings += [f"effort={self.effort:g}"] * (self.effort != 1)
        return f"DRM({', '.join(settings)})"

    def start(self, problem: Risk, device: torch.device, pool_source: PoolSource = checked_pool) -> Proposer:
        inputs, rounds = problem.model.inputs, None if self.may_add_rounds else self.rounds
        if isinstance(problem.model, NestedModel):
            return NestedRun(problem, self.choices, rounds, self.effort, device)
        if isinstance(inputs, Scenarios):
            return ScenarioSetRun(problem, inputs, self.choices, rounds, self.effort, device)
        features = FeatureMap(inputs, device)
        if isinstance(problem, WorstRisk) and problem.radius:
            n_moving = move_rounds(rounds)
            schedule = Schedule(self.rounds if rounds is None else rounds - n_moving, inputs.dim, self.may_add_rounds)
            nominal = DistributionRun(self, problem, features, schedule, partial(source_blocks, problem.ball))
            return WorstCaseRun(problem, nominal, n_moving, device)

        def final_blocks(state: State, sizes: list[int], random: Random) -> Batch:
            return stratified_blocks(state, pool_source(state, sizes, random), sizes, random)

        return DistributionRun(self, problem, features, Schedule(self.rounds, inputs.dim, self.may_add_rounds), final_blocks)

    def least_budget(self, sample: Sample) -> int:
        return max(SETTINGS.least_budget, 6 * sample.n_blocks)

    def opening_budget(self, problem: Risk) -> int:
        inputs = problem.model.inputs
        # A set with thousands of columns would otherwise be run whole before its first check.
        return 400 + 10 * (min(inputs.dim, 60) if isinstance(inputs, Scenarios) else inputs.dim)


class DistributionRun(Proposer):
    """A run on `Inputs`. `final_blocks` draws its weighted sample once the surrogates have found the tail."""

    def __init__(
        self,
        drm: DRM,
        problem: Risk,
        features: FeatureMap,
        schedule: Schedule,
        final_blocks: Callable[[State, list[int], Random], Batch],
    ) -> None:
        check_choices(drm.choices, features)
        state = State.initial(tuple(problem.measures.values()), drm.choices, features, drm.effort)
        self.state = replace(state, loss_of=problem.loss_of)
        self._schedule, self._final_blocks = schedule, final_blocks
        self._warm_start = WarmStart()
        self._failure_model = FailureModel(features, drm.effort)

    def _step(self, state: State, sample: Sample, budget: BudgetSlice, random: Random) -> tuple[State, Batch]:
        """One round: learn from the calls so far, and choose the next ones."""
        if self._schedule.allows_chains(budget) and safety_net.is_under_way(sample, budget):
            return state, safety_net.chain_step(state.targets, sample, budget, random)
        calls = self._warm_start.training_calls(sample)
        n_learning = self._schedule.learning_size(sample, budget, len(self._warm_start))
        if not calls.all.batches:
            return state, initial_design(n_learning, state.dim, state.design_scales, random)
        state = fit_surrogates(state, calls, not n_learning, random)
        if self._schedule.needs_chains(sample, budget, state):
            return state, safety_net.chain_step(state.targets, sample, budget, random)
        plan = self._schedule.plan(sample, budget, len(self._warm_start), state)
        if calls.all.failed.any():
            return self._failure_model.share_round(self._choose_points, state, plan, random)
        return self._choose_points(state, plan, random)

    def _choose_points(self, state: State, plan: Plan, random: Random) -> tuple[State, Batch]:
        """More points to learn from, or the weighted blocks of the final sample."""
        if plan.is_final and state.proposal is None and state.ensemble.has_skill:
            # So far the threshold is only a guess from the calls. Find it, and fit again around it.
            located = fit_proposal(state, SETTINGS.learning, random)
            state = replace(fit_surrogates(located, state.calls, True, random), targets=state.targets)
        if not state.ensemble.has_skill:
            return _choose_without_surrogates(state, plan, random)
        is_precise = plan.is_final and not plan.is_cautious
        state = fit_proposal(state, SETTINGS.final if is_precise else SETTINGS.learning, random)
        if not plan.is_final:
            return state, acquire(state, plan, random)
        if plan.is_cautious:
            return state, cautious_blocks(state, plan.sizes, random)
        return state, self._final_blocks(state, plan.sizes, random)

    @torch.no_grad()
    def propose(self, sample: Sample, budget: BudgetSlice, random: Random) -> Batch:
        if self._warm_start.is_contradicted(self.state, sample):
            self._warm_start.set_aside()
            self.state = replace(self.state, proposal=None)
        batch = self._advanced(lambda state: self._step(state, sample, budget, random))
        # A later sample counts for more, since its surrogates have learnt from more calls.
        share = len(batch) * len(self.state.calls.all) ** 0.5
        if is_lost(self.state, budget.stop - len(sample)):
            share *= SETTINGS.cautious_share
        if not batch.n_blocks:
            return batch
        return replace(with_gradients(self.state, batch, random.device), share=share)

    def after_refit(self, choose: Callable[[State], Batch], sample: Sample, random: Random) -> Batch:
        """A round of someone else's choice, from surrogates that have learnt all the calls so far."""

        def step(state: State) -> tuple[State, Batch]:
            state = fit_surrogates(state, self._warm_start.training_calls(sample), False, random)
            return state, choose(state)

        return self._advanced(step)

    def _advanced(self, step: Callable[[State], tuple[State, Batch]]) -> Batch:
        """Take the step, and again without any surrogate that fails in it."""
        while True:
            try:
                self.state, batch = step(self.state)
                return batch
            except SurrogateFailed as failure:
                self.state.ensemble.drop(failure)
                self._failure_model.drop(failure)

    def warm_start(self, earlier: Sample) -> None:
        self._warm_start.use(earlier)

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        review.report_surrogates(self.state.ensemble, reading)
        reading.warnings += self._warm_start.warnings
        outcome = review.Outcome.of(sample, measure)
        review.allow_for_luck(outcome, measure, reading)
        review.judge_surprises(outcome, reading)
        has_chains = any(batch.parent is not None for batch in sample.batches)
        if has_chains or is_lost(self.state, len(sample)):
            safety_net.review(sample, measure, reading, self._schedule.may_add_rounds)
        if not has_chains:
            missed_regions.allow_for_unlearnt_region(sample, self.state, measure, reading)
            missed_regions.allow_for_unmet_region(sample, self.state, measure, reading)


def _choose_without_surrogates(state: State, plan: Plan, random: Random) -> tuple[State, Batch]:
    if plan.is_final:
        return state, unguided_blocks(state, plan.sizes, random)
    if len(state.calls.working.loss.unique()) == 1:
        state = replace(state, design_scales=wider(state.design_scales))
    return state, initial_design(plan.n_calls, state.dim, state.design_scales, random)
