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
from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.estimators.drm.initial_design import initial_design, wider
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.estimators.drm.worst_case.moves import Adversary
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import WorstRisk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed

if TYPE_CHECKING:
    from rareis_torch.estimators.drm.estimator import DistributionRun


def move_rounds(rounds: int | None) -> int:
    """How many of the user's `rounds` go to the moves."""
    if rounds is not None and rounds < 3:
        raise ValueError("A worst case needs at least 3 rounds: to learn, to sample and to move.")
    return SETTINGS.move_rounds if rounds is None else min(rounds // 2, SETTINGS.move_rounds)


class WorstCaseRun(Proposer):
    """`nominal` makes the rounds before the moves."""

    def __init__(self, problem: WorstRisk, nominal: DistributionRun, rounds: int, device: torch.device) -> None:
        self._ball, self._measures = problem.ball, tuple(problem.measures.values())
        self._nominal, self._rounds, self._device = nominal, rounds, device

    @torch.no_grad()
    def propose(self, sample: Sample, budget: BudgetSlice, random: Random) -> Batch:
        before_moves = self._before_moves(budget)
        if len(sample) < before_moves.stop:
            return self._nominal.propose(sample, before_moves, random)
        rounds_left = max(self._rounds - replace(budget, start=before_moves.stop).rounds_done(sample), 1)
        n = math.ceil((budget.stop - len(sample)) / rounds_left)

        def moves(state: State) -> Batch:
            if not state.ensemble.can_predict:
                return initial_design(n, state.dim, wider(state.design_scales), random)
            adversary = Adversary(state, sample, self._ball, self._device)
            return adversary.next_calls(self._measures, n, rounds_left, random)

        return self._nominal.after_refit(moves, sample, random)

    def warm_start(self, earlier: Sample) -> None:
        self._nominal.warm_start(earlier)

    @torch.no_grad()
    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        self._nominal.review(sample, measure, reading)
        if (state := self._nominal.state).ensemble.has_skill:
            try:
                forecast = Adversary(state, sample, self._ball, self._device).forecast(measure)
            except SurrogateFailed:
                return
            reading.diagnostics["worst_case_forecast"] = forecast

    def _before_moves(self, budget: BudgetSlice) -> BudgetSlice:
        """The part of a slice that learns and samples. Each source then needs some calls for its moves."""
        if budget.learn_only:
            return budget
        moves = sum(SETTINGS.moves_per_source[measure.fixed_threshold is None] for measure in self._measures)
        learning = 0 if budget.start else 1
        share = max((1 + learning) / (1 + learning + moves), SETTINGS.least_source_share)
        return replace(budget, stop=budget.start + round(share * budget.calls))
