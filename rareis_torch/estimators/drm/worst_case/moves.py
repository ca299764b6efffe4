"""A round of calls at the ends of moves, by column generation.

The worst case is a linear programme over the moves between calls. The surrogates forecast its prices, and
propose for each source the move that is best at those prices. The moves that would add most to what the calls
already offer are the ones that get a call.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.worst_case.adversary import Adversary, n_probes
from rareis_torch.estimators.drm.worst_case.responses import Sources
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure
from rareis_torch.sample import Batch
from rareis_torch.transport.plans import EventPlan

# In standard deviations. Rounding to float32 must not leave a move short of its level.
_LEAST_MARGIN = 2e-5


@dataclass(frozen=True)
class _Candidates:
    """The proposed ends `y` `(n, dim)`, the forecast `gain` of a call at each, and the `mass` that moves."""

    y: Tensor
    gain: np.ndarray
    mass: np.ndarray


def move_round(
    adversary: Adversary, measures: tuple[Measure, ...], n: int, rounds_left: int, random: Random
) -> Batch:
    """The best candidates, then random variations of them if calls are left, and then the probes."""
    candidates = [own for measure in measures for own in _candidates(adversary, measure, rounds_left)]
    y, z = torch.cat([own.y for own in candidates]), adversary.z.repeat(len(candidates), 1)
    is_new = adversary.correction(y)[1].cpu().numpy() > 1e-3 * _LEAST_MARGIN
    gain = np.nan_to_num(np.concatenate([own.gain for own in candidates])) * is_new
    n_best = min(n - n_probes(n), int((gain > SETTINGS.least_gain / len(adversary.z)).sum()))
    best = torch.from_numpy(np.argsort(-gain, kind="stable")[:n_best]).to(y.device)

    mass = torch.from_numpy(np.concatenate([own.mass for own in candidates]) + 1e-300).to(y.device)
    varied, probed = (random.resample(mass, max(k, 1))[:k] for k in (n - n_probes(n) - n_best, n_probes(n)))
    low, high = map(math.log, SETTINGS.scatter)
    sizes = (low + (high - low) * random.uniform(len(varied), 1)).exp()
    variations = y[varied] + sizes * _random_steps(y[varied] - z[varied], random)
    probes = z[probed] + _random_steps(y[probed] - z[probed], random)
    y = torch.cat([y[best], adversary.surface.shortened(z[varied], variations), probes])
    return Batch(y.cpu(), predicted=(adversary.surface.loss(y) + adversary.correction(y)[0]).cpu())


def _random_steps(moves: Tensor, random: Random) -> Tensor:
    """Steps as long as the `moves` `(n, dim)`, in random directions."""
    return normalize(random.normal(*moves.shape), dim=1) * moves.norm(dim=1, keepdim=True).clamp(min=0.01)


def _candidates(adversary: Adversary, measure: Measure, rounds_left: int) -> Iterator[_Candidates]:
    sources, ball = adversary.sources(measure), adversary.ball
    if isinstance(measure, Exceedance):
        yield _into_event(adversary, sources, measure.least_loss, rounds_left)
        return
    alpha, radii = measure.tail_probability, ball.radii(measure)
    if isinstance(measure, ExpectedShortfall):
        found = _up_the_slope(adversary, sources, alpha, radii)
    else:
        found = (_to_quantile(adversary, sources, alpha, radius) for radius in radii)
    for radius, own in zip(radii, found, strict=True):
        share = 1 if radius == ball.radius else SETTINGS.curve_priority
        yield replace(own, gain=share * own.gain, mass=share * own.mass)


def _into_event(adversary: Adversary, sources: Sources, level: float, rounds_left: int) -> _Candidates:
    found = sources.projected(level)
    margin = SETTINGS.margins[min(rounds_left, len(SETTINGS.margins)) - 1] * adversary.error_at(found.y)
    found = sources.projected(level, found, margin + _LEAST_MARGIN * found.slope)
    cost, known = sources.cost(sources.verified(found, level), level), adversary.known_cost(level, sources)
    gain, mass = np.zeros(len(cost)), np.zeros(len(cost))
    for factor, share in ((0.5, SETTINGS.curve_priority), (1, 1), (2, SETTINGS.curve_priority)):
        budget = (factor * adversary.ball.radius) ** sources.order
        plan = EventPlan.within_budget(np.minimum(cost, known), sources.weight, budget)
        moved = plan.mass * (cost > 0)
        total = max(moved.sum(), 1e-300)
        gain += share * sources.weight / total * _gain(plan.surplus(cost), plan.surplus(known))
        mass += share * moved / total
    return _Candidates(sources.surface.shortened(sources.z, found.y), gain * (cost > 0), mass)


def _to_quantile(adversary: Adversary, sources: Sources, alpha: float, radius: float) -> _Candidates:
    """A quantile is only as high as the lowest of its moves, so those that land lowest are tried again."""
    nominal = adversary.nominal_quantile(alpha)
    level, found = sources.quantile(nominal, alpha, radius * (1 - SETTINGS.quantile_slack))
    cost = sources.cost(found.distance, level)
    plan = EventPlan.of_probability(cost, sources.weight, alpha)
    moved = plan.mass * (cost > 0) / max(plan.mass @ (cost > 0), 1e-300)
    error = float(moved @ adversary.error_at(found.y).cpu().numpy())
    least = level - SETTINGS.margins[0] * error - SETTINGS.quantile_slack * abs(level - nominal)
    gain = _gain(plan.surplus(cost), plan.surplus(adversary.known_cost(least, sources)))
    return _Candidates(
        sources.surface.shortened(sources.z, found.y), sources.weight / alpha * gain * (cost > 0), moved
    )


def _up_the_slope(
    adversary: Adversary, sources: Sources, alpha: float, radii: list[float]
) -> Iterator[_Candidates]:
    evens = [radius / alpha ** (1 / sources.order) for radius in radii]
    rays, known = (
        sources.rays([*evens, sources.cap], SETTINGS.ray_ratio),
        adversary.known_moves(alpha, sources),
    )
    for radius, even in zip(radii, evens, strict=True):
        plan = rays.plan(alpha, radius)
        y, loss, length = rays.best_moves(plan.price, even)
        net_loss = loss - plan.price * length**sources.order
        known_net_loss = (known.loss - plan.price * known.length**sources.order).max(1)
        # The mean price of the moves is about what they add to the shortfall.
        unit = max(plan.price * even**sources.order, 1e-3 * adversary.tail_scale)
        gain = _gain((net_loss - plan.threshold) / unit, (known_net_loss - plan.threshold) / unit)
        yield _Candidates(y, sources.weight / alpha * gain, plan.mass[:, 1:].sum(1) / alpha)


def _gain(surplus: np.ndarray, known_surplus: np.ndarray) -> np.ndarray:
    """How much more a move is worth than the best known one. Prices are forecasts, so they are blurred."""
    blur = SETTINGS.price_blur
    with np.errstate(over="ignore"):
        return blur * (np.logaddexp(0, surplus / blur) - np.logaddexp(0, known_surplus / blur))
