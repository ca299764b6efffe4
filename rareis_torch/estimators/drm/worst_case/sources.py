"""The weighted sample of a worst case. It must hold the measure's tail, and all that can be moved into it.

An outcome with a modest loss may lie a short way from a large one. Its predicted loss is therefore raised by
as much as it gains from moving more easily than others, and `DRM` samples the tail of that raised loss
beside that of the loss itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.final_sample import stratified_blocks
from rareis_torch.estimators.drm.pools import pool_size
from rareis_torch.estimators.drm.proposal import Search
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, deepest_probability
from rareis_torch.estimators.drm.worst_case.responses import Sources
from rareis_torch.estimators.drm.worst_case.surface import Surface
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import ExpectedShortfall, Measure, Reading, ValueAtRisk
from rareis_torch.sample import Batch
from rareis_torch.sampling.metropolis import Particles
from rareis_torch.sampling.shifted import JointPool
from rareis_torch.surrogates.base import Forecast
from rareis_torch.surrogates.ensemble import Ensemble
from rareis_torch.transport.ball import WassersteinBall
from rareis_torch.transport.plans import EventPlan

# From points (n, dim) and their predicted losses (n,) to raised losses (n,).
Raising = Callable[[Tensor, Tensor], Tensor]
_PILOT_POINTS = 2048


def source_blocks(ball: WassersteinBall, state: State, sizes: list[int], random: Random) -> Batch:
    """A weighted sample in blocks of these sizes, like that of `stratified_blocks`."""
    assert state.proposal is not None
    microseconds = state.effort * SETTINGS.source_microseconds / len(state.measures)
    surface = Surface(state, microseconds, *SETTINGS.source_search)
    pilot, asked = state.proposal.pilot, state.targets[: len(state.measures)]
    rows = random.distinct(torch.zeros_like(pilot.z[:, 0]), min(_PILOT_POINTS, len(pilot.z)))
    weight = (pilot.weight[rows] * len(pilot.z) / len(rows)).cpu().numpy()
    sources = Sources(pilot.z[rows], surface.loss(pilot.z[rows]), weight, surface, ball.order, math.inf)
    slopes = surface.loss_and_gradient(sources.z)[1].norm(dim=1)
    in_tail = state.proposal.target_weight[rows]
    slope = max(float(slopes @ in_tail / in_tail.sum()), 1e-3 * state.scaler.tail_scale)

    cost = surface.gradient_cost * min(surface.steps, 5)
    raised = [
        _raised_state(state, replace(sources, cap=ball.cap(own)), own, ball, slope, random) for own in asked
    ]
    total_cost = (1 + len(raised)) * state.ensemble.cost + len(raised) * cost
    size = max(pool_size(own, sizes, total_cost, SETTINGS.source_pool_factor)[0] for own in raised)
    # The nominal tail is the easier one, and a measure's own sources lie near those of the others.
    counts = [size // 2, *[size // 2 ** (len(raised) - 1).bit_length()] * len(raised)]
    pools = [
        own.proposal.mixture.pool(max(n, 256), random)
        for own, n in zip([state, *raised], counts, strict=True)
        if own.proposal
    ]
    return stratified_blocks(state, JointPool(pools), sizes, random, raised)


def _raised_state(
    state: State, sources: Sources, measure: Measure, ball: WassersteinBall, slope: float, random: Random
) -> State:
    """The state of a run on the measure's raised loss, with its proposal."""
    assert state.proposal is not None
    raising = _raising(sources, measure, ball, slope) if sources.surface.steps else None
    ensemble = _RaisedEnsemble(state, raising)
    search = Search(ensemble, state.scaler, [measure], SETTINGS.sources.scaled(state.effort, 0))
    if measure.fixed_threshold is None:
        # The sources of a quantile lie about its own tail, and their influence is like that of a shortfall.
        particles = Particles(state.proposal.check.z, state.proposal.check.weight)
        targets: list[Measure] = [ExpectedShortfall(alpha=measure.tail_probability)]
    else:
        particles = search.subset_simulation(deepest_probability(state), random, keeps_all_levels=True)
        raised_loss = state.scaler.inverse(ensemble.predict(particles.z).mean).cpu().numpy()
        targets = _ramps(
            measure.fixed_threshold, ball, sources.cap, raised_loss, particles.weight.cpu().numpy(), slope
        )
    proposal = replace(search, targets=targets).defensive_mixture(particles, state.calls.working, random)
    return replace(state, ensemble=ensemble, proposal=proposal)


