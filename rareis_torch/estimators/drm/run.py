"""A run of `DRM` on input distributions: one round from top to bottom, and the review after the last."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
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
from rareis_torch.estimators.drm.pools import PoolSource, checked_pool
from rareis_torch.estimators.drm.schedule import Plan, Schedule, is_lost
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, TrainingCalls, fit_proposal, fit_surrogates
from rareis_torch.estimators.drm.warm_start import WarmStart
from rareis_torch.inputs import Inputs
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed
from rareis_torch.surrogates.choice import check_choices
from rareis_torch.surrogates.features import FeatureMap


class DistributionRun(Proposer):
    def __init__(
        self,
        problem: Risk,
        choices: tuple[Any, ...],
        schedule: Schedule,
        effort: float,
        device: torch.device,
        pool_source: PoolSource = checked_pool,
    ) -> None:
        assert isinstance(problem.model.inputs, Inputs)
        features = FeatureMap(problem.model.inputs, device)
        check_choices(choices, features)
        state = State.initial(tuple(problem.measures.values()), choices, features, effort)
        self._state = replace(state, loss_of=problem.loss_of)
        self._schedule, self._pool_source = schedule, pool_source
        self._warm_start = WarmStart()
        self._failure_model = FailureModel(features, effort)

    def _step(self, state: State, sample: Sample, budget: BudgetSlice, random: Random) -> tuple[State, Batch]:
        """One round: learn from the calls so far, and choose the next ones."""
        if self._schedule.allows_chains(budget) and safety_net.is_under_way(sample, budget):
            return state, safety_net.chain_step(state.targets, sample, budget, random)
        calls = self._training_calls(sample)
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

    def _final_blocks(self, state: State, sizes: list[int], random: Random) -> Batch:
        return stratified_blocks(state, self._pool_source(state, sizes, random), sizes, random)

    def _training_calls(self, sample: Sample) -> TrainingCalls:
        return self._warm_start.training_calls(sample)

    @torch.no_grad()
    def propose(self, sample: Sample, budget: BudgetSlice, random: Random) -> Batch:
        if self._warm_start.is_contradicted(self._state, sample):
            self._warm_start.set_aside()
            self._state = replace(self._state, proposal=None)
        while True:
            try:
                self._state, batch = self._step(self._state, sample, budget, random)
                break
            except SurrogateFailed as failure:
                self._state.ensemble.drop(failure)
                self._failure_model.drop(failure)
        # A later sample counts for more, since its surrogates have learnt from more calls.
        share = len(batch) * len(self._state.calls.all) ** 0.5
        if is_lost(self._state, budget.stop - len(sample)):
            share *= SETTINGS.cautious_share
        if not batch.n_blocks:
            return batch
        return replace(with_gradients(self._state, batch, random.device), share=share)

    def warm_start(self, earlier: Sample) -> None:
        self._warm_start.use(earlier)

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        review.report_surrogates(self._state.ensemble, reading)
        reading.warnings += self._warm_start.warnings
        outcome = review.Outcome.of(sample, measure)
        review.allow_for_luck(outcome, measure, reading)
        review.judge_surprises(outcome, reading)
        has_chains = any(batch.parent is not None for batch in sample.batches)
        if has_chains or is_lost(self._state, len(sample)):
            safety_net.review(sample, measure, reading, self._schedule.may_add_rounds)
        if not has_chains:
            missed_regions.allow_for_unlearnt_region(sample, self._state, measure, reading)
            if not sample.failed.any() and missed_regions.keeps_underestimating(
                self._state, outcome.threshold
            ):
                share = review.overlooked_share(outcome)
                review.allow_for_overlooked(share, WeightedLosses.of(sample), measure, reading)
            missed_regions.allow_for_unmet_region(sample, self._state, measure, reading)


def _choose_without_surrogates(state: State, plan: Plan, random: Random) -> tuple[State, Batch]:
    if plan.is_final:
        return state, unguided_blocks(state, plan.sizes, random)
    if len(state.calls.working.loss.unique()) == 1:
        state = replace(state, design_scales=wider(state.design_scales))
    return state, initial_design(plan.n_calls, state.dim, state.design_scales, random)
