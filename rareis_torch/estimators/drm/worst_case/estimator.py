"""The rounds of a worst case.

A distribution in the Wasserstein ball is a way of moving the inputs' standard normal coordinates, at a mean
cost of length ** order that is at most radius ** order.

1. `DRM` learns the loss as usual.
2. Its weighted sample is aimed at the measure's tail, and at the sources: the outcomes that are cheap to move
   into the tail, or far within it. This sample gives the nominal value.
3. A few rounds call the model at the ends of the moves that the surrogates propose, and refit them.

`analysis.worst_case` then finds the best way to move the weighted calls to any other calls. The surrogates
have no part in that, so the answer is the measure of a distribution in the ball however poor they are.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.estimators.drm.initial_design import initial_design, wider
from rareis_torch.estimators.drm.run import DistributionRun
from rareis_torch.estimators.drm.schedule import Schedule
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, TrainingCalls, fit_surrogates
from rareis_torch.estimators.drm.worst_case.adversary import Adversary, move_rounds
from rareis_torch.estimators.drm.worst_case.moves import move_round
from rareis_torch.estimators.drm.worst_case.sources import source_blocks
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import WorstRisk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed


class WorstCaseRun(DistributionRun):
    def __init__(
        self,
        problem: WorstRisk,
        choices: tuple[Any, ...],
        schedule: Schedule,
        effort: float,
        device: torch.device,
    ) -> None:
        self._ball, self._device, self._move_rounds = problem.ball, device, SETTINGS.move_rounds
        if not schedule.may_add_rounds:
            if schedule.rounds < 3:
                raise ValueError("A worst case needs at least 3 rounds: to learn, to sample and to move.")
            self._move_rounds = min(schedule.rounds // 2, SETTINGS.move_rounds)
            schedule = replace(schedule, rounds=schedule.rounds - self._move_rounds)
        super().__init__(problem, choices, schedule, effort, device)

    def _step(self, state: State, sample: Sample, budget: BudgetSlice, random: Random) -> tuple[State, Batch]:
        before_moves = self._before_moves(budget)
        if len(sample) < before_moves.stop:
            return super()._step(state, sample, before_moves, random)
        if not sample.n_blocks:
            # Only a store's round of another question gets here.
            return super()._step(state, sample, budget, random)
        rounds_left = max(self._move_rounds - replace(budget, start=before_moves.stop).rounds_done(sample), 1)
        n = math.ceil((budget.stop - len(sample)) / rounds_left)
        # A network is refitted only once, since the moves would teach it little for its time.
        if rounds_left == self._move_rounds or not state.ensemble.training_cost or state.ensemble.failures:
            state = fit_surrogates(state, self._training_calls(sample), False, random)
        if not state.ensemble.can_predict:
            return state, initial_design(n, state.dim, wider(state.design_scales), random)
        adversary = Adversary(state, sample, self._ball, self._device)
        return state, move_round(adversary, state.measures, n, rounds_left, random)

    def _final_blocks(self, state: State, sizes: list[int], random: Random) -> Batch:
        return source_blocks(self._ball, state, sizes, random)

    def _training_calls(self, sample: Sample) -> TrainingCalls:
        """Only some moves are learnt, since they end so close together that they crowd out the rest."""
        batches = [
            batch.rows(slice(None, None, SETTINGS.learnt_moves)) if is_of_moves else batch
            for batch, is_of_moves in zip(sample.batches, move_rounds(sample), strict=True)
        ]
        return super()._training_calls(Sample(tuple(batches)))

    @torch.no_grad()
    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        super().review(sample, measure, reading)
        if self._state.ensemble.has_skill:
            with suppress(SurrogateFailed):
                adversary = Adversary(self._state, sample, self._ball, self._device)
                reading.diagnostics["worst_case_forecast"] = adversary.forecast(measure)

    def _before_moves(self, budget: BudgetSlice) -> BudgetSlice:
        """The part of a slice that learns and samples. Each source then needs some calls for its moves."""
        if budget.learn_only:
            return budget
        moves = sum(SETTINGS.moves_per_source[own.fixed_threshold is None] for own in self._state.measures)
        # The first slice learns from about as many calls as it samples.
        before = 1 if budget.start else 2
        share = max(before / (before + moves), SETTINGS.least_source_share)
        return replace(budget, stop=budget.start + round(share * budget.calls))