class _RaisedEnsemble(Ensemble):
    """The ensemble with its forecast raised. Surrogates that are too dear for that leave it as it is."""

    def __init__(self, state: State, raising: Raising | None) -> None:
        vars(self).update(vars(state.ensemble))
        self._scaler, self._raising = state.scaler, raising

    def predict(self, z: Tensor) -> Forecast:
        forecast = super().predict(z)
        if self._raising is None:
            return forecast
        raised = self._raising(z, self._scaler.inverse(forecast.mean))
        return Forecast(self._scaler.transform(raised).float(), forecast.spread)


def _raising(sources: Sources, measure: Measure, ball: WassersteinBall, slope: float) -> Raising:
    """For a loss that is linear, with this `slope`, it changes nothing."""
    surface = sources.surface
    if measure.fixed_threshold is not None:
        # A threshold that no forecast reaches would give every point the same endless distance.
        level = min(measure.fixed_threshold, float(sources.loss.max()))

        def by_distance_to_event(z: Tensor, loss: Tensor) -> Tensor:
            if (is_outside := loss < level).any():
                loss = loss.clone()
                loss[is_outside] = (
                    level - slope * surface.project(z[is_outside], 0 * loss[is_outside] + level).distance
                )
            return loss

        return by_distance_to_event

    alpha, even = measure.tail_probability, ball.even_move(measure.tail_probability)
    nominal = WeightedLosses.of_distribution(sources.loss.cpu().numpy(), sources.weight).edge(alpha)
    if isinstance(measure, ValueAtRisk):
        level, found = sources.quantile(nominal + slope * min(even, sources.cap), alpha, ball.radius)
        margin = float(
            np.quantile(
                found.distance.cpu(),
                min(alpha / sources.weight.sum(), 1),
                weights=sources.weight,
                method="inverted_cdf",
            )
        )

        def by_distance_to_level(z: Tensor, loss: Tensor) -> Tensor:
            distance = surface.project(z, 0 * loss + level).distance
            return (nominal + slope * (margin - distance)).where(
                loss < level, nominal + slope * margin + loss - level
            )

        return by_distance_to_level

    plan = sources.rays([even], 2).plan(alpha, ball.radius)

    def by_net_loss(z: Tensor, loss: Tensor) -> Tensor:
        net = replace(sources, z=z, loss=loss).rays([even], 2).net_losses(plan.price, even).max(1)
        return nominal + torch.from_numpy(net).to(loss) - plan.threshold

    return by_net_loss


def _ramps(
    threshold: float,
    ball: WassersteinBall,
    cap: float,
    raised_loss: np.ndarray,
    weight: np.ndarray,
    slope: float,
) -> list[Measure]:
    """Measures of the raised loss with the influence of a worst probability, at one and two radii."""
    level = min(threshold, raised_loss.max())
    cost = ((level - raised_loss).clip(0) / slope) ** ball.order
    plans = [EventPlan.within_budget(cost, weight, (factor * ball.radius) ** ball.order) for factor in (1, 2)]
    reaches = [min(plan.marginal_cost ** (1 / ball.order), cap) for plan in plans]
    return [_Ramp(max(level - slope * reach, raised_loss.min()), level) for reach in reaches]


class _Ramp(Measure):
    """The mean of a loss that is cut to lie between two levels."""

    def __init__(self, low: float, high: float) -> None:
        self.fixed_threshold, self._high = low, high

    def read(self, losses: WeightedLosses) -> Reading:
        return Reading.of_mean(losses, self.influence(losses.loss, losses.weight))

    def influence(self, loss: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return super().influence(loss.clip(max=self._high), weight)
