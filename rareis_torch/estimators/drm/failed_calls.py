"""Failed calls as a region of their own, which a second set of surrogates learns.

The loss is learnt from the calls that worked, so failures put no cliff in its surrogates. The failure model
learns where calls fail, and chooses a part of each round.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.final_sample import unguided_mixture
from rareis_torch.estimators.drm.schedule import Plan
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, TrainingCalls, fit_surrogates
from rareis_torch.likelihood_ratio.diagnostics import are_the_largest
from rareis_torch.measures import Exceedance
from rareis_torch.measures.exceedance import COMMON
from rareis_torch.sample import Batch, Sample, joined
from rareis_torch.surrogates.base import SurrogateFailed
from rareis_torch.surrogates.features import FeatureMap

ChoosePoints = Callable[[State, Plan, Random], tuple[State, Batch]]


class FailureModel:
    """The same algorithm, run on a loss that is 1 where a call fails and 0 where it works."""

    def __init__(self, features: FeatureMap, effort: float) -> None:
        self._state = State.initial((Exceedance(0.5),), (), features, effort)

    def drop(self, failure: SurrogateFailed) -> None:
        self._state.ensemble.drop(failure)

    def share_round(
        self, choose: ChoosePoints, state: State, plan: Plan, random: Random
    ) -> tuple[State, Batch]:
        """`choose(state, plan, random)`, with a part of the calls aimed at the failures."""
        flags = Sample(tuple(Batch(b.z, loss=Sample((b,)).failed.double()) for b in state.calls.all.batches))
        if (failing_loss := _failing_loss(state, flags, random.device)) is not None:
            return choose(replace(state, targets=(*state.targets, Exceedance(failing_loss))), plan, random)
        self._state = fit_surrogates(self._state, TrainingCalls(flags, flags), plan.is_final, random)
        if are_common := bool(self._state.proposal and self._state.proposal.tail_mass > COMMON):
            # Guided calls would seek the few places that work, so plain draws take their place.
            self._state.ensemble.has_skill = False
        failure_plan = Plan(plan.is_final, [self._share_of(size, state) for size in plan.sizes])
        rest = [size - n for size, n in zip(plan.sizes, failure_plan.sizes, strict=True)]
        state, for_loss = choose(state, replace(plan, sizes=rest), random)
        if not failure_plan.n_calls:
            return state, for_loss
        self._state, for_failures = choose(self._state, failure_plan, random)
        z, predicted = torch.cat([for_loss.z, for_failures.z]), for_loss.predicted
        if predicted is not None:
            predicted = torch.cat([predicted, predicted.new_full((len(for_failures),), math.nan)])
        if not plan.is_final:
            return state, Batch(z, predicted=predicted)
        log_odds = _log_density_ratio(self._state, z, random.device) - _log_density_ratio(
            state, z, random.device
        )
        return state, _weighted(Batch(z, predicted=predicted), for_loss, for_failures, log_odds, are_common)

    def _share_of(self, n: int, state: State) -> int:
        """How many of `n` calls seek failures: few where those are rare beside the tail."""
        ratio, (least, most) = 0.5, SETTINGS.failure_shares
        if state.proposal and self._state.proposal:
            failing = self._state.proposal.tail_mass
            ratio = failing / max(failing + state.proposal.tail_mass, 1e-300)
        return min(math.ceil(n * max(most * math.sqrt(ratio), least)), n // 2)


def _failing_loss(state: State, flags: Sample, device: torch.device) -> float | None:
    """The predicted loss above which calls fail, if that tells the failed calls from the others.

    Many models break on their most extreme scenarios. The loss's own surrogates then know where.
    """
    if not state.ensemble.has_skill:
        return None
    predicted = state.scaler.inverse(state.ensemble.predict(flags.z.to(device)).mean).cpu().numpy()
    failed = flags.loss.numpy() > 0
    if not are_the_largest(predicted, failed):
        return None
    least = predicted[failed].min()
    if failed[predicted >= least].mean() < SETTINGS.least_failing:
        return None
    return float(least + predicted[predicted < least].max()) / 2


def _log_density_ratio(state: State, z: Tensor, device: torch.device) -> Tensor:
    """The log density `(n,)` of a final sample's proposal over the inputs' own."""
    proposal = state.proposal if state.ensemble.has_skill else None
    mixture = proposal.mixture if proposal else unguided_mixture(state, device)
    return mixture.log_ratio(z.to(device)).cpu().double()


def _weighted(
    both: Batch, for_loss: Batch, for_failures: Batch, log_odds: Tensor, are_common: bool = False
) -> Batch:
    """One unbiased batch from two, given the log ratio `(n,)` of the second proposal to the first.

    Where the model fails, both batches count, by Veach's power heuristic, so a failure that only one of them
    foresaw is kept. Shares in plain proportion to the draws would leave a part of every failure to the first
    batch, which seldom meets one, and the blocks would not show that. Where the model works, only the first
    batch counts, unless failures `are_common`.
    """
    is_second = torch.arange(len(both), device="cpu") >= len(for_loss)
    log_odds = log_odds + math.log(len(for_failures) / len(for_loss))
    log_share = torch.nn.functional.logsigmoid(2 * log_odds.where(is_second, -log_odds))
    log_weight = joined([for_loss.log_weight, for_failures.log_weight])
    block = joined([for_loss.block, for_failures.block])
    if_working = log_weight + log_share if are_common else log_weight.masked_fill(is_second, -math.inf)
    both = replace(both, log_weight=if_working, block=block)
    return replace(both, log_weight_if_failed=log_weight + log_share).rows(block.argsort(stable=True))
